"""From the input's words to a ground-state solver and a method of dynamics."""

from collections.abc import Callable
from functools import partial

import numpy as np

from gpuaimd.arrays import Floats
from gpuaimd.basis.gaussian.build import Gaussians
from gpuaimd.dynamics.fields.absorber import AbsorbingBoundary
from gpuaimd.dynamics.fields.light import LaserPulse, Light
from gpuaimd.dynamics.methods.born_oppenheimer import BornOppenheimer
from gpuaimd.dynamics.methods.car_parrinello import CarParrinello
from gpuaimd.dynamics.methods.ehrenfest import Ehrenfest
from gpuaimd.dynamics.methods.fictitious import Inertia
from gpuaimd.dynamics.methods.method import Method
from gpuaimd.dynamics.methods.xl_bomd import STIFFNESS, XlBomd
from gpuaimd.dynamics.nuclei import Nuclei
from gpuaimd.electrons.occupations import OccupationRule, padded
from gpuaimd.electrons.propagators.chebyshev import Chebyshev
from gpuaimd.electrons.propagators.crank_nicolson import CrankNicolson
from gpuaimd.electrons.propagators.etrs import Etrs
from gpuaimd.electrons.propagators.midpoint import Evolution, Midpoint
from gpuaimd.electrons.propagators.nested import NestedMidpoint
from gpuaimd.electrons.propagators.propagator import Propagator
from gpuaimd.electrons.propagators.splitting import Splitting
from gpuaimd.electrons.scf.fixed_scf import FixedScf, Iterations
from gpuaimd.electrons.scf.ground_state import Convergence, GroundState, empty_electrons
from gpuaimd.electrons.scf.minimisation import ConjugateGradients, Diis
from gpuaimd.electrons.scf.mixing import MixingSolver, block_sizes
from gpuaimd.electrons.scf.roothaan import Roothaan, move_along
from gpuaimd.electrons.scf.singlet import Singlet
from gpuaimd.errors import NumericalError
from gpuaimd.hamiltonian.dipole import middle
from gpuaimd.hamiltonian.electrons import Electrons
from gpuaimd.hamiltonian.hamiltonian import Hamiltonian
from gpuaimd.settings.light import Pulse
from gpuaimd.settings.schema import Dynamics
from gpuaimd.settings.units import SPEED_OF_LIGHT
from gpuaimd.simulation.job import Job
from gpuaimd.simulation.timing import nested_steps

_MINIMISERS: dict[str, type[GroundState]] = {"cg": ConjugateGradients, "diis": Diis}
_EVOLUTIONS: dict[str, Callable[..., Evolution]] = {"crank-nicolson": CrankNicolson, "chebyshev": Chebyshev}
_GAP_FOR_MINIMISATION = 0.01  # Ha
EIGENSOLVER_ITERATIONS = 3


def new_solver(job: Job, hamiltonian: Hamiltonian, electrons: Electrons | None = None) -> GroundState:
    """Left to choose, it minimises directly if given electrons whose states are all full, and otherwise mixes."""
    scf = job.settings.scf
    if job.is_singlet:
        assert electrons is not None
        return Singlet(hamiltonian, electrons, job.occupation_rule, _convergence(job))
    name = scf.solver if scf.solver != "auto" else "mixing"
    if electrons is None:
        electrons = empty_electrons(
            hamiltonian,
            block_sizes(job.occupation_rule, hamiltonian.basis.whole_dimension)
            if name == "mixing"
            else job.occupation_rule.states(),
        )
    elif scf.solver == "auto" and all(
        np.all(c.occupations == job.occupation_rule.capacity) for c in electrons.channels
    ):
        name = "diis"
    return (_mixing_solver(job) if name == "mixing" else _MINIMISERS[name])(
        hamiltonian, electrons, job.occupation_rule, _convergence(job)
    )


def _mixing_solver(job: Job) -> type[MixingSolver]:
    return Roothaan if isinstance(job.basis, Gaussians) else MixingSolver


def new_mixing_solver(job: Job, hamiltonian: Hamiltonian) -> MixingSolver:
    """A solver with orbitals of its own and spare states, whatever the job's scf.solver is."""
    electrons = empty_electrons(hamiltonian, block_sizes(job.occupation_rule, hamiltonian.basis.whole_dimension))
    return _mixing_solver(job)(hamiltonian, electrons, job.occupation_rule, _convergence(job))


def solver_for(job: Job, hamiltonian: Hamiltonian, occupation_rule: OccupationRule) -> GroundState:
    """For other electrons than the job's."""
    return MixingSolver(
        hamiltonian, empty_electrons(hamiltonian, block_sizes(occupation_rule)), occupation_rule, _convergence(job)
    )


def _convergence(job: Job) -> Convergence:
    scf = job.settings.scf
    return Convergence(scf.tolerance, scf.max_iterations, scf.mixing, scf.kerker or 0.0)


def new_fixed_scf(job: Job, hamiltonian: Hamiltonian, electrons: Electrons) -> FixedScf:
    dynamics, convergence = job.settings.dynamics, _convergence(job)
    assert dynamics is not None
    kerker = convergence.kerker if dynamics.kerker is None else dynamics.kerker
    eigensolver = dynamics.eigensolver_iterations or EIGENSOLVER_ITERATIONS
    iterations = Iterations(dynamics.scf_iterations or 1, dynamics.mixing or 1.0, kerker, eigensolver)
    return FixedScf(_mixing_solver(job)(hamiltonian, electrons, job.occupation_rule, convergence), iterations)


def omega(dynamics: Dynamics) -> float:
    return dynamics.omega or STIFFNESS**0.5 / (dynamics.timestep or 1.0)


def keeps_empty_states(job: Job, ground_state: GroundState) -> bool:
    """Whether dynamics on the ground state's surface goes on with all the states of the first ground state."""
    has_gap = (
        not (job.occupation_rule.temperature or job.occupation_rule.chosen)
        and ground_state.gap() > _GAP_FOR_MINIMISATION
    )
    return job.settings.scf.solver != "auto" or not has_gap


def starting_electrons(job: Job, ground_state: GroundState) -> Electrons:
    """The ground state's electrons, in the form that the job's method works with."""
    assert job.settings.dynamics is not None
    method = job.settings.dynamics.method
    if method in ("born-oppenheimer", "time-reversible") and keeps_empty_states(job, ground_state):
        if job.settings.dynamics.has_fixed_iterations and ground_state.hamiltonian.depends_on_orbitals:
            raise NumericalError('With exact exchange, fixed SCF iterations need a gap. Use plain "born-oppenheimer".')
        return ground_state.electrons
    for channel in ground_state.electrons.channels:
        if sudden := job.settings.sudden_occupations:
            channel.occupations = padded(sudden[channel.spin], channel.count)
    return ground_state.electrons.occupied(make_complex=method == "ehrenfest")


def automatic_iterations(job: Job) -> frozenset[str]:
    """The keys of the fixed SCF iterations that the user left to the run. Ask before they have been chosen."""
    keys = ("scf_iterations", "mixing", "eigensolver_iterations")
    return frozenset(key for key in keys if getattr(job.settings.dynamics, key) is None)


def new_method(
    job: Job,
    hamiltonian: Hamiltonian,
    electrons: Electrons,
    nuclei: Nuclei,
    *,
    is_start: bool,
    automatic: frozenset[str] = frozenset(),
) -> Method:
    """`automatic` holds the keys that the method may revise. A restored method reads them from its checkpoint."""
    dynamics = job.settings.dynamics
    assert dynamics and dynamics.timestep and dynamics.mu and dynamics.electron_mass
    if dynamics.has_fixed_iterations:
        return XlBomd(
            new_fixed_scf(job, hamiltonian, electrons), nuclei, timestep=dynamics.timestep,
            omega=omega(dynamics) if dynamics.method == "time-reversible" else None,
            dissipation=dynamics.dissipation, automatic=automatic, is_start=is_start,
            new_solver=partial(new_solver, job, hamiltonian, electrons),
        )  # fmt: skip
    if dynamics.method == "born-oppenheimer":
        return BornOppenheimer(new_solver(job, hamiltonian, electrons), nuclei)
    if dynamics.method == "car-parrinello":
        wanted = dynamics.electron_kinetic_energy
        return CarParrinello(
            hamiltonian, electrons, nuclei, timestep=dynamics.timestep,
            inertia=Inertia(dynamics.electron_mass, dynamics.mass_cutoff, dynamics.harmonic_reference),
            damping=dynamics.electron_damping, annealing=dynamics.annealing,
            target=(wanted, dynamics.electron_thermostat_frequency) if wanted else None,
        )  # fmt: skip
    if is_start and dynamics.start == "co-moving" and isinstance(job.basis, Gaussians):
        motion = {"positions": nuclei.positions, "velocities": dynamics.mu * nuclei.velocities}
        move_along(hamiltonian, electrons, job.occupation_rule, _convergence(job), **motion)
    kick, pulses, edge = job.settings.kick, job.settings.pulse or [], job.settings.absorber
    centre = middle(job.structure.positions)
    light = Light(hamiltonian, electrons, nuclei, list(map(_laser, pulses))) if kick or pulses else None
    absorber = (
        None
        if edge is None
        else AbsorbingBoundary(
            hamiltonian, electrons, centre, width=edge.width, strength=edge.strength, timestep=dynamics.timestep
        )
    )
    return Ehrenfest(
        hamiltonian, electrons, job.occupation_rule, nuclei, timestep=dynamics.timestep, mu=dynamics.mu,
        propagator=_propagator(job, hamiltonian, electrons, absorber), light=light, absorber=absorber,
        impulse=kick.strength * _unit(kick.direction) if kick and is_start else None,
    )  # fmt: skip


def _propagator(
    job: Job, hamiltonian: Hamiltonian, electrons: Electrons, absorber: AbsorbingBoundary | None
) -> Propagator:
    dynamics = job.settings.dynamics
    assert dynamics is not None
    if isinstance(job.basis, Gaussians):
        return NestedMidpoint(hamiltonian, electrons, *nested_steps(dynamics, has_pulses=bool(job.settings.pulse)))
    damp = absorber.damp if absorber else lambda: None
    if dynamics.propagator.endswith("etrs"):
        return Etrs(hamiltonian, electrons, self_consistent=dynamics.propagator == "etrs", damp=damp)
    evolution: Evolution = (
        Splitting(hamiltonian, electrons)
        if dynamics.propagator == "splitting"
        else _EVOLUTIONS[dynamics.propagator](hamiltonian, electrons, dynamics.solver_tolerance)
    )
    extrapolates = dynamics.propagator != "crank-nicolson" and not hamiltonian.depends_on_orbitals
    return Midpoint(hamiltonian, electrons, evolution, extrapolates=extrapolates, damp=damp)


def _unit(direction: list[float]) -> Floats:
    return np.array(direction) / np.linalg.norm(direction)


def _laser(pulse: Pulse) -> LaserPulse:
    amplitude = pulse.amplitude or np.sqrt(pulse.intensity or 0)
    frequency = pulse.photon_energy or 2 * np.pi * SPEED_OF_LIGHT / (pulse.wavelength or np.inf)
    phase = np.radians(pulse.phase_degrees)
    return LaserPulse(amplitude * _unit(pulse.direction), frequency, pulse.start, pulse.duration, phase)
