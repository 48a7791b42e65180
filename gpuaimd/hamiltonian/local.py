"""The electrons in the local part of the pseudopotentials."""

import numpy as np

from gpuaimd.arrays import Array, Floats
from gpuaimd.basis.interface import Basis
from gpuaimd.hamiltonian.electrons import Electrons
from gpuaimd.hamiltonian.term import Term, strain_derivative
from gpuaimd.species.ions import Ions


class Local(Term):
    name = "local"

    def __init__(self, basis: Basis, ions: Ions) -> None:
        self._ionic = basis.fields.ionic_potential(ions)

    @property
    def potential(self) -> Array:
        return self._ionic.field

    def move(self, positions: Floats) -> None:
        self._ionic.move(positions)

    def energy(self, electrons: Electrons) -> float:
        return float(electrons.basis.fields.integrate(self.potential, electrons.density).sum())

    def forces(self, electrons: Electrons) -> Floats:
        return self._ionic.forces(electrons.total_density())

    def strain_derivative(self, electrons: Electrons) -> Floats:
        return strain_derivative(self._ionic, electrons.total_density()) - self.energy(electrons) * np.eye(3)
