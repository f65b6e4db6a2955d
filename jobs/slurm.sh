#!/bin/bash
# Mosaics on many nodes. Five minutes before its time limit the job checkpoints, and then queues itself again.
#
#   sbatch [--nodes=N --ntasks-per-node=CORES --account=...] jobs/slurm.sh CONFIG... [flags of mpimcom run]
#
#SBATCH --job-name=mpimcom
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=64
#SBATCH --mem-per-cpu=2500M
#SBATCH --time=12:00:00
#SBATCH --signal=USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append
set -u

# Load the modules and activate the environment of docs/clusters.md here, unless the submitting shell has them.

restarts=${SLURM_RESTART_COUNT:-0}
export MPIMCOM_JOB_ID=${SLURM_JOB_ID:-}  # so that a requeued job goes on with its --overwrite, and does not begin anew

srun mpimcom "${MPIMCOM_COMMAND:-run}" "$@"
status=$?

if [[ $status -eq 75 && $restarts -lt ${MPIMCOM_MOST_RESTARTS:-50} ]]; then
    echo "unfinished: requeueing job $SLURM_JOB_ID"
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
