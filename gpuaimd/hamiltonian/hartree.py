"""The electrons' classical repulsion."""

from gpuaimd.basis.interface import Basis
from gpuaimd.hamiltonian.electrons import Electrons
from gpuaimd.hamiltonian.term import ScreeningTerm


class Hartree(ScreeningTerm):
    name = "hartree"

    def __init__(self, basis: Basis) -> None:
        self._fields = basis.fields
        self.potential = basis.backend.zeros((basis.fields.size,))

    def energy(self, electrons: Electrons) -> float:
        density = electrons.total_density()
        self._fields.coulomb_potential(density, self.potential)
        return float(self._fields.integrate(self.potential, density)) / 2
