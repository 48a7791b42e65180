"""How much memory a job needs, worked out before any of it is taken."""

from dataclasses import dataclass

from gpuaimd.arrays import Floats
from gpuaimd.compute.backend import Backend
from gpuaimd.compute.machine import free_host_memory
from gpuaimd.compute.ranks import Ranks
from gpuaimd.compute.sources import BRICK
from gpuaimd.electrons.ground_state import block_sizes
from gpuaimd.errors import InputError
from gpuaimd.simulation.job import Job

_PROGRAM = 130e6  # the interpreter and the libraries


@dataclass(frozen=True)
class Memory:
    """Bytes on one rank."""

    arrays: float  # on the back end's device
    host: float  # beside those

    @property
    def total(self) -> float:
        return self.arrays + self.host


def box_memory(shape: Floats) -> float:
    """Each rank makes the Coulomb kernel on the host, with a few arrays of the box's size."""
    return 5 * 8 * float(shape.prod())


def estimate_memory(job: Job, state_groups: int, domains: int) -> Memory:
    """Counts the arrays of the ground state and of the dynamics, and takes the greater."""
    ranks, blocks, spins = state_groups * domains, block_sizes(job.filling), len(job.filling.electrons)
    domain = 8 * BRICK * len(job.grid.bricks) / domains
    share = domain / state_groups
    regrouping = 4 * max(blocks) if state_groups > 1 else 0
    ground_state = (sum(blocks) + 8 * max(blocks) + regrouping + 20 * spins) * share
    states = sum(-(-count // state_groups) for count in job.filling.states())
    dynamics = (4 * states + 4) * domain if job.settings.dynamics else 0  # complex, and ETRS keeps a copy
    fields = (8 + 24 * spins) * share + (2 + spins) * domain + 8 * 8 * job.grid.shape.prod() / ranks
    return Memory(float(max(ground_state, dynamics) + fields), _PROGRAM + box_memory(job.grid.shape))


def check_memory(memory: Memory, backend: Backend, ranks: Ranks) -> None:
    on_host = (memory.total if backend.on_host else memory.host) - _PROGRAM
    limits = [("the host", on_host, free_host_memory() / ranks.node_size)]
    if not backend.on_host:
        limits.append(("the GPU", memory.arrays, backend.free_memory()))
    for reported in ranks.gather_all(limits):
        for place, needed, free in reported:
            if needed > free:
                raise InputError(
                    f"Each rank needs about {describe_bytes(needed)} of memory on {place}, where it has "
                    f"{describe_bytes(free)}. Use more nodes or GPUs, raise basis.spacing, or lower basis.radius."
                )


def describe_bytes(size: float) -> str:
    name, unit = next(pair for pair in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6), ("kB", 0)) if size >= pair[1])
    return f"{size / (unit or 1e3):.3g} {name}"
