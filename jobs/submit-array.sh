#!/bin/bash
# Calibrate a mosaic in one job, and then coadd it as an array. Run this on a login node; don't submit it.
#
#   jobs/submit-array.sh TASKS CONFIG... [--set KEY=VALUE ...] [--overwrite]
#
# Without this, the array's first task calibrates while the others hold their nodes and wait.
set -eu

if [[ $# -lt 2 || ! $1 =~ ^[1-9][0-9]*$ ]]; then
    echo "usage: $0 TASKS CONFIG... [--set KEY=VALUE ...] [--overwrite]" >&2
    exit 2
fi
tasks=$1 here=$(dirname "$0")
shift

calibration=$(MPIMCOM_COMMAND=calibrate sbatch --parsable --nodes=1 "$here/slurm.sh" "$@")
sbatch --array="0-$((tasks - 1))" --dependency="afterok:${calibration%%;*}" --kill-on-invalid-dep=yes \
    "$here/slurm-array.sh" "$@"
