"""How much memory a job needs, worked out before any of it is taken."""

from dataclasses import dataclass

from gpuaimd.basis.gaussian.build import Gaussians
from gpuaimd.basis.gaussian.integrals import STORED_BYTES
from gpuaimd.basis.grid.grid import Grid
from gpuaimd.compute.backend import Backend
from gpuaimd.compute.machine import describe_bytes, free_host_memory
from gpuaimd.compute.ranks import Ranks
from gpuaimd.compute.sources import BRICK
from gpuaimd.electrons.mixing import block_sizes
from gpuaimd.errors import InputError
from gpuaimd.functionals.functional import find_functional
from gpuaimd.simulation.bases import box_memory
from gpuaimd.simulation.job import Job

_PROGRAM = 130e6  # the interpreter and the libraries
_COPIES = {
    "ehrenfest": 4,
    "car-parrinello": 9,
    "born-oppenheimer": 22,
    "time-reversible": 20,
}  # of the real orbitals, at the most


@dataclass(frozen=True)
class Memory:
    """Bytes on one rank."""

    arrays: float  # on the back end's device
    host: float  # beside those

    @property
    def total(self) -> float:
        return self.arrays + self.host


def estimate_memory(job: Job, bead_groups: int, kpoint_groups: int, state_groups: int, domains: int) -> Memory:
    """Counts the arrays of the ground state and of the dynamics, and takes the greater."""
    basis, blocks, spins = job.basis, block_sizes(job.filling), len(job.filling.electrons)
    if isinstance(basis, Gaussians):
        values = min(8 * 4 * 3e4 * len(job.ions) * basis.size / (state_groups * domains), STORED_BYTES)
        return Memory(float(60 * 8 * spins * basis.size**2 + values), 2 * _PROGRAM + min(basis.size**4.0, STORED_BYTES))
    ranks, kpoints, box = (
        kpoint_groups * state_groups * domains,
        -(-job.kpoint_count // kpoint_groups),
        8 * basis.shape.prod(),
    )
    if isinstance(basis, Grid):
        orbital = field = 8.0 * BRICK * len(basis.bricks)
        fixed = 8 * box / ranks  # Poisson's padded box
    else:
        orbital, field = 16.0 * basis.size * (1 + (job.kpoint_count > 1)), float(box)
        projectors = job.ions.projector_count
        fixed = (kpoints + 1) * projectors * orbital / domains + 16 * box / ranks
    share = orbital / domains / state_groups
    work = 8 + 4 * (state_groups > 1) + (not isinstance(basis, Grid))
    ground_state = (kpoints * sum(blocks) + work * max(blocks)) * share + 20 * spins * field / ranks
    states = kpoints * sum(-(-count // state_groups) for count in job.filling.states())
    dynamics = (_COPIES[job.settings.dynamics.method] * states + 4) * orbital / domains if job.settings.dynamics else 0
    dynamics *= -(-job.beads // bead_groups)
    if job.settings.basis.kind != "chain" and find_functional(job.settings.system.xc).exact_exchange:
        parts = 1 + bool(job.settings.dynamics and job.settings.dynamics.method == "ehrenfest")
        fixed += parts * ((4 * max(blocks) + 16) * field / ranks + 3 * sum(blocks) * orbital / domains)
    elif job.settings.output.wannier_every:
        fixed += (2 * max(blocks) + 24) * field / ranks
    if job.settings.dynamics and job.settings.dynamics.propagator == "crank-nicolson":
        dynamics += 40 * orbital / domains  # the solver's directions
    if job.ions.is_paw:
        # The overlap's powers, and the compensation charges.
        fixed += 8 * (14 * job.ions.projector_count**2 + 3e5 * len(job.ions) / ranks)
    fixed += (8 + 24 * spins) * field / ranks + (2 + spins) * field / domains
    return Memory(float(max(ground_state, dynamics) + fixed), _PROGRAM + box_memory(basis.shape))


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
                    f"{describe_bytes(free)}. Use more nodes or GPUs, or a coarser basis."
                )
