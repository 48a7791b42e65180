"""Each method's step: its default, and the limit beyond which it is refused."""

import logging
from math import ceil, floor, inf, log10, pi, sqrt

import numpy as np

from gpuaimd.basis.gaussian.build import Gaussians
from gpuaimd.dynamics.nuclei import Nuclei
from gpuaimd.dynamics.springs import fastest_mode
from gpuaimd.electrons.propagators.etrs import longest_stable_step
from gpuaimd.errors import InputError
from gpuaimd.settings.schema import Dynamics
from gpuaimd.settings.units import FEMTOSECOND
from gpuaimd.simulation.ensembles import ring_modes, temperature_ramp, with_ramps
from gpuaimd.simulation.job import Job
from gpuaimd.species import needs

log = logging.getLogger(__name__)

_DEFAULT_STEPS = 100
_SAFETY = 0.6  # of the stability limit
_LARGEST_PHASE = 0.05  # of a bound state in half a step; the series then loses 2e-10 of its norm
_MIDPOINT_STEP = 0.005 * FEMTOSECOND  # the kinetic energy does not limit it, so accuracy does
_GAUSSIAN_STEP, _GAUSSIAN_SUBSTEP = 0.01 * FEMTOSECOND, 0.002 * FEMTOSECOND
_STEPS_PER_PERIOD = 35  # at which Verlet's frequencies are 0.13% too high
_LONGEST_STEP = 2 * FEMTOSECOND
_LONGEST_MOVE = 0.04  # bohr in a step


def with_timing(job: Job, nuclei: Nuclei, *, may_shorten: bool = False, frequency: float = 0.0) -> Job:
    """With the step and the number of steps filled in. `frequency` is that of a vibration that has been measured."""
    dynamics = job.settings.dynamics
    assert dynamics is not None
    (safe, limit, remedy), timestep, timing = _limits(job, dynamics), dynamics.timestep, {}
    if may_shorten and timestep is not None and timestep > limit:
        log.warning("dynamics.timestep would be unstable with what was chosen, so it is chosen too.")
        timestep = None
    if timestep is None:
        in_fs = round_down(min(safe, _step_for_nuclei(job, dynamics, nuclei, frequency)) / FEMTOSECOND, 2)
        timestep, timing["timestep"] = in_fs * FEMTOSECOND, f"{in_fs:g} fs"
    elif timestep > limit:
        raise InputError(
            f"dynamics.timestep = {timestep / FEMTOSECOND:.4g} fs is beyond the stability limit, which is "
            f"{round_down(limit / FEMTOSECOND, 3):g} fs ({round_down(limit, 3):g} au) in this basis. Shorten it, set "
            f'it to "auto", or {remedy}.'
        )
    return with_ramps(job.with_settings(dynamics=timing | {"steps": count_steps(dynamics, timestep)}))


def _step_for_nuclei(job: Job, dynamics: Dynamics, nuclei: Nuclei, measured: float) -> float:
    frequency = max(measured, fastest_mode(job.structure.symbols, nuclei, job.basis.cell)[0])
    temperature = dynamics.temperature or 0.0
    if (thermostat := job.settings.thermostat) or job.settings.path_integral:
        ramp = temperature_ramp(job.settings)
        temperature = max(temperature, ramp.first, ramp.last)
        if thermostat and thermostat.time and "nose-hoover" in thermostat.kind:
            frequency = max(frequency, pi / thermostat.time)
        if job.beads > 1:  # the inner modes only sample, so they need half as many steps in a period
            modes, free = ring_modes(job.settings)
            frequency = max(frequency, free * temperature / ramp.first * modes.stiffening(temperature, frequency) / 2)
    thermal = 3 * sqrt(temperature / nuclei.masses.min())
    speed = max(thermal, float(np.linalg.norm(nuclei.velocities, axis=1).max()))
    return 1 / max(_STEPS_PER_PERIOD * frequency / (2 * pi), speed / _LONGEST_MOVE, 1 / _LONGEST_STEP)


def _limits(job: Job, dynamics: Dynamics) -> tuple[float, float, str]:
    """A safe step for the electrons, the longest one allowed, and what would lengthen that."""
    assert dynamics.mu is not None and dynamics.electron_mass is not None
    if isinstance(job.basis, Gaussians):
        return dynamics.mu * _GAUSSIAN_STEP if dynamics.method == "ehrenfest" else inf, inf, ""
    kinetic, potential = job.basis.kinetic_ceiling, max(map(needs.potential_ceiling, job.ions.species))
    if dynamics.method == "ehrenfest" and dynamics.propagator in ("crank-nicolson", "chebyshev"):
        return dynamics.mu * _MIDPOINT_STEP, inf, ""
    if dynamics.method == "ehrenfest":
        depth = max(map(needs.binding_energy, job.ions.species)) + max(job.settings.system.charge, 0) ** 0.5 / 2
        if dynamics.propagator == "splitting":
            return dynamics.mu * min(_MIDPOINT_STEP, 3 * _LARGEST_PHASE / depth), inf, ""
        limit = dynamics.mu * longest_stable_step(kinetic + potential)
        return (
            min(_SAFETY * limit, dynamics.mu * 2 * _LARGEST_PHASE / depth),
            limit,
            f"raise dynamics.mu from {dynamics.mu:g}",
        )
    if dynamics.method == "car-parrinello":
        # Verlet needs omega dt < 2, where mass omega^2 = f (T + what the potentials add) at the shortest wave.
        kinetic = min(kinetic, dynamics.mass_cutoff or inf)
        stiffnesses = (kinetic + min(potential, kinetic) + 1, 1e-9 if dynamics.harmonic_reference else kinetic)
        safe, limit = (2 * sqrt(dynamics.electron_mass / job.occupation_rule.capacity / s) for s in stiffnesses)
        return _SAFETY * safe, limit, "raise dynamics.electron_mass, or set dynamics.mass_cutoff"
    return inf, inf, ""


def nested_steps(dynamics: Dynamics, *, has_pulses: bool) -> tuple[int, int]:
    """The segments in a step and the substeps in a segment, neither longer than was asked for."""
    assert dynamics.timestep is not None and dynamics.mu is not None
    substep = dynamics.electron_timestep or dynamics.mu * _GAUSSIAN_SUBSTEP
    segment = dynamics.integral_timestep or (substep if has_pulses else dynamics.timestep)  # a segment has one field
    segments = ceil(dynamics.timestep / segment * (1 - 1e-6))
    return segments, ceil(dynamics.timestep / segments / substep * (1 - 1e-6))


def count_steps(dynamics: Dynamics, timestep: float | None) -> int:
    if dynamics.duration is not None and timestep is not None:
        return ceil(dynamics.duration / timestep - 1e-6)
    return _DEFAULT_STEPS if dynamics.steps is None else dynamics.steps


def round_down(value: float, digits: int) -> float:
    places = digits - 1 - floor(log10(value))
    return round(floor(value * 10**places) / 10**places, places)
