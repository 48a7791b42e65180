"""The builder for dynamics.method = "ehrenfest": real-time TDDFT with moving nuclei, scaled by mu."""

import logging
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from gpuaimd.arrays import Floats
from gpuaimd.dynamics.fields.absorber import AbsorbingBoundary
from gpuaimd.dynamics.fields.light import LaserPulse, Light
from gpuaimd.dynamics.methods.adiabaticity import Adiabaticity, Obstacle
from gpuaimd.dynamics.methods.ehrenfest import Ehrenfest
from gpuaimd.dynamics.methods.method import Method
from gpuaimd.dynamics.monitoring.health import Cause
from gpuaimd.dynamics.nuclei import Nuclei
from gpuaimd.dynamics.springs import fastest_mode
from gpuaimd.electrons.occupations import padded
from gpuaimd.electrons.response import excitation_energy
from gpuaimd.electrons.scf.ground_state import GroundState
from gpuaimd.electrons.scf.roothaan import move_along
from gpuaimd.functionals.functional import find_functional
from gpuaimd.hamiltonian.dipole import middle
from gpuaimd.hamiltonian.electrons import Electrons
from gpuaimd.hamiltonian.hamiltonian import Hamiltonian
from gpuaimd.settings.light import Pulse
from gpuaimd.settings.reading import Table
from gpuaimd.settings.units import ELECTRONVOLT, SPEED_OF_LIGHT, WAVE_NUMBER
from gpuaimd.simulation.builders.methods.adiabatic import InertialBuilder
from gpuaimd.simulation.builders.methods.builder import MethodParts, Settling
from gpuaimd.simulation.builders.propagators import PropagatorParts
from gpuaimd.simulation.builders.solvers import convergence
from gpuaimd.simulation.job import Job
from gpuaimd.simulation.setup.features import Capability, Option
from gpuaimd.simulation.setup.memory import Holding
from gpuaimd.simulation.setup.timing import StepLimits, round_down

log = logging.getLogger(__name__)

_LOOSE_SOLVER = 1e-7


class EhrenfestBuilder(InertialBuilder):
    """Fast Ehrenfest dynamics, with any kick, pulses and absorber."""

    option = Option(
        "Ehrenfest dynamics",
        "ehrenfest",
        provides=(
            Capability.TIME_STEPS,
            Capability.REAL_TIME,
            Capability.FRACTIONAL_OCCUPATIONS,
            Capability.OVERLAP_OPERATOR,
        ),
    )

    def with_defaults(self, job: Job) -> Job:
        if job.dynamics.propagator != "auto":
            return job
        return job.with_settings(dynamics={"propagator": job.basis.default_propagator(job)})

    def holdings(self, job: Job) -> list[Holding]:
        own = job.basis.propagator(job).holding
        # The densities, the last densities, three potentials of the past, and that of the step.
        step = replace(own, fields=own.fields + 6, is_real_time=True, is_for_each_bead=True)
        if find_functional(job.settings.system.xc).exact_exchange:  # whose predictor must keep the step's start
            step = replace(step, passing=1, channel=0)
        if job.settings.kick or job.settings.absorber:  # a product with a field, and i times that
            step = replace(step, batches=step.batches + 2)
        return [*super().holdings(job), step]

    def step_limits(self, job: Job) -> StepLimits:
        mu = _mu(job)
        own = job.basis.propagator(job).step_limits(job)
        return StepLimits(mu * own.safe, mu * own.longest, f"raise dynamics.mu from {mu:g}")

    def settle(self, job: Job, ground_state: GroundState, nuclei: Nuclei) -> Settling:
        if not job.open_keys:
            _check_mu(job, ground_state, nuclei)
        return (yield from super().settle(job, ground_state, nuclei))

    def chosen_inertia(self, found: Adiabaticity, error: float, why: str) -> Table:
        mu = max(1.0, round_down(found.mu(error), 2))
        log.info(
            "mu = %g is chosen, %s, so the adiabatic limit is mu = %.0f. The electrons add up to %.2g%% to a mode's "
            "mass.",
            mu,
            why,
            found.gap / found.frequency,
            100 * mu**2 * found.ehrenfest_inertia,
        )
        return {"mu": mu}

    def default_inertia(self, obstacle: Obstacle) -> Table:
        level = logging.WARNING if obstacle is Obstacle.NO_GAP else logging.INFO
        log.log(level, "mu = 1 is chosen: %s.", obstacle.value)
        return {"mu": 1}

    def starting_electrons(self, job: Job, ground_state: GroundState) -> Electrons:
        sudden = job.settings.sudden_occupations
        if sudden:
            for channel in ground_state.electrons.channels:
                channel.occupations = padded(sudden[channel.spin], channel.count)
        return ground_state.electrons.occupied(make_complex=True)

    def build(self, parts: MethodParts) -> Ehrenfest:
        job = parts.job
        kick = job.settings.kick
        pulses = [_laser(pulse) for pulse in job.settings.pulse or ()]
        if parts.is_start:
            _start_co_moving(parts)
        light = Light(parts.hamiltonian, parts.electrons, parts.nuclei, pulses) if kick or pulses else None
        absorber = _absorber(parts)
        damp = absorber.damp if absorber else lambda: None
        propagator = job.basis.propagator(job).build(PropagatorParts(job, parts.hamiltonian, parts.electrons, damp))
        return Ehrenfest(
            parts.hamiltonian,
            parts.electrons,
            job.occupation_rule,
            parts.nuclei,
            timestep=job.timestep,
            mu=_mu(job),
            propagator=propagator,
            light=light,
            absorber=absorber,
            impulse=kick.strength * _unit(kick.direction) if kick and parts.is_start else None,
        )

    def suspect(self, job: Job) -> Cause | None:
        dynamics = job.dynamics
        if job.ions.is_paw and dynamics.force == "ibsc":
            return Cause("the IBSC force does not conserve the energy", 'Set dynamics.force = "energy-conserving"')
        if job.basis.propagator(job).has_tolerance and dynamics.solver_tolerance > _LOOSE_SOLVER:
            return Cause(
                f"dynamics.solver_tolerance = {dynamics.solver_tolerance:g} is too loose",
                "Leave dynamics.solver_tolerance out",
            )
        return None

    def excitation_gauge(self, job: Job, hamiltonian: Hamiltonian, method: Method) -> Callable[[], float] | None:
        """Return a gauge for scaled dynamics that starts in a ground state, and so should stay near it."""
        is_excited = job.occupation_rule.temperature or job.settings.chosen_occupations or job.settings.projectile
        if is_excited or _mu(job) <= 1:
            return None
        return partial(excitation_energy, hamiltonian, method.electrons)


def _mu(job: Job) -> float:
    assert job.dynamics.mu is not None
    return job.dynamics.mu


def _check_mu(job: Job, ground_state: GroundState, nuclei: Nuclei) -> None:
    """Warn of a mu at which the nuclei are fast enough to excite the electrons."""
    mu = _mu(job)
    if mu <= 1 or job.dynamics.fixed_nuclei:
        return
    frequency, _ = fastest_mode(job.structure.symbols, nuclei, job.basis.cell)
    gap = max(ground_state.gap(), 0.0)
    if mu * frequency > gap:
        log.warning(
            "dynamics.mu = %g is beyond the adiabatic limit of about %.0f, which is the gap of %.2f eV over the "
            'fastest vibration, near %.0f per cm. The nuclei can excite the electrons. Lower mu, or set it to "auto".',
            mu,
            gap / frequency,
            gap / ELECTRONVOLT,
            frequency / WAVE_NUMBER,
        )


def _start_co_moving(parts: MethodParts) -> None:
    """Give the electrons their nuclei's velocities, if the input asks for that."""
    job = parts.job
    if job.dynamics.start == "co-moving" and Capability.MOVING_BASIS in job.basis.option.provides:
        move_along(
            parts.hamiltonian,
            parts.electrons,
            job.occupation_rule,
            convergence(job),
            positions=parts.nuclei.positions,
            velocities=_mu(job) * parts.nuclei.velocities,
        )


def _absorber(parts: MethodParts) -> AbsorbingBoundary | None:
    keys = parts.job.settings.absorber
    if keys is None:
        return None
    return AbsorbingBoundary(
        parts.hamiltonian,
        parts.electrons,
        middle(parts.job.structure.positions),
        width=keys.width,
        strength=keys.strength,
        timestep=parts.job.timestep,
    )


def _unit(direction: list[float]) -> Floats:
    return np.array(direction) / np.linalg.norm(direction)


def _laser(pulse: Pulse) -> LaserPulse:
    amplitude = pulse.amplitude or np.sqrt(pulse.intensity or 0)
    frequency = pulse.photon_energy or 2 * np.pi * SPEED_OF_LIGHT / (pulse.wavelength or np.inf)
    phase = np.radians(pulse.phase_degrees)
    return LaserPulse(amplitude * _unit(pulse.direction), frequency, pulse.start, pulse.duration, phase)
