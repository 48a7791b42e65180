"""Real-time propagation by enforced time-reversal symmetry (ETRS).

U(t + dt, t) = exp(-i H(t + dt) dt/2) exp(-i H(t) dt/2), equation (38) of Andrade et al.,
J. Chem. Theory Comput. 5, 728 (2009).
"""

from collections.abc import Callable
from math import sqrt

from gpuaimd.arrays import Floats
from gpuaimd.basis.densities import Potentials
from gpuaimd.compute.shard import Saved, State
from gpuaimd.electrons.extrapolation import PotentialHistory
from gpuaimd.electrons.propagators.exponential import exponentiate
from gpuaimd.errors import NumericalError
from gpuaimd.hamiltonian.electrons import Electrons
from gpuaimd.hamiltonian.hamiltonian import Hamiltonian

_SELF_CONSISTENCY = 1e-9  # change of the potential, as a root mean square over the electrons, in Ha
_MOST_CORRECTIONS = 20


def longest_stable_step(spectral_bound: float) -> float:
    """Return the longest stable ETRS time step, in atomic units, if no eigenvalue of H is larger than this bound.

    The fourth-order series for exp(-i x) is contractive up to x = 2 sqrt(2), and a step takes two.
    """
    return 4 * sqrt(2) / spectral_bound


class Etrs:
    """A `Propagator` of two half steps, the first with H(t) and the second with H(t + dt).

    ETRS iterates the Hartree-XC potential at t + dt until it is `self_consistent`. AETRS extrapolates it from the last
    steps, and starts with ETRS steps until there are enough. `damp` applies half a step of an absorbing potential.
    """

    def __init__(
        self, hamiltonian: Hamiltonian, electrons: Electrons, *, self_consistent: bool, damp: Callable[[], None]
    ) -> None:
        self._hamiltonian = hamiltonian
        self._electrons = electrons
        self._self_consistent = self_consistent
        self._damp = damp
        self._history = PotentialHistory(hamiltonian, electrons)
        self._estimate = hamiltonian.new_potential()

    def evaluate(self) -> dict[str, float]:
        """Return the energies of the electrons as they stand, and give H their potential for the next step."""
        energies = self._history.evaluate()
        self._hamiltonian.set_potential(self._history.newest)
        return energies

    def advance(self, time: float, move_atoms: Callable[[float], Floats]) -> dict[str, float]:
        """Take one time step, and return the energies at its end."""
        self._damp()
        self._evolve(time / 2)
        move_atoms(1.0)
        can_extrapolate = self._history.is_full and not self._self_consistent
        self._history.extrapolate(self._estimate)
        self._history.make_room()
        if can_extrapolate:
            self._finish(time / 2)
        else:
            self._finish_self_consistently(time / 2)
        return self.evaluate()

    def _evolve(self, time: float) -> None:
        exponentiate(
            self._electrons, self._hamiltonian.apply, -1j * time, is_replayable=self._hamiltonian.is_replayable
        )

    def _finish(self, time: float) -> None:
        self._hamiltonian.set_potential(self._estimate)
        self._evolve(time)
        self._damp()

    def _finish_self_consistently(self, time: float) -> None:
        electrons = self._electrons
        found = self._history.newest
        halfway = [channel.orbitals.copy() for channel in electrons.channels]
        for _ in range(_MOST_CORRECTIONS):
            self._finish(time)
            electrons.update_densities()
            self._hamiltonian.compute_potential(electrons, found)
            if self._mismatch(found) < _SELF_CONSISTENCY:
                return
            self._estimate.assign(found)
            for channel, orbitals in zip(electrons.channels, halfway, strict=True):
                channel.orbitals[...] = orbitals
        raise NumericalError(
            f"The propagator did not become self-consistent in {_MOST_CORRECTIONS} corrections: the step is too "
            "long. Shorten dynamics.timestep."
        )

    def _mismatch(self, found: Potentials) -> float:
        """Return the root mean square over the electrons of this potential less the estimate, in Ha."""
        electrons = self._electrons
        squares = (found - self._estimate).values ** 2
        weighted = electrons.basis.fields.integrate(squares, electrons.densities.values).sum()
        return sqrt(abs(weighted) / electrons.number)

    def state(self) -> State:
        """Return the last steps' potentials, for the checkpoint."""
        return self._history.state()

    def restore(self, saved: Saved) -> None:
        """Take back what `state` gave."""
        self._history.restore(saved)
