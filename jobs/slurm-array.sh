#!/bin/bash
# One mosaic as many small jobs, which fill gaps in a queue. Task K of N takes every Nth block from K.
# Five minutes before its time limit a task checkpoints, and then queues itself again.
#
#   sbatch --array=0-63 jobs/slurm-array.sh CONFIG... [flags of mpimcom run]
#
#SBATCH --job-name=mpimcom
#SBATCH --array=0-15
#SBATCH --nodes=1
#SBATCH --ntasks=8
#SBATCH --mem-per-cpu=2500M
#SBATCH --time=4:00:00
#SBATCH --signal=USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append
set -u

first=$SLURM_ARRAY_TASK_MIN step=${SLURM_ARRAY_TASK_STEP:-1} count=$SLURM_ARRAY_TASK_COUNT
if ((first + (count - 1) * step != SLURM_ARRAY_TASK_MAX || (SLURM_ARRAY_TASK_ID - first) % step)); then
    echo "error: --array must be one range, such as 0-63 or 0-62:2; with a list, some blocks would go to no task" >&2
    exit 2
fi

restarts=${SLURM_RESTART_COUNT:-0}
export MPIMCOM_JOB_ID=${SLURM_ARRAY_JOB_ID:-}  # so that a requeued task goes on with its --overwrite

srun mpimcom run "$@" --blocks "$(((SLURM_ARRAY_TASK_ID - first) / step))/$count"
status=$?

if [[ $status -eq 75 && $restarts -lt ${MPIMCOM_MOST_RESTARTS:-50} ]]; then
    echo "unfinished: requeueing task $SLURM_ARRAY_TASK_ID"
    # Not SLURM_JOB_ID: for the last task that is the array's own, and would requeue every task.
    scontrol requeue "${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID"
fi
exit "$status"
