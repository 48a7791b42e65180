"""The start of a run in the first excited singlet."""

from collections.abc import Generator

import numpy as np

from gpuaimd.arrays import Floats
from gpuaimd.basis.basis import in_real_space
from gpuaimd.electrons.scf.singlet import Singlet
from gpuaimd.errors import NumericalError
from gpuaimd.functionals.functional import find_functional
from gpuaimd.hamiltonian.hamiltonian import Hamiltonian
from gpuaimd.hamiltonian.terms.exchange_correlation import ExchangeCorrelation
from gpuaimd.hamiltonian.terms.open_shells import OpenShells
from gpuaimd.simulation.builders.solvers import convergence, new_solver
from gpuaimd.simulation.job import Job


def first_singlet(job: Job, hamiltonian: Hamiltonian, positions: Floats) -> Generator[None, None, Singlet]:
    """Return a solver with one electron lifted from the HOMO to the LUMO. Yields wherever the run may stop."""
    (count,) = job.occupation_rule.states()
    closed = job.with_settings(system={"state": "ground", "states": count}, scf={"solver": "mixing"})
    ground_state = new_solver(closed, _with_closed_shells(job, hamiltonian))
    ground_state.start(positions)
    for _ in ground_state.iterate():
        yield
    if ground_state.gap() <= 0:
        raise NumericalError('state = "s1" excites a closed shell, but this system has no gap. Check its geometry.')
    (channel,) = ground_state.electrons.channels
    channel.occupations = np.pad([2.0] * (count - 2) + [1.0, 1.0], (0, channel.count - count))
    solver = Singlet(hamiltonian, ground_state.electrons.occupied(), job.occupation_rule, convergence(job))
    solver.excite(positions, ground_state.energy)
    return solver


def _with_closed_shells(job: Job, hamiltonian: Hamiltonian) -> Hamiltonian:
    """The singlet's Hamiltonian with the ground state's exchange and correlation. The two share all other terms."""
    basis = in_real_space(hamiltonian.basis)
    closed = ExchangeCorrelation(basis, job.ions, find_functional(job.settings.system.xc), 1)
    open_shells = hamiltonian.find(OpenShells)
    return Hamiltonian(basis, job.ions, 1, [closed if term is open_shells else term for term in hamiltonian.terms])
