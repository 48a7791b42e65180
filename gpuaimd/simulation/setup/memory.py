"""How the ranks divide a job, and whether each has room for its share. The basis builders make the estimate."""

from dataclasses import dataclass

from gpuaimd.compute.backend import Backend
from gpuaimd.compute.machine import describe_bytes, free_host_memory
from gpuaimd.compute.parallel.ranks import Ranks
from gpuaimd.errors import InputError

PROGRAM_BYTES = 130e6  # the interpreter and the libraries


@dataclass(frozen=True)
class Layout:
    """The mesh of MPI ranks: bead groups x k-point groups x state groups x domains."""

    bead_groups: int = 1
    kpoint_groups: int = 1
    state_groups: int = 1
    domains: int = 1

    @property
    def ranks_per_bead(self) -> int:
        """The number of ranks that share one bead's electrons."""
        return self.kpoint_groups * self.state_groups * self.domains

    def own_kpoints(self, kpoints: int) -> int:
        """Return how many of so many k-points the busiest group has."""
        return -(-kpoints // self.kpoint_groups)


@dataclass(frozen=True)
class Memory:
    """An estimate of the bytes on one rank."""

    arrays: float  # on the back end's device
    host: float  # beside those
    cause: str  # what most makes the job large, and the remedy

    @property
    def total(self) -> float:
        """The bytes on the device and on the host together."""
        return self.arrays + self.host


def check_memory(memory: Memory, backend: Backend, ranks: Ranks) -> None:
    """Refuse, on all ranks, a job that some rank has no room for."""
    on_host = (memory.total if backend.on_host else memory.host) - PROGRAM_BYTES
    limits = [("the host", on_host, free_host_memory(ranks.node_size), "more memory or nodes")]
    if not backend.on_host:
        limits.append(("the GPU", memory.arrays, backend.free_memory(), "more GPUs"))
    for reported in ranks.gather_all(limits):
        for place, needed, free, more in reported:
            if needed > free:
                raise InputError(
                    f"Each rank needs about {describe_bytes(needed)} of memory on {place}, where it has "
                    f"{describe_bytes(free)}. {memory.cause} As it is, the job needs {more}."
                )
