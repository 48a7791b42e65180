"""The electrons in the local part of the pseudopotentials, and their classical repulsion."""

from gpuaimd.arrays import Array, Floats
from gpuaimd.basis.interface import Basis
from gpuaimd.hamiltonian.electrons import Electrons
from gpuaimd.hamiltonian.term import ScreeningTerm, strain_derivative
from gpuaimd.species.ions import Ions


class Electrostatic(ScreeningTerm):
    """Its `potential` is Hartree's alone, since the ions' does not depend on the density."""

    name = "electrostatic"

    def __init__(self, basis: Basis, ions: Ions) -> None:
        self._electrostatics = basis.fields.electrostatics(ions)
        self.potential = self._electrostatics.hartree

    @property
    def ionic_potential(self) -> Array:
        return self._electrostatics.ionic

    def move(self, positions: Floats) -> None:
        self._electrostatics.move(positions)

    def find_potential(self, electrons: Electrons) -> None:
        self._electrostatics.solve(electrons.total_density())

    def energy(self, electrons: Electrons) -> float:
        self.find_potential(electrons)
        return self._electrostatics.energy()

    def forces(self, electrons: Electrons) -> Floats:
        return self._electrostatics.forces()

    def strain_derivative(self, electrons: Electrons) -> Floats:
        return strain_derivative(self._electrostatics)
