"""From settings and a structure to a job: the defaults, and the checks that need the whole picture."""

import logging
from dataclasses import replace

import numpy as np

from gpuaimd.basis.gaussian.build import Gaussians
from gpuaimd.electrons.mixing import block_sizes
from gpuaimd.electrons.occupations import Filling
from gpuaimd.errors import InputError
from gpuaimd.functionals.functional import find_functional
from gpuaimd.settings.reading import Table, changed, merged, validate
from gpuaimd.settings.schema import GAUSSIAN_KEYS, Dynamics, Settings
from gpuaimd.settings.structures.structure import Structure
from gpuaimd.simulation.bases import basis_defaults, discretise
from gpuaimd.simulation.chains import chain_job
from gpuaimd.simulation.collision import launched, parts_of
from gpuaimd.simulation.cubes import wanted_cubes
from gpuaimd.simulation.ensembles import with_ensemble
from gpuaimd.simulation.gaussians import gaussian_job
from gpuaimd.simulation.job import Job, count_electrons
from gpuaimd.simulation.offers import check_electrons
from gpuaimd.simulation.timing import count_steps, with_timing
from gpuaimd.species.ions import Ions
from gpuaimd.species.library import find_pseudopotentials

log = logging.getLogger(__name__)

_METAL_SCREENING = "0.8 /bohr"  # about the Thomas-Fermi wave number of a simple metal
_ATOM_VOLUME = 300.0  # cubic bohr that an atom's hot electrons fill in a crystal; a third of it in a molecule
_CORE = 3.0  # bohr around an atom that must stay free of the absorber

_JOBS = {"chain": chain_job, "gaussian": gaussian_job}
# Settings that do not change the trajectory.
_FREE_ON_RESUME = (
    "dynamics.steps",
    "dynamics.duration",
    "scf.max_iterations",
    "scf.mixing",
    "relax.max_steps",
    "output.",
    "parallel.",
)


def prepare_job(settings: Settings, structure: Structure) -> Job:
    for name, section in (("basis", settings.basis), ("dynamics", settings.dynamics)):
        if section is not None and (unused := ", ".join(section.unused_keys())):
            log.warning("[%s] ignores %s: not for %s.", name, unused, getattr(section, section.chooser))
    if settings.projectile:
        settings, structure = launched(settings, structure)
    settings, structure = with_ensemble(settings, structure)
    job = _JOBS.get(settings.basis.kind, _job_of_atoms)(settings, structure)
    _check_basis(job)
    _check_light(job)
    _check_collision(job)
    check_electrons(job)
    wanted_cubes(job)
    return job if settings.dynamics is None or job.open_keys else with_timing(job, job.nuclei())


def _check_basis(job: Job) -> None:
    dynamics, kind = job.settings.dynamics, job.settings.basis.kind
    if kind == "gaussian":
        return
    if (1 if kind == "chain" else 3) * max(block_sizes(job.filling)) >= 2 * job.basis.size:
        raise InputError(
            f"A basis of {job.basis.size} functions is too small for {max(job.filling.states())} states. Lower "
            "basis.spacing or raise basis.cutoff, or ask for fewer states."
        )
    if dynamics and (unused := ", ".join(key for key in GAUSSIAN_KEYS if getattr(dynamics, key) is not None)):
        log.warning("[dynamics] ignores %s: only for Gaussians.", unused)


def _job_of_atoms(settings: Settings, structure: Structure) -> Job:
    system = settings.system
    functional = find_functional(system.xc)
    pseudos = find_pseudopotentials(structure.symbols, system.pseudopotentials, functional)
    is_paw = Ions(structure.symbols, pseudos).is_paw
    is_real = not (is_paw or functional.exact_exchange) and max(settings.basis.given().get("kpoints", [1])) == 1
    if is_paw:
        settings = _for_paw(settings, structure)
    if settings.dynamics and settings.dynamics.method == "ehrenfest" and settings.dynamics.propagator == "auto":
        for_paw = "crank-nicolson" if settings.projectile else "chebyshev"  # a collision changes the spectrum's bounds
        plain = "splitting" if is_real else "chebyshev" if functional.exact_exchange else "aetrs"
        settings = changed(settings, dynamics={"propagator": for_paw if is_paw else plain})
    elif settings.dynamics and settings.dynamics.given().get("propagator") == "splitting" and not is_real:
        raise InputError(
            'dynamics.propagator = "splitting" needs a real H: no PAW, k-points or exact exchange. Use "auto".'
        )
    filling = count_electrons(settings, Ions(structure.symbols, pseudos), bool(structure.periodic.any()))
    settings = changed(
        settings, system=_system_defaults(filling, structure), basis=basis_defaults(settings, structure, pseudos)
    )
    if not structure.periodic.any() and (settings.scf.kerker or (settings.dynamics and settings.dynamics.kerker)):
        raise InputError("Kerker's preconditioner is for periodic cells. Leave the key kerker out.")
    if settings.scf.kerker is None and system.electronic_temperature and structure.periodic.any():
        settings = changed(settings, scf={"kerker": _METAL_SCREENING})
    return Job(settings, structure, pseudos, discretise(settings, structure))


def _system_defaults(filling: Filling, structure: Structure) -> Table:
    defaults = {"unpaired_electrons": round(filling.electrons[0] - filling.electrons[-1])}
    if filling.temperature and filling.wanted_states is None:
        cell, most = abs(np.linalg.det(structure.cell)), _ATOM_VOLUME * len(structure.symbols)
        defaults["states"] = max(
            *filling.states(), filling.states_in_gas(min(cell, most) if structure.periodic.all() else most / 3)
        )
    return defaults


def _for_paw(settings: Settings, structure: Structure) -> Settings:
    dynamics, is_periodic = settings.dynamics or Dynamics(), bool(structure.periodic.any())
    for is_asked, what, nearest in (
        (settings.basis.kind != "grid", "plane waves", 'basis.kind = "grid"'),
        (dynamics.method == "car-parrinello", "Car-Parrinello dynamics", 'method = "time-reversible"'),
        (dynamics.method == "ehrenfest" and dynamics.propagator.endswith("etrs"), "AETRS and ETRS", '"crank-nicolson"'),
        (settings.is_driven, "kicks, pulses and the absorber", 'pseudopotentials = "tm"'),
        (is_periodic and settings.output.dipole_every, "the Berry-phase dipole", 'pseudopotentials = "tm"'),
    ):
        if is_asked:
            raise InputError(f"PAW does not go with {what}. The nearest on offer is {nearest}.")
    return changed(settings, output={"dipole_every": 0}) if is_periodic else settings


def amend_job(job: Job, changes: Table, step: int) -> Job:
    """The job with the changes that a resume may make."""
    before, after = job.settings, validate(merged(job.settings.as_table(), changes), "--set")
    for section, keys in changes.items():
        for key in keys:
            old, new = (getattr(part, key, part) for part in (getattr(before, section), getattr(after, section)))
            is_free = f"{section}.{key}".startswith(_FREE_ON_RESUME) and getattr(before, section) is not None
            if old != new and not is_free:
                raise InputError(
                    f"{section}.{key} cannot change on resume, since the run's two parts would not be one "
                    "trajectory. Start a new run from this one's last state, with system.start_from."
                )
    job = replace(job, settings=after)
    wanted_cubes(job)
    check_electrons(job)
    if after.dynamics is not None and not job.open_keys:
        job = job.with_settings(dynamics={"steps": count_steps(after.dynamics, after.dynamics.timestep)})
    if job.steps < step:
        raise InputError(f"The run is already at step {step}. Steps count from its start, so give {step} or more.")
    return job


def _check_light(job: Job) -> None:
    settings, structure = job.settings, job.structure
    if settings.is_driven and structure.periodic.any():
        raise InputError(
            "[kick], [pulse] and [absorber] need an isolated system. If this is a molecule in a box, set "
            "system.periodic = false."
        )
    if settings.absorber is None or isinstance(job.basis, Gaussians):
        return
    if settings.absorber.width > (room := job.basis.vacuum(structure.positions)) - _CORE:
        raise InputError(
            f"absorber.width = {settings.absorber.width:.3g} bohr would eat the bound electrons: the edge is only "
            f"{room:.3g} bohr from an atom. Leave {_CORE:g} bohr or more: raise basis.radius, or give a larger cell."
        )


def _check_collision(job: Job) -> None:
    if job.settings.projectile:
        parts_of(job)
    for correction in job.settings.pair_correction or ():
        if absent := set(correction.elements) - set(job.structure.symbols):
            raise InputError(
                f"pair_correction.elements has {min(absent)}, which the structure has not. Mend or drop it."
            )
