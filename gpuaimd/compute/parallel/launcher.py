"""What MPI's launcher says of this process. Imports nothing large, so it serves from the program's first moment."""

import os

# Slurm's options for one GPU a rank. The first alone would hide the node's other GPUs from a rank, and NCCL needs them.
SLURM_GPU_OPTIONS = ("--gpus-per-task=1", "--gpu-bind=none")

_RANKS = ("PMI_RANK", "OMPI_COMM_WORLD_RANK", "PMIX_RANK", "SLURM_PROCID")
_SIZES = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "MV2_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")


def launched_rank() -> int:
    """Return this process's MPI rank from the launcher's variables, for when MPI has not started or cannot."""
    return next((int(os.environ[name]) for name in _RANKS if name in os.environ), 0)


def launched_size() -> int:
    """Return the number of processes that were started together, from the launcher's variables."""
    return next((int(os.environ[name]) for name in _SIZES if name in os.environ), 1)
