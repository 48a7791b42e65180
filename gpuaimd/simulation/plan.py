"""A plan: a job, where its electrons come from, and the hardware that will run it."""

from dataclasses import asdict, dataclass
from pathlib import Path

from ase import Atoms

from gpuaimd.basis.planewaves.build import best_kpoint_groups
from gpuaimd.compute.backend import Backend
from gpuaimd.compute.parallel.ranks import Ranks
from gpuaimd.errors import InputError
from gpuaimd.settings.reading import Table, merged
from gpuaimd.settings.schema import Settings
from gpuaimd.simulation.builders.choice import method_builder
from gpuaimd.simulation.job import Job
from gpuaimd.simulation.setup.memory import Layout, Memory
from gpuaimd.simulation.setup.prepare import amend_job
from gpuaimd.simulation.setup.sources import new_job
from gpuaimd.simulation.stored_job import restored_job
from gpuaimd.storage.checkpoint import newest_whole_checkpoint, open_checkpoint
from gpuaimd.storage.folder import RunFolder


@dataclass(frozen=True)
class Plan:
    """A job on a back end and a mesh of ranks. Nothing large has been allocated yet."""

    job: Job
    backend: Backend
    ranks: Ranks
    layout: Layout
    memory: Memory
    checkpoint: Path | None  # with the electrons to start from


def plan_new_run(settings: Settings, atoms: Atoms | None, backend: Backend, ranks: Ranks) -> Plan:
    """Plan a run of these atoms, or else of those that the settings name. Only the root reads files."""
    job, checkpoint = ranks.on_root(lambda: new_job(settings, atoms, backend))
    return _plan(job, backend, ranks, checkpoint)


def plan_resume(folder: RunFolder, changes: Table, backend: Backend, ranks: Ranks) -> Plan:
    """Plan to continue a folder's run with some changed keys. On another number of ranks the layout is chosen anew."""

    def load() -> tuple[Job, Path]:
        path = newest_whole_checkpoint(folder)
        with open_checkpoint(path, backend) as saved:
            job = restored_job(saved.part("job"))
            step = int(saved.value("engine/step"))
            has_same_ranks = saved.value("clocks/ranks") == ranks.size
        layout = {} if has_same_ranks else {"parallel": dict.fromkeys(asdict(Layout()))}
        return amend_job(job, merged(layout, changes), step), path

    job, checkpoint = ranks.on_root(load)
    return _plan(job, backend, ranks, checkpoint)


def estimate_memory(job: Job, layout: Layout) -> Memory:
    """Estimate the bytes that a job needs on one rank of this layout."""
    dynamics = job.settings.dynamics
    return job.basis.memory(job, layout, method_builder(dynamics).orbital_copies if dynamics else 0)


def _plan(job: Job, backend: Backend, ranks: Ranks, checkpoint: Path | None) -> Plan:
    layout = _layout(job, ranks.size)
    return Plan(job, backend, ranks, layout, estimate_memory(job, layout), checkpoint)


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


def _layout(job: Job, all_ranks: int) -> Layout:
    """The layout that [parallel] asks for, with what it leaves out chosen: beads, then k-points, then the rest."""
    wanted = job.settings.parallel
    kpoints = job.basis.kpoint_count
    bead_groups = _bead_groups(job, all_ranks)
    ranks = all_ranks // bead_groups
    left = max(1, ranks // ((wanted.domains or 1) * (wanted.state_groups or 1)))
    if wanted.domains and wanted.state_groups:
        kpoint_groups = wanted.kpoint_groups or left
    else:
        kpoint_groups = wanted.kpoint_groups or best_kpoint_groups(kpoints, left)
    team = max(1, ranks // kpoint_groups)
    if wanted.domains or wanted.state_groups:
        domains = wanted.domains or max(1, team // (wanted.state_groups or 1))
    else:
        domains = job.basis.best_domains(job, team)
    layout = Layout(bead_groups, kpoint_groups, wanted.state_groups or team // domains, domains)
    if layout.ranks_per_bead != ranks or kpoint_groups > kpoints:
        raise InputError(
            f"The groups and domains of [parallel] cannot make the {ranks} rank(s) that were started, with "
            f"{kpoints} k-point(s). Change them, or leave them out to have them chosen."
        )
    return layout
