"""From settings and a structure to a job: the defaults, and the checks that need the whole picture."""

import logging
from dataclasses import replace
from typing import Any

from gpuaimd.electrons.mixing import block_sizes
from gpuaimd.errors import InputError
from gpuaimd.functionals.functional import find_functional
from gpuaimd.settings.reading import Table, merged, validate
from gpuaimd.settings.schema import Settings
from gpuaimd.settings.structure import Structure
from gpuaimd.simulation.bases import basis_defaults, discretise
from gpuaimd.simulation.job import Job, count_electrons
from gpuaimd.simulation.timing import count_steps, resolve_timing
from gpuaimd.species.ions import Ions
from gpuaimd.species.library import find_pseudopotentials

log = logging.getLogger(__name__)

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
    for name, section in (("basis", settings.basis), ("dynamics", settings.dynamics)):
        if section is not None and (unused := ", ".join(section.unused_keys())):
            log.warning("[%s] ignores %s: not for %s.", name, unused, getattr(section, section.chooser))
    pseudos = find_pseudopotentials(structure.symbols, system.pseudopotentials, find_functional(system.xc))
    electrons = count_electrons(system, Ions(structure.symbols, pseudos), bool(structure.periodic.any())).electrons
    unpaired = round(electrons[0] - electrons[-1])
    settings = _with(
        settings, system={"unpaired_electrons": unpaired}, basis=basis_defaults(settings, structure, pseudos)
    )
    job = Job(settings, structure, pseudos, discretise(settings, structure))
    if 3 * max(block_sizes(job.filling)) > 2 * job.basis.size:
        raise InputError(
            f"A basis of {job.basis.size} functions is too small for {max(job.filling.states())} states. Lower "
            "basis.spacing or raise basis.cutoff, or ask for fewer states."
        )
    return job if settings.dynamics is None else replace(job, settings=_with(settings, dynamics=resolve_timing(job)))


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
        job = replace(
            job, settings=_with(after, dynamics={"steps": count_steps(after.dynamics, after.dynamics.timestep)})
        )
    if job.steps < step:
        raise InputError(f"The run is already at step {step}. Steps count from its start, so give {step} or more.")
    return job


def _with(settings: Settings, **changes: Any) -> Settings:
    return validate(merged(settings.as_table(), changes), "defaults")
