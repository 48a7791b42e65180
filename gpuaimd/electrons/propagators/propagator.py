"""What Ehrenfest dynamics asks of a propagator."""

from collections.abc import Callable
from typing import Protocol

from gpuaimd.arrays import Floats
from gpuaimd.compute.shard import Saved, State


class Propagator(Protocol):
    """Takes the electrons through one time step of real-time TDDFT, while the atoms move. Times are in atomic units."""

    def evaluate(self) -> dict[str, float]:
        """Return each term's energy in Ha for the electrons as they stand, and prepare the next step."""

    def advance(self, time: float, move_atoms: Callable[[float], Floats]) -> dict[str, float]:
        """Take one time step, and return each term's energy at its end.

        `move_atoms` moves the atoms on by a fraction of the step, and returns their velocities in the electrons' time.
        """

    def state(self) -> State:
        """Return what a resumed run needs, beside the orbitals, to take the same steps."""

    def restore(self, saved: Saved) -> None:
        """Take back what `state` gave."""
