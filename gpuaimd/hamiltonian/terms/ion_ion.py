"""The ions' repulsion in free space. Each rank takes some of the atoms."""

import numpy as np

from gpuaimd.arrays import Floats
from gpuaimd.compute.parallel.communicators import Communicator
from gpuaimd.compute.parallel.mesh import shares
from gpuaimd.hamiltonian.term import NuclearTerm
from gpuaimd.species.ions import Ions


class IonIon(NuclearTerm):
    """E = the sum over pairs of ions of Z Z' / r."""

    name = "ion-ion"
    is_replicated = False

    def __init__(self, world: Communicator, ions: Ions) -> None:
        self._charges = ions.charges
        self._mine = np.arange(len(ions))[shares(len(ions), world.size)[world.rank]]

    def evaluate(self, positions: Floats) -> tuple[float, Floats]:
        vectors = positions[self._mine, None] - positions
        distances = np.linalg.norm(vectors, axis=2)
        distances[np.arange(len(self._mine)), self._mine] = np.inf
        energies = np.outer(self._charges[self._mine], self._charges) / distances
        by_atom = np.zeros((len(positions), 4))  # the energy, and then the force
        by_atom[self._mine, 0] = energies.sum(axis=1) / 2
        by_atom[self._mine, 1:] = np.einsum("ij,ijk->ik", energies / distances**2, vectors)
        return float(by_atom[:, 0].sum()), by_atom[:, 1:]
