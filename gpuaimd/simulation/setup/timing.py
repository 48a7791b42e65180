"""The time step that the nuclei allow, and the number of steps."""

from dataclasses import dataclass
from math import ceil, floor, inf, log10, pi, sqrt

import numpy as np

from gpuaimd.dynamics.nuclei import Nuclei
from gpuaimd.dynamics.springs import fastest_mode
from gpuaimd.settings.schema import Dynamics
from gpuaimd.settings.units import FEMTOSECOND
from gpuaimd.simulation.builders.thermostats import THERMOSTATS
from gpuaimd.simulation.job import Job
from gpuaimd.simulation.setup.ensembles import ring_modes, temperature_ramp

SAFETY = 0.6  # of a stability limit
_DEFAULT_STEPS = 100
_STEPS_PER_PERIOD = 35  # at which Verlet's frequencies are 0.13% too high
_LONGEST_STEP = 2 * FEMTOSECOND
_LONGEST_MOVE = 0.04  # bohr in a step


@dataclass(frozen=True)
class StepLimits:
    """What the electrons allow, in atomic units of time: a safe step, and the longest one that is stable."""

    safe: float = inf
    longest: float = inf
    remedy: str = ""  # what would make a longer step stable


def step_for_nuclei(job: Job, nuclei: Nuclei, measured: float) -> float:
    """Return the longest step that resolves the fastest vibration and the fastest atom, in atomic units.

    `measured` is the angular frequency of a vibration that a probe has found, or 0.
    """
    frequency = max(measured, fastest_mode(job.structure.symbols, nuclei, job.basis.cell)[0])
    temperature = job.dynamics.temperature or 0.0
    thermostat = job.settings.thermostat
    if thermostat or job.settings.path_integral:
        ramp = temperature_ramp(job.settings)
        temperature = max(temperature, ramp.first, ramp.last)
        if thermostat and thermostat.time and THERMOSTATS[thermostat.kind].is_oscillator:
            frequency = max(frequency, pi / thermostat.time)
        if job.beads > 1:  # the inner modes only sample, so they need half as many steps in a period
            modes, free = ring_modes(job.settings)
            frequency = max(frequency, free * temperature / ramp.first * modes.stiffening(temperature, frequency) / 2)
    thermal = 3 * sqrt(temperature / nuclei.masses.min())
    speed = max(thermal, float(np.linalg.norm(nuclei.velocities, axis=1).max()))
    return 1 / max(_STEPS_PER_PERIOD * frequency / (2 * pi), speed / _LONGEST_MOVE, 1 / _LONGEST_STEP)


def count_steps(dynamics: Dynamics, timestep: float | None) -> int:
    """Return the number of steps from dynamics.steps, or from dynamics.duration and the time step."""
    if dynamics.duration is not None and timestep is not None:
        return ceil(dynamics.duration / timestep - 1e-6)
    return _DEFAULT_STEPS if dynamics.steps is None else dynamics.steps


def round_down(value: float, digits: int) -> float:
    """Round a positive value down to so many significant digits."""
    places = digits - 1 - floor(log10(value))
    return round(floor(value * 10**places) / 10**places, places)
