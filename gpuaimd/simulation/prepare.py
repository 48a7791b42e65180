"""From settings and a structure to a job: the defaults, and the checks that need the whole picture."""

from dataclasses import replace
from functools import partial

import numpy as np

from gpuaimd.basis.gaussian.build import Gaussians
from gpuaimd.electrons.occupations import OccupationRule
from gpuaimd.electrons.scf.mixing import block_sizes
from gpuaimd.errors import InputError
from gpuaimd.functionals.functional import find_functional
from gpuaimd.settings.reading import Table, changed, merged, validate
from gpuaimd.settings.schema import Settings
from gpuaimd.settings.structures.structure import Structure
from gpuaimd.simulation.bases import basis_defaults, discretise
from gpuaimd.simulation.chains import chain_job
from gpuaimd.simulation.collision import launched, parts_of
from gpuaimd.simulation.cubes import wanted_cubes
from gpuaimd.simulation.ensembles import with_ensemble
from gpuaimd.simulation.gaussians import gaussian_job
from gpuaimd.simulation.job import Job, count_electrons
from gpuaimd.simulation.limits import check_size
from gpuaimd.simulation.setup.compatibility import check_compatibility, provides
from gpuaimd.simulation.setup.features import Capability, Request
from gpuaimd.simulation.setup.idle_keys import warn_of_idle_changes, warn_of_idle_keys
from gpuaimd.simulation.timing import count_steps, with_timing
from gpuaimd.species.ions import Ions
from gpuaimd.species.library import find_pseudopotentials
from gpuaimd.species.pseudopotential import Pseudopotential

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
    """Check a run's settings against its structure, and fill in every default that needs no ground state."""
    pseudos = _pseudopotentials(settings, structure)
    request = _request(settings, structure, pseudos)
    check_compatibility(request)
    check_size(settings, structure)
    warn_of_idle_keys(request)
    if settings.projectile:
        settings, structure = launched(settings, structure)
    settings, structure = with_ensemble(settings, structure)
    job = _JOBS.get(settings.basis.kind, partial(_job_of_atoms, pseudos=pseudos))(settings, structure)
    _check_basis(job)
    _check_absorber(job)
    _check_collision(job)
    wanted_cubes(job)
    return job if settings.dynamics is None or job.open_keys else with_timing(job, job.nuclei())


def _pseudopotentials(settings: Settings, structure: Structure) -> dict[str, Pseudopotential]:
    """Those of the structure's elements, or none for a basis that has no use for them."""
    if not provides(settings, Capability.REAL_ATOMS):
        return {}
    functional = find_functional(settings.system.xc)
    functional.check_whole()
    if not provides(settings, Capability.REAL_SPACE_MESH):
        return {}
    return find_pseudopotentials(structure.symbols, settings.system.pseudopotentials, functional)


def _request(settings: Settings, structure: Structure, pseudos: dict[str, Pseudopotential]) -> Request:
    has_mesh = provides(settings, Capability.REAL_SPACE_MESH)
    return Request(
        settings,
        periodic_axes=int(structure.periodic.sum()),
        has_fixed_atoms=not structure.free.all(),
        is_paw=any(pseudo.augmentation for pseudo in pseudos.values()),
        has_compressed_exchange=has_mesh and bool(find_functional(settings.system.xc).exact_exchange),
    )


def _check_basis(job: Job) -> None:
    kind = job.settings.basis.kind
    if kind == "gaussian":
        return
    if (1 if kind == "chain" else 3) * max(block_sizes(job.occupation_rule)) >= 2 * job.basis.size:
        raise InputError(
            f"A basis of {job.basis.size} functions is too small for {max(job.occupation_rule.states())} states. Lower "
            "basis.spacing or raise basis.cutoff, or ask for fewer states."
        )


def _job_of_atoms(settings: Settings, structure: Structure, pseudos: dict[str, Pseudopotential]) -> Job:
    system = settings.system
    functional = find_functional(system.xc)
    is_paw = Ions(structure.symbols, pseudos).is_paw
    is_real = not (is_paw or functional.exact_exchange) and max(settings.basis.given().get("kpoints", [1])) == 1
    if is_paw and structure.periodic.any():
        settings = changed(settings, output={"dipole_every": 0})
    if settings.dynamics and settings.dynamics.method == "ehrenfest" and settings.dynamics.propagator == "auto":
        for_paw = "crank-nicolson" if settings.projectile else "chebyshev"  # a collision changes the spectrum's bounds
        plain = "splitting" if is_real else "chebyshev" if functional.exact_exchange else "aetrs"
        settings = changed(settings, dynamics={"propagator": for_paw if is_paw else plain})
    occupation_rule = count_electrons(settings, Ions(structure.symbols, pseudos), bool(structure.periodic.any()))
    settings = changed(
        settings,
        system=_system_defaults(occupation_rule, structure),
        basis=basis_defaults(settings, structure, pseudos),
    )
    if settings.scf.kerker is None and system.electronic_temperature and structure.periodic.any():
        settings = changed(settings, scf={"kerker": _METAL_SCREENING})
    return Job(settings, structure, pseudos, discretise(settings, structure))


def _system_defaults(occupation_rule: OccupationRule, structure: Structure) -> Table:
    defaults = {"unpaired_electrons": round(occupation_rule.electrons[0] - occupation_rule.electrons[-1])}
    if occupation_rule.temperature and occupation_rule.wanted_states is None:
        cell, most = abs(np.linalg.det(structure.cell)), _ATOM_VOLUME * len(structure.symbols)
        defaults["states"] = max(
            *occupation_rule.states(),
            occupation_rule.states_in_gas(min(cell, most) if structure.periodic.all() else most / 3),
        )
    return defaults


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
    stored = _request(before, job.structure, job.pseudopotentials)
    check_compatibility(replace(stored, settings=after), tolerated=stored)
    warn_of_idle_changes(replace(stored, settings=after), changes)
    job = replace(job, settings=after)
    wanted_cubes(job)
    if after.dynamics is not None and not job.open_keys:
        job = job.with_settings(dynamics={"steps": count_steps(after.dynamics, after.dynamics.timestep)})
    if job.steps < step:
        raise InputError(f"The run is already at step {step}. Steps count from its start, so give {step} or more.")
    return job


def _check_absorber(job: Job) -> None:
    settings, structure = job.settings, job.structure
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
    pairs = [sorted(correction.elements) for correction in job.settings.pair_correction or ()]
    for correction in job.settings.pair_correction or ():
        if pairs.count(sorted(correction.elements)) > 1:
            raise InputError(f"[[pair_correction]] has {'-'.join(correction.elements)} twice. Give one table for it.")
        if absent := set(correction.elements) - set(job.structure.symbols):
            raise InputError(
                f"pair_correction.elements has {min(absent)}, which the structure has not. Mend or drop it."
            )
