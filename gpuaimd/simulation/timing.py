"""Each method's step: its default, and the limit beyond which it is refused."""

from math import ceil, floor, inf, log10, sqrt

from gpuaimd.electrons.propagator import longest_stable_step
from gpuaimd.errors import InputError
from gpuaimd.settings.reading import Table
from gpuaimd.settings.schema import Dynamics
from gpuaimd.settings.units import DALTON, FEMTOSECOND
from gpuaimd.simulation.job import Job
from gpuaimd.species import needs

_DEFAULT_STEPS = 100
_SAFETY = 0.6  # of the stability limit
_HYDROGEN_STEP, _LONGEST_STEP = 0.25 * FEMTOSECOND, 1.5 * FEMTOSECOND  # the first is a thirtieth of H2's period


def resolve_timing(job: Job) -> Table:
    dynamics = job.settings.dynamics
    assert dynamics is not None
    (safe, limit, remedy), timestep, timing = _limits(job, dynamics), dynamics.timestep, {}
    if timestep is None:
        for_nuclei = min(_HYDROGEN_STEP * sqrt(job.structure.masses.min() / DALTON), _LONGEST_STEP)
        in_fs = _round_down(min(safe, for_nuclei) / FEMTOSECOND, 2)
        timestep, timing["timestep"] = in_fs * FEMTOSECOND, f"{in_fs:g} fs"
    elif timestep > limit:
        raise InputError(
            f"dynamics.timestep = {timestep / FEMTOSECOND:.4g} fs is beyond the stability limit, which is "
            f"{_round_down(limit / FEMTOSECOND, 3):g} fs ({_round_down(limit, 3):g} au) in this basis. Shorten it, set "
            f'it to "auto", or {remedy}.'
        )
    return timing | {"steps": count_steps(dynamics, timestep)}


def _limits(job: Job, dynamics: Dynamics) -> tuple[float, float, str]:
    """A safe step for the electrons, the longest one allowed, and what would lengthen that."""
    kinetic, potential = job.basis.kinetic_ceiling, max(map(needs.potential_ceiling, job.ions.species))
    if dynamics.method == "ehrenfest":
        limit = dynamics.mu * longest_stable_step(kinetic + potential)
        return _SAFETY * limit, limit, f"raise dynamics.mu from {dynamics.mu:g}"
    if dynamics.method == "car-parrinello":
        # Verlet needs omega dt < 2, where mass omega^2 = f (T + what the potentials add) at the shortest wave.
        kinetic = min(kinetic, dynamics.mass_cutoff or inf)
        stiffnesses = (kinetic + min(potential, kinetic) + 1, 1e-9 if dynamics.harmonic_reference else kinetic)
        safe, limit = (2 * sqrt(dynamics.electron_mass / job.filling.capacity / s) for s in stiffnesses)
        return _SAFETY * safe, limit, "raise dynamics.electron_mass, or set dynamics.mass_cutoff"
    return inf, inf, ""


def count_steps(dynamics: Dynamics, timestep: float | None) -> int:
    if dynamics.duration is not None and timestep is not None:
        return ceil(dynamics.duration / timestep - 1e-6)
    return _DEFAULT_STEPS if dynamics.steps is None else dynamics.steps


def _round_down(value: float, digits: int) -> float:
    places = digits - 1 - floor(log10(value))
    return round(floor(value * 10**places) / 10**places, places)
