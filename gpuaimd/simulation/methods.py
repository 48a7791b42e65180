"""From the input's words to a ground-state solver and a method of dynamics."""

import numpy as np

from gpuaimd.dynamics.born_oppenheimer import BornOppenheimer
from gpuaimd.dynamics.car_parrinello import CarParrinello
from gpuaimd.dynamics.ehrenfest import Ehrenfest
from gpuaimd.dynamics.fictitious import Inertia
from gpuaimd.dynamics.method import Method
from gpuaimd.dynamics.nuclei import Nuclei
from gpuaimd.electrons.ground_state import Convergence, GroundState, empty_electrons
from gpuaimd.electrons.minimisation import ConjugateGradients, Diis
from gpuaimd.electrons.mixing import MixingSolver, block_sizes
from gpuaimd.hamiltonian.electrons import Electrons
from gpuaimd.hamiltonian.hamiltonian import Hamiltonian
from gpuaimd.simulation.job import Job

_SOLVERS: dict[str, type[GroundState]] = {"mixing": MixingSolver, "cg": ConjugateGradients, "diis": Diis}
_GAP_FOR_MINIMISATION = 0.01  # Ha


def new_solver(job: Job, hamiltonian: Hamiltonian, electrons: Electrons | None = None) -> GroundState:
    """Left to choose, it minimises directly if given electrons whose states are all full, and otherwise mixes."""
    scf = job.settings.scf
    name = scf.solver if scf.solver != "auto" else "mixing"
    if electrons is None:
        electrons = empty_electrons(hamiltonian, block_sizes(job.filling) if name == "mixing" else job.filling.states())
    elif scf.solver == "auto" and all(np.all(c.occupations == job.filling.capacity) for c in electrons.channels):
        name = "diis"
    return _SOLVERS[name](
        hamiltonian, electrons, job.filling, Convergence(scf.tolerance, scf.max_iterations, scf.mixing)
    )


def starting_electrons(job: Job, ground_state: GroundState) -> Electrons:
    """The ground state's electrons, in the form that the job's method works with."""
    assert job.settings.dynamics is not None
    method, solver = job.settings.dynamics.method, job.settings.scf.solver
    has_gap = not job.filling.temperature and ground_state.gap() > _GAP_FOR_MINIMISATION
    if method == "born-oppenheimer" and (solver != "auto" or not has_gap):
        return ground_state.electrons
    return ground_state.electrons.occupied(make_complex=method == "ehrenfest")


def new_method(job: Job, hamiltonian: Hamiltonian, electrons: Electrons, nuclei: Nuclei) -> Method:
    dynamics = job.settings.dynamics
    assert dynamics is not None and dynamics.timestep is not None
    if dynamics.method == "born-oppenheimer":
        return BornOppenheimer(new_solver(job, hamiltonian, electrons), nuclei, dynamics.timestep)
    if dynamics.method == "car-parrinello":
        return CarParrinello(
            hamiltonian, electrons, nuclei, timestep=dynamics.timestep,
            inertia=Inertia(dynamics.electron_mass, dynamics.mass_cutoff, dynamics.harmonic_reference),
            damping=dynamics.electron_damping, annealing=dynamics.annealing,
        )  # fmt: skip
    return Ehrenfest(
        hamiltonian, electrons, job.filling, nuclei, timestep=dynamics.timestep, mu=dynamics.mu,
        self_consistent=dynamics.propagator == "etrs",
    )  # fmt: skip
