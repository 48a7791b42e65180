"""From an input with kind = "gaussian" to its job."""

import logging

import numpy as np
from ase.data import atomic_numbers

from gpuaimd.basis.gaussian.build import Gaussians
from gpuaimd.basis.gaussian.frame import dependence
from gpuaimd.basis.gaussian.integrals import Integrals, find_shells
from gpuaimd.errors import InputError
from gpuaimd.functionals.functional import find_functional
from gpuaimd.settings.schema import Dynamics, Settings
from gpuaimd.settings.structures.structure import Structure
from gpuaimd.simulation.job import Job
from gpuaimd.species.pseudopotential import Pseudopotential

log = logging.getLogger(__name__)


def _nucleus(element: str) -> Pseudopotential:
    """Only its charge counts."""
    r, charge = np.array([1.0, 2.0]), float(atomic_numbers[element])
    return Pseudopotential(element, charge, "", r, np.ones(2), -charge / r, (), (), None)


def gaussian_job(settings: Settings, structure: Structure) -> Job:
    _check_offer(settings, structure)
    find_functional(settings.system.xc)
    basis, shells = settings.basis, find_shells(settings.basis.name, structure.symbols)
    if fault := dependence(integrals := Integrals.of(structure.symbols, structure.positions, shells)):
        raise InputError(fault)
    if settings.system.pseudopotentials != "tm":
        log.warning("system.pseudopotentials is ignored: Gaussians keep all electrons.")
    gaussians = Gaussians(basis.name, shells, len(integrals.atoms), basis.frame, structure.positions)
    job = Job(settings, structure, {name: _nucleus(name) for name in set(structure.symbols)}, gaussians)
    filling = job.filling
    if max(max(filling.filled_states()) + bool(filling.temperature), filling.wanted_states or 0) > gaussians.size:
        raise InputError(f"{basis.name} has only {gaussians.size} functions here. Use a larger set, or fewer states.")
    system = {"unpaired_electrons": round(filling.electrons[0] - filling.electrons[-1])}
    system |= {"states": gaussians.size} if filling.temperature and not filling.wanted_states else {}
    return job.with_settings(system=system, scf={"solver": "mixing"})


def _check_offer(settings: Settings, structure: Structure) -> None:
    dynamics, on_grid = settings.dynamics or Dynamics(), 'basis.kind = "grid"'
    for is_asked, what, nearest in (
        (structure.periodic.any(), "a periodic cell", "system.periodic = false, or plane waves"),
        (dynamics.method == "car-parrinello", "Car-Parrinello dynamics", 'method = "time-reversible"'),
        (dynamics.method == "ehrenfest" and dynamics.propagator != "auto", "a choice of propagator", '"auto"'),
        (settings.scf.solver in ("cg", "diis"), "direct minimisation", 'scf.solver = "auto"'),
        (settings.scf.kerker or dynamics.kerker, "Kerker's preconditioner", "to leave kerker out"),
        (dynamics.start == "co-moving" and dynamics.occupations, "co-moving new occupations", "system.occupations"),
        (settings.projectile, "[projectile]", 'velocities in the structure, with dynamics.start = "co-moving"'),
        (settings.absorber, "an absorber", on_grid),
        (settings.output.cubes, "cube files", on_grid),
    ):  # fmt: skip
        if is_asked:
            raise InputError(f"Gaussians do not go with {what}. The nearest on offer is {nearest}.")
