"""From an input with kind = "gaussian" to its job."""

import numpy as np
from ase.data import atomic_numbers

from gpuaimd.basis.gaussian.build import Gaussians
from gpuaimd.basis.gaussian.frame import dependence
from gpuaimd.basis.gaussian.integrals import Integrals, find_shells
from gpuaimd.errors import InputError
from gpuaimd.settings.schema import Settings
from gpuaimd.settings.structures.structure import Structure
from gpuaimd.simulation.job import Job
from gpuaimd.species.pseudopotential import Pseudopotential


def _nucleus(element: str) -> Pseudopotential:
    """Only its charge counts."""
    r, charge = np.array([1.0, 2.0]), float(atomic_numbers[element])
    return Pseudopotential(element, charge, "", r, np.ones(2), -charge / r, (), (), None)


def gaussian_job(settings: Settings, structure: Structure) -> Job:
    basis, shells = settings.basis, find_shells(settings.basis.name, structure.symbols)
    if fault := dependence(integrals := Integrals.of(structure.symbols, structure.positions, shells)):
        raise InputError(fault)
    gaussians = Gaussians(basis.name, shells, len(integrals.atoms), basis.frame, structure.positions)
    job = Job(settings, structure, {name: _nucleus(name) for name in set(structure.symbols)}, gaussians)
    occupation_rule = job.occupation_rule
    if (
        max(
            max(occupation_rule.filled_states()) + bool(occupation_rule.temperature), occupation_rule.wanted_states or 0
        )
        > gaussians.size
    ):
        raise InputError(f"{basis.name} has only {gaussians.size} functions here. Use a larger set, or fewer states.")
    system = {"unpaired_electrons": round(occupation_rule.electrons[0] - occupation_rule.electrons[-1])}
    system |= {"states": gaussians.size} if occupation_rule.temperature and not occupation_rule.wanted_states else {}
    return job.with_settings(system=system, scf={"solver": "mixing"})
