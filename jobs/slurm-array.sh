#!/bin/bash
# One mosaic as many small jobs, which fill gaps in a queue. Task K of N takes every Nth block from K.
#
#   sbatch --array=0-63 jobs/slurm-array.sh CONFIG [flags of mpimcom run]
#
# To finish what time limits cut short, submit the same array again, without --overwrite.
#
#SBATCH --job-name=mpimcom
#SBATCH --array=0-15
#SBATCH --nodes=1
#SBATCH --ntasks=8
#SBATCH --mem-per-cpu=2500M
#SBATCH --time=4:00:00
#SBATCH --signal=USR1@300
set -eu

share=$((SLURM_ARRAY_TASK_ID - SLURM_ARRAY_TASK_MIN))/$((SLURM_ARRAY_TASK_MAX - SLURM_ARRAY_TASK_MIN + 1))
srun mpimcom run "$@" --blocks "$share"
