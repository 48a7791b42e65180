"""A plan: a job, where its electrons come from, and the hardware that will run it."""

import logging
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from ase import Atoms

from gpuaimd.basis.planewaves.build import best_kpoint_groups
from gpuaimd.compute.backend import Backend
from gpuaimd.compute.parallel.ranks import Ranks
from gpuaimd.errors import InputError
from gpuaimd.settings.reading import Table, merged
from gpuaimd.settings.schema import Settings
from gpuaimd.settings.structures.electrons import stated_electrons
from gpuaimd.settings.structures.reading import read_atoms
from gpuaimd.settings.structures.structure import Structure, check_structure
from gpuaimd.settings.system import System
from gpuaimd.simulation.bases import best_domains
from gpuaimd.simulation.job import Job
from gpuaimd.simulation.memory import Memory, estimate_memory
from gpuaimd.simulation.prepare import amend_job, prepare_job
from gpuaimd.storage.checkpoint import newest_whole_checkpoint, open_checkpoint
from gpuaimd.storage.folder import RunFolder

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Plan:
    job: Job
    backend: Backend
    ranks: Ranks
    bead_groups: int
    kpoint_groups: int
    state_groups: int
    domains: int
    memory: Memory
    checkpoint: Path | None  # with the electrons to start from


def plan_new_run(settings: Settings, atoms: Atoms | None, backend: Backend, ranks: Ranks) -> Plan:
    """Only the root reads files and generates pseudopotentials."""
    job, checkpoint = ranks.on_root(lambda: _new_job(settings, atoms, backend))
    return _plan(job, backend, ranks, checkpoint)


def plan_resume(folder: RunFolder, changes: Table, backend: Backend, ranks: Ranks) -> Plan:
    def load() -> tuple[Job, Path]:
        path = newest_whole_checkpoint(folder)
        with open_checkpoint(path, backend) as saved:
            job, step = Job.restored(saved.part("job")), int(saved.value("engine/step"))
            same_ranks = saved.value("clocks/ranks") == ranks.size
        layout = (
            {}
            if same_ranks
            else {"parallel": dict.fromkeys(("domains", "state_groups", "kpoint_groups", "bead_groups"))}
        )
        return amend_job(job, merged(layout, changes), step), path

    job, checkpoint = ranks.on_root(load)
    return _plan(job, backend, ranks, checkpoint)


def _plan(job: Job, backend: Backend, ranks: Ranks, checkpoint: Path | None) -> Plan:
    groups = _bead_groups(job, ranks.size)
    layout = (groups, *_layout(job, ranks.size // groups))
    return Plan(job, backend, ranks, *layout, estimate_memory(job, *layout), checkpoint)


def _bead_groups(job: Job, ranks: int) -> int:
    """Beads hardly communicate, so they are shared out first."""
    wanted = job.settings.parallel
    inside = (wanted.domains or 1) * (wanted.state_groups or 1) * (wanted.kpoint_groups or 1)
    groups = wanted.bead_groups or best_kpoint_groups(job.beads, max(1, ranks // inside))
    if ranks % groups or groups > job.beads:
        raise InputError(
            f"{groups} bead groups cannot share {job.beads} bead(s) and {ranks} rank(s). Change the keys of "
            "[parallel], or leave them out to have them chosen."
        )
    return groups


def _layout(job: Job, ranks: int) -> tuple[int, int, int]:
    """The numbers of k-point groups, state groups and domains."""
    wanted, dynamics = job.settings.parallel, job.settings.dynamics
    left = max(1, ranks // ((wanted.domains or 1) * (wanted.state_groups or 1)))
    both = wanted.domains and wanted.state_groups
    kpoint_groups = wanted.kpoint_groups or (left if both else best_kpoint_groups(job.kpoint_count, left))
    team, only_propagates = max(1, ranks // kpoint_groups), dynamics is not None and dynamics.method == "ehrenfest"
    if wanted.domains or wanted.state_groups:
        domains = wanted.domains or max(1, team // (wanted.state_groups or 1))
    else:
        domains = best_domains(job.basis, job.occupation_rule.states(), team, only_propagates=only_propagates)
    state_groups = wanted.state_groups or team // domains
    if kpoint_groups * state_groups * domains != ranks or kpoint_groups > job.kpoint_count:
        raise InputError(
            f"The groups and domains of [parallel] cannot make the {ranks} rank(s) that were started, with "
            f"{job.kpoint_count} k-point(s). Change them, or leave them out to have them chosen."
        )
    return kpoint_groups, state_groups, domains


def _new_job(settings: Settings, atoms: Atoms | None, backend: Backend) -> tuple[Job, Path | None]:
    system = settings.system
    reads_file = atoms is None and system.start_from is None
    for key in ("format", "elements"):
        if getattr(system, key) is not None and not reads_file:
            giver = "system.start_from gives" if system.start_from else "Python gives"
            raise InputError(f"system.{key} is for a structure file, but {giver} the atoms. Leave the key out.")
    if system.start_from is not None:
        return _successor(settings, RunFolder(Path(system.start_from)), backend)
    origin = "The structure"
    if atoms is None:
        if system.structure is None:
            raise InputError('The input names no structure. Add structure = "molecule.xyz" under [system].')
        origin = system.structure
        atoms = read_atoms(Path(origin), system.format, system.elements)
    elif system.structure is not None:
        log.warning("[system] ignores structure: Python gives the atoms.")
    structure = check_structure(atoms, origin, system.periodic, system.cell_vectors())
    return _job_with(stated_electrons(settings, atoms, origin), settings, structure), None


def _job_with(stated: dict[str, int], settings: Settings, structure: Structure) -> Job:
    """The job with the charge and the spin that its structure states."""
    system = settings.system.model_copy(update={"charge": settings.system.charge} | stated)
    structure = replace(structure, charge=stated.get("charge"), unpaired_electrons=stated.get("unpaired_electrons"))
    return prepare_job(settings.model_copy(update={"system": system}), structure)


def _in_new_cell(system: System, structure: Structure, origin: str) -> Structure | None:
    """The structure under `system.periodic` and `system.cell`, or None if these keys change nothing."""
    cell = system.cell_vectors()
    periodic = structure.periodic | (cell is not None) if system.periodic is None else system.periodic
    if np.all(periodic == structure.periodic) and (cell is None or np.allclose(cell, structure.cell, 0, 1e-10)):
        return None
    placed = check_structure(structure.as_atoms(), origin, system.periodic, cell)
    return replace(structure, positions=placed.positions, cell=placed.cell, periodic=placed.periodic)


def _inherited_electrons(settings: Settings, old: Job, origin: str) -> dict[str, int]:
    """What the old run's structure stated is a default again. The keys of its input are not."""
    atoms = old.structure.as_atoms()
    for key in ("charge", "unpaired_electrons"):
        if (value := getattr(old.structure, key)) is not None:
            atoms.info[key] = int(value)
    charge = old.settings.system.charge
    if charge and "charge" not in atoms.info and "charge" not in settings.system.model_fields_set:
        log.warning("%s had system.charge = %d. This input has no such key, so its system is neutral.", origin, charge)
    return stated_electrons(settings, atoms, origin)


def _successor(settings: Settings, parent: RunFolder, backend: Backend) -> tuple[Job, Path | None]:
    """A job that starts at another run's last nuclei, and with its electrons if they fit."""
    path = newest_whole_checkpoint(parent)
    with open_checkpoint(path, backend) as saved:
        old, was_moving = Job.restored(saved.part("job")), "engine/method" in saved
        last = {name: saved.value(f"engine/{name}") for name in ("positions", "velocities")}
        last |= {"cell": old.basis.cell.as_written(saved.value("engine/cell"))} if "engine/cell" in saved else {}
    origin = str(parent.path)
    structure = replace(old.structure, **last)
    in_new_cell = _in_new_cell(settings.system, structure, origin)
    job = _job_with(_inherited_electrons(settings, old, origin), settings, in_new_cell or structure)
    is_in_place = np.abs(job.structure.positions - last["positions"]).max() < 1e-6  # constraints may have moved it
    may_inherit = not (in_new_cell or settings.projectile or "cell" in last or old.settings.path_integral) and (
        is_in_place or not was_moving
    )
    if may_inherit and _same_electrons(job, old) and (not was_moving or _goes_on_moving(job, old)):
        log.info("Starting from the nuclei and the orbitals of %s.", parent.path)
        return replace(job, basis=old.basis), path
    log.info("Starting from the nuclei of %s, with a new ground state.", parent.path)
    return job, None


def _goes_on_moving(job: Job, old: Job) -> bool:
    new, former = (j.settings.dynamics and j.settings.dynamics.method for j in (job, old))
    return new == former and not (job.open_keys or job.settings.relax or job.settings.sudden_occupations)


def _same_electrons(job: Job, old: Job) -> bool:
    new, former = (
        (j.settings.basis, j.settings.system.xc, j.settings.scf.solver, j.is_singlet, j.occupation_rule, j.kpoint_count)
        for j in (job, old)
    )
    pairs = zip(job.ions.species, old.ions.species, strict=True)
    return new == former and all(np.array_equal(a.local, b.local) for a, b in pairs)
