"""The start of a run in the first excited singlet."""

from collections.abc import Generator

import numpy as np

from gpuaimd.arrays import Floats
from gpuaimd.electrons.singlet import Singlet
from gpuaimd.errors import NumericalError
from gpuaimd.hamiltonian.hamiltonian import Hamiltonian
from gpuaimd.simulation.hamiltonians import hamiltonian_in
from gpuaimd.simulation.job import Job
from gpuaimd.simulation.methods import new_solver


def first_singlet(job: Job, hamiltonian: Hamiltonian, positions: Floats) -> Generator[None, None, Singlet]:
    """A solver with one electron lifted from the ground state's highest orbital to the next. Yields for a stop."""
    (count,) = job.filling.states()
    closed = job.with_settings(system={"state": "ground", "states": count}, scf={"solver": "mixing"})
    ground_state = new_solver(closed, hamiltonian_in(closed, hamiltonian.basis, 1, hamiltonian.basis.mesh))
    ground_state.start(positions)
    for _ in ground_state.iterate():
        yield
    if ground_state.gap() <= 0:
        raise NumericalError('state = "s1" excites a closed shell, but this system has no gap. Check its geometry.')
    (channel,) = ground_state.electrons.channels
    channel.occupations = np.pad([2.0] * (count - 2) + [1.0, 1.0], (0, channel.count - count))
    solver = new_solver(job, hamiltonian, ground_state.electrons.occupied())
    assert isinstance(solver, Singlet)
    solver.excite(positions, ground_state.energy)
    return solver
