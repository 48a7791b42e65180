"""What each term of the energy provides. Its numbers are this rank's share: the Hamiltonian sums them."""

from abc import ABC, abstractmethod
from typing import cast

from gpuaimd.arrays import Array, Floats
from gpuaimd.basis.cell import Cell
from gpuaimd.basis.interface import Strained
from gpuaimd.hamiltonian.electrons import Electrons


class Term(ABC):
    name: str
    follows_atoms = True

    def move(self, positions: Floats) -> None:  # noqa: B027
        """Follow the atoms."""

    def set_cell(self, cell: Cell) -> None:  # noqa: B027
        """A move follows."""

    @abstractmethod
    def energy(self, electrons: Electrons) -> float: ...

    def forces(self, electrons: Electrons) -> Floats | float:
        """Minus the energy's derivative by the positions, at fixed orbitals. Follows a call of `energy`."""
        return 0.0

    def strain_derivative(self, electrons: Electrons) -> Floats:
        """The energy's derivative by the strain of a crystal, at fixed coefficients. Follows `energy` too."""
        raise NotImplementedError(f"the {self.name} term belongs to a basis without stress")


class ScreeningTerm(Term):
    """A functional of the density. `energy` leaves its derivative in `potential`."""

    potential: Array  # [spin, point], or [point] if the spins see the same

    def find_potential(self, electrons: Electrons) -> None:
        """As `energy`, if that is not wanted."""
        self.energy(electrons)


def strain_derivative(part: object, *arguments: Array) -> Floats:
    """Of a part of a basis that has a stress."""
    return cast(Strained, part).strain_derivative(*arguments)
