#!/bin/bash
# Starts a run, stops it ahead of the time limit, and requeues the job until the run is done.
#   sbatch --time=12:00:00 --ntasks=8 --gpus-per-task=1 --gpu-bind=none \
#       runs/requeue.sbatch INPUT DIR [options of gpuaimd]
# Without --gpu-bind=none, Slurm may hide the other GPUs of a node from a rank, and NCCL needs them.
# LAUNCHER replaces srun, as in LAUNCHER="srun --mpi=pmi2". To end the chain, create DIR/STOP.
#SBATCH --job-name=gpuaimd
#SBATCH --requeue
#SBATCH --open-mode=append
set -euo pipefail

input=${1:?give the input file and the folder of the run}
folder=${2:?give the folder of the run}
shift 2
read -ra launcher <<<"${LAUNCHER:-srun}"

if [ -e "$folder/checkpoint.h5" ] || [ -e "$folder/checkpoint.previous.h5" ]; then
    words=(resume "$folder")
else
    words=(run "$input" -o "$folder")
fi

# gpuaimd leaves room for its last step and checkpoint; the margin is for starting and ending the job.
if end=$(date -d "$(squeue --noheader --job "$SLURM_JOB_ID" --format %e)" +%s 2>/dev/null); then
    left=$((end - $(date +%s)))
    words+=(--walltime "$((left - (left > 1200 ? 120 : left / 4))) s")
fi

# The reason for a stop is read from this job's own output. A stop during the set-up writes no summary.json, and the
# one in the folder would be an earlier job's.
said=$(mktemp)
trap 'rm -f "$said"' EXIT
status=0
"${launcher[@]}" gpuaimd "${words[@]}" --threads "${SLURM_CPUS_PER_TASK:-1}" "$@" |
    (trap '' INT TERM USR1 && exec tee "$said") || status=$?

if [ "$status" -eq 75 ] && grep -qE '^( *[0-9]+: )?Stopped by (walltime|SIGUSR1) ' "$said"; then
    scontrol requeue "$SLURM_JOB_ID"
    exit
fi
exit "$status"
