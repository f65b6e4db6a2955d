#!/bin/bash
# One mosaic under PBS Pro or OpenPBS. If it is unfinished at its time limit, it submits itself again.
#
#   qsub -v CONFIG=config.json jobs/pbs.sh
#
#PBS -N mpimcom
#PBS -l select=4:ncpus=64:mpiprocs=64:mem=160gb
#PBS -l walltime=12:00:00
#PBS -j oe
#PBS -V
set -u
script=$(realpath "$0")  # PBS's own copy, which lasts as long as this job
cd "$PBS_O_WORKDIR" || exit 2

# PBS gives little warning before it kills a job, so keep this limit ten minutes under the walltime.
mpiexec -n "$(wc -l <"$PBS_NODEFILE")" mpimcom run "$CONFIG" --time-limit "${TIME_LIMIT:-11:50:00}"
status=$?

export RESTARTS=$((${RESTARTS:-0} + 1))  # -V passes it on, and CONFIG too
if [[ $status -eq 75 && $RESTARTS -le ${MPIMCOM_MOST_RESTARTS:-50} ]]; then
    echo "unfinished: submitting the job again"
    qsub -W "depend=afterany:$PBS_JOBID" "$script"
fi
exit "$status"
