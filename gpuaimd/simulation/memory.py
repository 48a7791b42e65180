"""How much memory a job needs, worked out before any of it is taken."""

from dataclasses import dataclass

from gpuaimd.basis.cell import Cell
from gpuaimd.basis.gaussian.build import Gaussians
from gpuaimd.basis.gaussian.integrals import STORED_BYTES
from gpuaimd.basis.grid.grid import Grid
from gpuaimd.basis.longest_waves import longest_waves
from gpuaimd.basis.planewaves.orbitals import HOST_BATCH_BYTES
from gpuaimd.basis.planewaves.plane_waves import PlaneWaves
from gpuaimd.compute.backend import Backend
from gpuaimd.compute.machine import describe_bytes, free_host_memory
from gpuaimd.compute.parallel.ranks import Ranks
from gpuaimd.compute.sources import BRICK
from gpuaimd.electrons.scf.mixing import block_sizes
from gpuaimd.errors import InputError
from gpuaimd.functionals.functional import find_functional
from gpuaimd.simulation.job import Job
from gpuaimd.simulation.limits import box_memory, gaussian_memory, main_cause

_PROGRAM = 130e6  # the interpreter and the libraries
_PENCIL_MATRICES = 8  # between all vectors of a Rayleigh-Ritz step, whole on every rank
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
    cause: str  # what most makes the job large, and the remedy

    @property
    def total(self) -> float:
        return self.arrays + self.host


def estimate_memory(job: Job, bead_groups: int, kpoint_groups: int, state_groups: int, domains: int) -> Memory:
    """Counts the arrays of the ground state and of the dynamics, and takes the greater."""
    basis, blocks, spins = job.basis, block_sizes(job.occupation_rule), len(job.occupation_rule.electrons)
    if isinstance(basis, Gaussians):
        values = min(8 * 4 * 3e4 * len(job.ions) * basis.size / (state_groups * domains), STORED_BYTES)
        host = 2 * _PROGRAM + min(basis.size**4.0, STORED_BYTES)
        cause = main_cause(job.settings, job.structure, basis.size)
        return Memory(float(spins * gaussian_memory(basis.size) + values), host, cause)
    ranks, kpoints, box = (
        kpoint_groups * state_groups * domains,
        -(-job.kpoint_count // kpoint_groups),
        8 * basis.shape.prod(),
    )
    host = _PROGRAM + box_memory(basis.shape)
    if isinstance(basis, Grid):
        orbital = field = 8.0 * BRICK * len(basis.bricks)
        fixed = 8 * box / ranks  # Poisson's padded box
        span = max(blocks) * (3 if job.occupation_rule.temperature else 1)  # LOBPCG's, or the Chebyshev filter's
    else:
        orbital, field = 16.0 * basis.size * (1 + (job.kpoint_count > 1)), float(box)
        projectors = job.ions.projector_count
        fixed = (kpoints + 1) * projectors * orbital / domains + 16 * box / ranks
        span = 3 * max(blocks)
        own_tables = _kpoint_tables(job, basis, kpoints, domains)
        berry_tables = _berry_tables(job, basis, ranks, kpoint_groups * domains)
        for on_device, on_host in (own_tables, berry_tables):
            fixed += on_device
            host += on_host
    share = orbital / domains / state_groups
    work = 8 + 4 * (state_groups > 1) + (not isinstance(basis, Grid))
    ground_state = (kpoints * sum(blocks) + work * max(blocks)) * share + 20 * spins * field / ranks
    ground_state += _PENCIL_MATRICES * 8 * (1 + (job.kpoint_count > 1)) * float(span) ** 2
    states = kpoints * sum(-(-count // state_groups) for count in job.occupation_rule.states())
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
    cause = main_cause(job.settings, job.structure, box / 8)
    return Memory(float(max(ground_state, dynamics) + fixed), float(host), cause)


def _kpoint_tables(job: Job, basis: PlaneWaves, own_kpoints: int, domains: int) -> tuple[float, float]:
    """Bytes on the device and on the host that the k-points hold beside their orbitals and projectors."""
    waves = basis.size * (1 + (job.kpoint_count > 1)) / domains
    shapes = sum(2 * projector.l + 1 for pseudo in job.ions.species for projector in pseudo.projectors)
    # For each wave: the kinetic energy, the preconditioner and the FFT's index tables; the projectors' shapes.
    on_device = own_kpoints * waves * (64 + (36 + 8 * shapes) * bool(shapes))
    if job.settings.dynamics:  # orbitals that wait in real space between the density and H
        on_device += min(HOST_BATCH_BYTES, 16.0 * basis.shape.prod() * own_kpoints * sum(job.occupation_rule.states()))
    # Every rank has each k-point's Miller indices, and each spin's entries in a checkpoint; the owner has its vectors.
    on_host = job.kpoint_count * (32 * waves + 20e3 * len(job.occupation_rule.electrons)) + own_kpoints * (
        48 * waves + 10e3
    )
    return on_device, on_host


def _berry_tables(job: Job, basis: PlaneWaves, ranks: int, holders: int) -> tuple[float, float]:
    """The same for the Berry-phase dipole's tables: one for each point of the whole mesh, and each neighbour."""
    if job.settings.output.dipole_every == 0 or job.occupation_rule.temperature or not basis.cell.dimensions:
        return 0.0, 0.0
    cell = basis.cell
    steps = longest_waves(Cell(basis.kpoint_mesh[:, None] * cell.as_written(cell.vectors), cell.periodic))
    tables = float(basis.kpoint_mesh.prod()) * (1 + len(steps.millers))
    waves = 2 * basis.size
    return tables * waves * (24 / holders + 8 / ranks), tables * (8 * waves / ranks + 1500 + 400 * ranks)


def check_memory(memory: Memory, backend: Backend, ranks: Ranks) -> None:
    """Refuse, on all ranks, a job that some rank has no room for."""
    on_host = (memory.total if backend.on_host else memory.host) - _PROGRAM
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
