"""From a job and its method to the monitor of its trajectory."""

from collections.abc import Callable
from functools import cache, partial
from math import inf

import numpy as np

from gpuaimd.arrays import Floats
from gpuaimd.compute.parallel.ranks import Ranks
from gpuaimd.dynamics.methods.method import Method
from gpuaimd.dynamics.monitoring.diagnosis import Diagnosis, Probes
from gpuaimd.dynamics.monitoring.health import Cause
from gpuaimd.dynamics.monitoring.monitor import Monitor
from gpuaimd.dynamics.monitoring.placement import at_edge, inside_sphere
from gpuaimd.dynamics.springs import fastest_mode
from gpuaimd.electrons.response import excitation_energy
from gpuaimd.hamiltonian.hamiltonian import Hamiltonian
from gpuaimd.settings.schema import Dynamics, Scf
from gpuaimd.simulation.job import Job
from gpuaimd.simulation.methods import new_mixing_solver

_GAP_ITERATIONS = 40  # of the eigensolver, from the atoms' orbitals
_LOOSE_SOLVER = 1e-7
_ADVICE = {  # for a run whose evidence points to no cause
    "ehrenfest": "Shorten dynamics.timestep.",
    "car-parrinello": "Shorten dynamics.timestep.",
    "born-oppenheimer": "Shorten dynamics.timestep, or tighten scf.tolerance.",
    "time-reversible": "Shorten dynamics.timestep, or raise dynamics.scf_iterations.",
}


def new_monitor(job: Job, hamiltonian: Hamiltonian, method: Method, across: Ranks, first_energy: float) -> Monitor:
    """`across` has a rank of each group of beads. `first_energy` is the conserved energy at step 0, in Ha."""
    dynamics = job.settings.dynamics
    assert dynamics is not None and dynamics.timestep is not None
    needs_gap = method.follows_ground_state and not (job.occupation_rule.temperature or job.occupation_rule.chosen)
    probes = Probes(
        edge=lambda positions: at_edge(hamiltonian.basis.atoms_near_edge(positions)),
        spheres=_spheres(job, hamiltonian),
        frequency=cache(partial(_fastest_vibration, job, dynamics)),
        gap=partial(_measured_gap, job, hamiltonian, method, across) if needs_gap else None,
    )
    is_iterated = dynamics.method == "born-oppenheimer"
    shows_drift = is_iterated and dynamics.has_fixed_iterations
    suspect = _scf_suspect(job, dynamics) if is_iterated else _propagation_suspect(job, dynamics)
    diagnosis = Diagnosis(probes, dynamics.timestep, suspect, _ADVICE[dynamics.method])
    excitation = _excitation_gauge(job, hamiltonian, method)
    return Monitor(first_energy, probes, diagnosis, excitation=excitation, may_drift=shows_drift)


def _fastest_vibration(job: Job, dynamics: Dynamics) -> float:
    return 0.0 if dynamics.fixed_nuclei else fastest_mode(job.structure.symbols, job.nuclei(), job.basis.cell)[0]


def _spheres(job: Job, hamiltonian: Hamiltonian) -> Callable[[Floats], Cause | None]:
    radii = [pseudo.augmentation.radius for pseudo in job.ions.species if pseudo.augmentation]
    if not radii:
        return lambda _: None
    return partial(inside_sphere, hamiltonian.basis.cell, np.array(radii)[job.ions.kinds])


def _scf_suspect(job: Job, dynamics: Dynamics) -> Cause | None:
    if dynamics.has_fixed_iterations:
        return Cause(
            "each step takes a fixed number of SCF iterations from where the last one ended",
            'Use method = "time-reversible", or leave dynamics.scf_iterations out',
        )
    default = Scf().tolerance
    if job.settings.scf.tolerance > 2 * default:
        return Cause(
            f"scf.tolerance = {job.settings.scf.tolerance:.2g} Ha leaves an error in the forces",
            f'Tighten scf.tolerance to "{default:g} Ha" or less',
        )
    return None


def _propagation_suspect(job: Job, dynamics: Dynamics) -> Cause | None:
    if job.ions.is_paw and dynamics.force == "ibsc":
        return Cause("the IBSC force does not conserve the energy", 'Set dynamics.force = "energy-conserving"')
    if dynamics.propagator in ("crank-nicolson", "chebyshev") and dynamics.solver_tolerance > _LOOSE_SOLVER:
        return Cause(
            f"dynamics.solver_tolerance = {dynamics.solver_tolerance:g} is too loose",
            "Leave dynamics.solver_tolerance out",
        )
    return None


def _measured_gap(job: Job, hamiltonian: Hamiltonian, method: Method, across: Ranks) -> float:
    """The gap in the potential of the method's density. Spoils the Hamiltonian."""
    if (
        hamiltonian.depends_on_orbitals
    ):  # exact exchange is compressed to the filled orbitals, and so gives no empty levels
        return inf
    solver = new_mixing_solver(job, hamiltonian)
    solver.start(method.places[-1])
    solver.respond(method.copies[-1].densities, 1e-8, _GAP_ITERATIONS)
    return min(across.gather_all(solver.gap()))


def _excitation_gauge(job: Job, hamiltonian: Hamiltonian, method: Method) -> Callable[[], float] | None:
    """For scaled Ehrenfest dynamics that starts in a ground state, and so should stay near it."""
    dynamics = job.settings.dynamics
    if dynamics is None or dynamics.method != "ehrenfest" or (dynamics.mu or 1) <= 1:
        return None
    is_ground_state = not (
        job.occupation_rule.temperature or job.settings.chosen_occupations or job.settings.projectile
    )
    return partial(excitation_energy, hamiltonian, method.electrons) if is_ground_state else None
