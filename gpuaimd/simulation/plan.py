"""A plan: a job, where its electrons come from, and the hardware that will run it."""

import logging
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from ase import Atoms

from gpuaimd.basis.grid.build import best_domain_count
from gpuaimd.compute.backend import Backend
from gpuaimd.compute.ranks import Ranks
from gpuaimd.errors import InputError
from gpuaimd.settings.reading import Table, merged
from gpuaimd.settings.schema import Parallel, Settings
from gpuaimd.settings.structure import check_structure, read_atoms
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
    domains: int
    memory: Memory
    checkpoint: Path | None  # with the electrons to start from

    @property
    def state_groups(self) -> int:
        return self.ranks.size // self.domains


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
        layout = {} if same_ranks else {"parallel": {"domains": None, "state_groups": None}}
        return amend_job(job, merged(layout, changes), step), path

    job, checkpoint = ranks.on_root(load)
    return _plan(job, backend, ranks, checkpoint)


def _plan(job: Job, backend: Backend, ranks: Ranks, checkpoint: Path | None) -> Plan:
    domains = _domains(job.settings.parallel, ranks.size) or best_domain_count(
        job.grid, job.filling.states(), ranks.size
    )
    return Plan(job, backend, ranks, domains, estimate_memory(job, ranks.size // domains, domains), checkpoint)


def _domains(wanted: Parallel, ranks: int) -> int | None:
    if wanted.domains is None and wanted.state_groups is None:
        return None
    domains = wanted.domains or ranks // (wanted.state_groups or 1)
    if domains * (wanted.state_groups or ranks // domains) != ranks:
        raise InputError(
            f"parallel.state_groups times parallel.domains cannot make the {ranks} rank(s) that were started. "
            "Change them, or leave them out to have them chosen."
        )
    return domains


def _new_job(settings: Settings, atoms: Atoms | None, backend: Backend) -> tuple[Job, Path | None]:
    system = settings.system
    if system.start_from is not None:
        return _successor(settings, RunFolder(Path(system.start_from)), backend)
    if atoms is None and system.structure is None:
        raise InputError('The input names no structure. Add structure = "molecule.xyz" under [system].')
    origin = system.structure if atoms is None and system.structure else "The structure"
    structure = check_structure(read_atoms(Path(origin)) if atoms is None else atoms, origin, system.periodic)
    return prepare_job(settings, structure), None


def _successor(settings: Settings, parent: RunFolder, backend: Backend) -> tuple[Job, Path | None]:
    """A job that starts at another run's last nuclei, and with its electrons if they fit."""
    path = newest_whole_checkpoint(parent)
    with open_checkpoint(path, backend) as saved:
        old, was_moving = Job.restored(saved.part("job")), "engine/method" in saved
        last = {name: saved.value(f"engine/{name}") for name in ("positions", "velocities")}
    job = prepare_job(settings, replace(old.structure, **last))
    if _same_electrons(job, old) and (settings.dynamics is not None or not was_moving):
        log.info("Starting from the nuclei and the orbitals of %s.", parent.path)
        return replace(job, grid=old.grid), path
    log.info("Starting from the nuclei of %s, with a new ground state.", parent.path)
    return job, None


def _same_electrons(job: Job, old: Job) -> bool:
    pairs = zip(job.ions.species, old.ions.species, strict=True)
    return (
        (job.settings.basis, job.settings.system.xc, job.filling)
        == (old.settings.basis, old.settings.system.xc, old.filling)
    ) and all(np.array_equal(new.local, former.local) for new, former in pairs)
