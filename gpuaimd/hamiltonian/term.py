"""What each term of the energy provides."""

from abc import ABC, abstractmethod

from gpuaimd.arrays import Array, Floats
from gpuaimd.hamiltonian.electrons import Electrons


class Term(ABC):
    name: str

    def move(self, positions: Floats) -> None:  # noqa: B027
        """Follow the atoms."""

    @abstractmethod
    def energy(self, electrons: Electrons) -> float: ...

    def forces(self, electrons: Electrons) -> Floats | float:
        """Minus the energy's derivative by the positions, at fixed orbitals. Follows a call of `energy`."""
        return 0.0


class ScreeningTerm(Term):
    """A functional of the density. `energy` leaves its derivative in `potential`."""

    potential: Array  # [spin, point], or [point] if the spins see the same
