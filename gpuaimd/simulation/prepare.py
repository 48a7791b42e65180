"""From settings and a structure to a job: the defaults, and the checks that need the whole picture."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from math import ceil, floor, log10, pi
from typing import Any

import numpy as np

from gpuaimd.basis.grid.grid import Grid, box_shape, build_grid
from gpuaimd.compute.machine import free_host_memory
from gpuaimd.electrons.ground_state import block_sizes
from gpuaimd.electrons.propagator import longest_stable_step
from gpuaimd.errors import InputError
from gpuaimd.functionals.functional import find_functional
from gpuaimd.settings.reading import Table, merged, validate
from gpuaimd.settings.schema import Dynamics, Settings
from gpuaimd.settings.structure import Structure
from gpuaimd.settings.units import FEMTOSECOND
from gpuaimd.simulation.job import Job, count_electrons
from gpuaimd.simulation.memory import box_memory, describe_bytes
from gpuaimd.species import needs
from gpuaimd.species.ions import Ions
from gpuaimd.species.library import find_pseudopotentials
from gpuaimd.species.pseudopotential import Pseudopotential

log = logging.getLogger(__name__)

_DEFAULT_STEPS = 100
_STEP_SAFETY = 0.6  # of the stability limit
_LONGEST_DEFAULT_STEP = 0.25 * FEMTOSECOND  # a thirtieth of the period of H2
# Settings that do not change the trajectory.
_FREE_ON_RESUME = (
    "dynamics.steps",
    "dynamics.duration",
    "scf.max_iterations",
    "scf.mixing",
    "output.",
    "parallel.",
)


def prepare_job(settings: Settings, structure: Structure) -> Job:
    system = settings.system
    pseudos = find_pseudopotentials(structure.symbols, system.pseudopotentials, find_functional(system.xc))
    electrons = count_electrons(system, Ions(structure.symbols, pseudos)).electrons
    unpaired = round(electrons[0] - electrons[-1])
    settings = _with(settings, system={"unpaired_electrons": unpaired}, basis=_default_grid(settings, pseudos))
    job = Job(settings, structure, pseudos, _grid(settings, structure))
    if 4 * max(block_sizes(job.filling)) > job.grid.points:
        raise InputError(
            f"A grid of {job.grid.points} points is too small for {max(job.filling.states())} states. Lower "
            "basis.spacing, raise basis.radius, or ask for fewer states."
        )
    return job if settings.dynamics is None else replace(job, settings=_with(settings, dynamics=_timing(job)))


def amend_job(job: Job, changes: Table, step: int) -> Job:
    """The job with the changes that a resume may make."""
    before, after = job.settings, validate(merged(job.settings.as_table(), changes), "--set")
    for section, keys in changes.items():
        for key in keys:
            old, new = (getattr(getattr(settings, section), key, None) for settings in (before, after))
            is_free = f"{section}.{key}".startswith(_FREE_ON_RESUME) and getattr(before, section) is not None
            if old != new and not is_free:
                raise InputError(
                    f"{section}.{key} cannot change on resume, since the run's two parts would not be one "
                    "trajectory. Start a new run from this one's last state, with system.start_from."
                )
    job = replace(job, settings=after)
    if after.dynamics is not None:
        job = replace(job, settings=_with(after, dynamics={"steps": _steps(after.dynamics, after.dynamics.timestep)}))
    if job.steps < step:
        raise InputError(f"The run is already at step {step}. Steps count from its start, so give {step} or more.")
    return job


def _with(settings: Settings, **changes: Any) -> Settings:
    return validate(merged(settings.as_table(), changes), "defaults")


def _default_grid(settings: Settings, pseudos: Mapping[str, Pseudopotential]) -> Table:
    # Finite differences are accurate up to about 0.7 of the Nyquist wave number.
    fine_enough, hardest = min((0.72 * pi / needs.resolving_wave_number(p), name) for name, p in pseudos.items())
    defaults = {}
    if settings.basis.spacing is None:
        defaults["spacing"] = f"{np.clip(fine_enough, 0.1, 0.45):.2f} bohr"
    elif settings.basis.spacing > 1.15 * fine_enough:
        log.warning(
            "The grid is coarse for %s, so the forces will ripple as atoms cross it. For accurate work set "
            'basis.spacing to "%.2f bohr" or less.', hardest, fine_enough,
        )  # fmt: skip
    if settings.basis.radius is None:
        radius = max(7.0, *map(needs.enclosing_radius, pseudos.values())) + 0.5 + 3 * (settings.system.charge < 0)
        defaults["radius"] = f"{radius:.1f} bohr"
    return defaults


def _grid(settings: Settings, structure: Structure) -> Grid:
    spacing, radius = settings.basis.spacing, settings.basis.radius
    assert spacing is not None and radius is not None
    if spacing > 1.5 or radius < max(2.0, 3 * spacing):
        raise InputError(
            f"A spacing of {spacing:.3g} bohr with a radius of {radius:.3g} bohr cannot hold an atom. Usual values "
            'are basis.spacing = "0.35 bohr" and basis.radius = "7.6 bohr".'
        )
    shape = box_shape(structure.positions, spacing, radius)
    if (needed := box_memory(shape)) > (free := free_host_memory()):
        raise InputError(
            f"The grid's box has {shape.prod():.2g} points and needs {describe_bytes(needed)} of memory or more, where "
            f"{describe_bytes(free)} is free. Raise basis.spacing, lower basis.radius, or look for a stray atom."
        )
    return build_grid(structure.positions, spacing, radius, box=settings.basis.shape == "box")


def _timing(job: Job) -> Table:
    dynamics = job.settings.dynamics
    assert dynamics is not None
    bound = job.grid.kinetic_ceiling + max(map(needs.potential_ceiling, job.ions.species))
    limit, timestep, timing = dynamics.mu * longest_stable_step(bound), dynamics.timestep, {}
    if timestep is None:
        in_fs = _round_down(min(_STEP_SAFETY * limit, _LONGEST_DEFAULT_STEP) / FEMTOSECOND, 2)
        timestep, timing["timestep"] = in_fs * FEMTOSECOND, f"{in_fs:g} fs"
    elif timestep > limit:
        raise InputError(
            f"dynamics.timestep = {timestep / FEMTOSECOND:.4g} fs is beyond the stability limit, which is "
            f"{_round_down(limit / FEMTOSECOND, 3):g} fs ({_round_down(limit, 3):g} au) at mu = {dynamics.mu:g} on "
            'this grid. Shorten it, set it to "auto", or raise dynamics.mu.'
        )
    return timing | {"steps": _steps(dynamics, timestep)}


def _steps(dynamics: Dynamics, timestep: float | None) -> int:
    if dynamics.duration is not None and timestep is not None:
        return ceil(dynamics.duration / timestep - 1e-6)
    return _DEFAULT_STEPS if dynamics.steps is None else dynamics.steps


def _round_down(value: float, digits: int) -> float:
    places = digits - 1 - floor(log10(value))
    return round(floor(value * 10**places) / 10**places, places)
