"""Real-time propagation with the atoms and the potential of the step's middle.

The predictor and corrector are equations (23) to (25) of Ojanpera et al., J. Chem. Phys. 136, 144103 (2012).
"""

import logging
from collections.abc import Callable
from typing import Protocol

from gpuaimd.arrays import Array, Floats
from gpuaimd.basis.densities import Potentials
from gpuaimd.compute.shard import Saved, State
from gpuaimd.electrons.extrapolation import PotentialHistory
from gpuaimd.electrons.propagators.explicit import Explicit
from gpuaimd.hamiltonian.electrons import Electrons
from gpuaimd.hamiltonian.hamiltonian import Hamiltonian

log = logging.getLogger(__name__)

_MOST_WORK = 3e-6  # Ha for each electron


class Evolution(Protocol):
    """A way to take a step under a constant H."""

    def __call__(self, potential: Potentials, time: float, starts: list[Array] | None, *, roughly: bool) -> None:
        """Make the orbitals exp(-i H time) times `starts`, where H has this Hartree-XC potential.

        `starts` has orbitals for each of this rank's channels, and the present orbitals may serve as a guess at the
        result. With None the step starts from the present orbitals. `roughly` asks only for a predictor's accuracy.
        """

    def state(self) -> State:
        """Return what a resumed run needs to take the same steps."""

    def restore(self, saved: Saved) -> None:
        """Take back what `state` gave."""


class Midpoint:
    """A `Propagator` that steps with the mean of the Hartree-XC potentials at t and at t + dt.

    A predictor finds the potential at t + dt. If the propagator `extrapolates`, the last steps' potentials take the
    predictor's place once there are enough. `damp` applies half a step of an absorbing potential.

    Extrapolation feeds any swing of the density that has under six steps in its period. So its work is summed,
    and the predictor returns for good once that has risen too far.
    """

    def __init__(
        self,
        hamiltonian: Hamiltonian,
        electrons: Electrons,
        evolution: Evolution,
        *,
        extrapolates: bool,
        damp: Callable[[], None],
    ) -> None:
        self._hamiltonian = hamiltonian
        self._electrons = electrons
        self._evolve = evolution
        self._damp = damp
        self._extrapolates = extrapolates
        self._history = PotentialHistory(hamiltonian, electrons)
        self._mean = hamiltonian.new_potential()
        self._last_density = electrons.densities.copy()
        self._work = 0.0  # Ha, done on the electrons by the errors of extrapolation
        self._most_work = _MOST_WORK * electrons.number

    def evaluate(self) -> dict[str, float]:
        """Return the energies of the electrons as they stand, and keep their potential for the next step."""
        return self._history.evaluate()

    def advance(self, time: float, move_atoms: Callable[[float], Floats]) -> dict[str, float]:
        """Take one time step, and return the energies at its end. The mean potential conserves the Hartree energy."""
        history = self._history
        starts = None
        self._damp()
        self._hamiltonian.set_velocities(move_atoms(0.5))
        is_extrapolated = self._extrapolates and history.is_full and self._work < self._most_work
        if is_extrapolated:
            self._last_density.assign(self._electrons.densities)
            history.extrapolate(self._mean)
            self._mean += history.newest
            history.make_room()
        else:
            history.make_room()
            starts = self._predict(self._own_potential(self._mean), time)
            self._hamiltonian.compute_potential(self._electrons, history.newest)
            self._mean += history.newest
            self._hamiltonian.update_operators(self._electrons, on_average=True)
        self._mean *= 0.5
        self._evolve(self._mean, time, starts, roughly=False)
        self._hamiltonian.set_velocities(None)
        move_atoms(0.5)
        self._damp()
        energies = self.evaluate()
        if is_extrapolated:
            self._add_work()
        return energies

    def _predict(self, potential: Potentials, time: float) -> list[Array] | None:
        """Find the densities at the step's end. If that changes the orbitals, return what they were."""
        if isinstance(self._evolve, Explicit) and not self._hamiltonian.depends_on_orbitals:
            self._evolve.predict_density(potential, time)
            return None
        starts = [channel.orbitals.copy() for channel in self._electrons.mine]
        self._evolve(potential, time, starts, roughly=True)
        self._electrons.update_densities()
        return starts

    def _add_work(self) -> None:
        """Add (true mean potential - extrapolated one) . (change of density). The sum counts from its lowest value."""
        self._mean *= 2
        self._mean -= self._history.newest
        self._mean -= self._history.previous
        self._last_density -= self._electrons.densities
        work = self._mean.dot(self._last_density) / 2
        self._work = max(self._work + work, 0.0)
        if self._work >= self._most_work:
            log.info("The potential swings too fast to be extrapolated, so each step now takes a predictor as well.")

    def _own_potential(self, out: Potentials) -> Potentials:
        self._electrons.update_densities()
        self._hamiltonian.compute_potential(self._electrons, out)
        return out

    def state(self) -> State:
        """Return the evolution's state and, if it extrapolates, the last potentials and the work."""
        if not self._extrapolates:
            return self._evolve.state()
        return self._evolve.state() | self._history.state() | {"work": self._work}

    def restore(self, saved: Saved) -> None:
        """Take back what `state` gave."""
        self._evolve.restore(saved)
        if self._extrapolates:
            self._history.restore(saved)
            self._work = float(saved.value("work"))
