"""A job in a checkpoint, from which a run resumes without any of its input files."""

import tomllib
from dataclasses import asdict

from gpuaimd.compute.shard import Saved, State
from gpuaimd.settings.reading import validate
from gpuaimd.settings.structures.structure import Structure
from gpuaimd.simulation.builders.bases.builder import stored_fields
from gpuaimd.simulation.builders.choice import basis_builder
from gpuaimd.simulation.job import Job
from gpuaimd.species.pseudopotential import Augmentation, Pseudopotential, Radial

_RADIAL_LISTS = ("projectors", "orbitals")


def job_state(job: Job) -> State:
    """Return the resolved input, the starting structure, the basis and the pseudopotentials."""
    return {
        "input": job.input_text(),
        "structure": asdict(job.structure) | {"symbols": " ".join(job.structure.symbols)},
        **job.basis.state(),
        "pseudopotentials": {name: _pseudo_state(pseudo) for name, pseudo in job.pseudopotentials.items()},
    }


def restored_job(saved: Saved) -> Job:
    """Take back what `job_state` gave."""
    settings = validate(tomllib.loads(saved.value("input")), "the checkpoint's input")
    structure = stored_fields(Structure, saved.part("structure"))
    symbols = tuple(structure.pop("symbols").split())
    species = {name: _restored_pseudo(saved.part(f"pseudopotentials/{name}")) for name in sorted(set(symbols))}
    return Job(settings, Structure(symbols, **structure), species, basis_builder(settings.basis.kind).restored(saved))


def _pseudo_state(pseudo: Pseudopotential) -> State:
    state = asdict(pseudo)
    return state | {name: dict(enumerate(state[name])) for name in _RADIAL_LISTS}


def _restored_pseudo(saved: Saved) -> Pseudopotential:
    values = stored_fields(Pseudopotential, saved, *_RADIAL_LISTS, "augmentation")
    if "augmentation" in saved:
        values["augmentation"] = Augmentation(**stored_fields(Augmentation, saved.part("augmentation")))
    for name in _RADIAL_LISTS:
        radials: list[Radial] = []
        while f"{name}/{len(radials)}" in saved:
            radials.append(Radial(**stored_fields(Radial, saved.part(f"{name}/{len(radials)}"))))
        values[name] = tuple(radials)
    return Pseudopotential(**values)
