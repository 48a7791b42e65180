"""The electrons in the local part of the pseudopotentials."""

from gpuaimd.arrays import Array, Floats
from gpuaimd.basis.interface import Basis
from gpuaimd.hamiltonian.electrons import Electrons
from gpuaimd.hamiltonian.term import Term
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
