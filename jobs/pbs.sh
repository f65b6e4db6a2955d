#!/bin/bash
# One mosaic under PBS Pro or OpenPBS. If it ends with status 75, submit it again to resume.
#
#   qsub -v CONFIG=config.json jobs/pbs.sh
#
#PBS -N mpimcom
#PBS -l select=4:ncpus=64:mpiprocs=64:mem=160gb
#PBS -l walltime=12:00:00
#PBS -j oe
#PBS -V
set -eu
cd "$PBS_O_WORKDIR"

# PBS gives little warning before it kills a job, so keep this limit ten minutes under the walltime.
mpiexec -n "$(wc -l <"$PBS_NODEFILE")" mpimcom run "$CONFIG" --time-limit "${TIME_LIMIT:-11:50:00}"
