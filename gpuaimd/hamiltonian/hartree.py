"""The electrons' classical repulsion."""

from gpuaimd.arrays import Floats
from gpuaimd.basis.interface import Basis
from gpuaimd.hamiltonian.electrons import Electrons
from gpuaimd.hamiltonian.term import ScreeningTerm, strain_derivative


class Hartree(ScreeningTerm):
    name = "hartree"

    def __init__(self, basis: Basis) -> None:
        self._fields = basis.fields
        self.potential = basis.backend.zeros((basis.fields.size,))

    def energy(self, electrons: Electrons) -> float:
        density = electrons.total_density()
        self._fields.coulomb_potential(density, self.potential)
        return float(self._fields.integrate(self.potential, density)) / 2

    def strain_derivative(self, electrons: Electrons) -> Floats:
        return strain_derivative(self._fields, electrons.total_density())
