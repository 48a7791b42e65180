"""Real-time propagation by enforced time-reversal symmetry.

U(t + dt, t) = exp(-i H(t + dt) dt/2) exp(-i H(t) dt/2), equation (38) of Andrade et al.,
J. Chem. Theory Comput. 5, 728 (2009).
"""

from collections.abc import Callable
from functools import partial
from math import ceil, sqrt
from typing import Protocol

from gpuaimd.arrays import Array, Floats
from gpuaimd.basis.densities import Potentials
from gpuaimd.compute.operations import horner
from gpuaimd.compute.shard import Saved, State
from gpuaimd.electrons.extrapolation import PotentialHistory
from gpuaimd.errors import NumericalError
from gpuaimd.hamiltonian.electrons import Channel, Electrons
from gpuaimd.hamiltonian.hamiltonian import Hamiltonian

Action = Callable[[Channel, Array, Array, complex, Array], None]  # as `Hamiltonian.apply`

TAYLOR_ORDER = 4
_PHASE_ORDER = 14
_SELF_CONSISTENCY = 1e-9  # change of the potential, as a root mean square over the electrons, in Ha
_MOST_CORRECTIONS = 20


def longest_stable_step(spectral_bound: float) -> float:
    """The fourth-order series for exp(-i x) is contractive up to x = 2 sqrt(2), and a step takes two."""
    return 4 * sqrt(2) / spectral_bound


def times_field(field: Array) -> Action:
    return lambda channel, *arguments: channel.space.multiply(field, *arguments)


def exponentiate(
    electrons: Electrons, apply: Action, factor: complex, orders: int = TAYLOR_ORDER, *, is_replayable: bool = False
) -> None:
    """psi <- exp(factor A) psi, by Horner's rule. A batch takes all orders while it is in the cache."""
    basis, factors = electrons.basis, [factor / order for order in range(1, orders + 1)]
    with basis.backend.profile.phase("exponential"):
        for channel in electrons.mine:
            series = partial(horner, basis.backend, partial(apply, channel), factors=factors)
            channel.space.each_batch(series, channel.orbitals, is_replayable=is_replayable)


def give_momentum(electrons: Electrons, momentum: Floats, centre: Floats) -> None:
    """Multiply by exp(i momentum . (r - centre)), as a series, so that it is unitary in any basis."""
    fields, angles = electrons.basis.fields, electrons.basis.backend.zeros((electrons.basis.fields.domain_size,))
    ramp, largest = fields.ramp(momentum, centre)
    pieces = ceil(largest)
    fields.localise(ramp / max(pieces, 1), angles)
    for _ in range(pieces):  # each turns a phase by 1 at most
        exponentiate(electrons, times_field(angles), 1j, _PHASE_ORDER)


class Propagator(Protocol):
    def evaluate(self) -> dict[str, float]:
        """The energies of the electrons as they stand. Prepares the next step."""

    def advance(self, time: float, move_atoms: Callable[[float], Floats]) -> dict[str, float]:
        """One step. `move_atoms` goes on by a fraction of it, and returns the velocities in the electrons' time."""

    def state(self) -> State: ...

    def restore(self, saved: Saved) -> None: ...


class Etrs:
    """AETRS extrapolates the Hartree-XC potential at t + dt from the last steps; ETRS iterates it to self-consistency.

    AETRS starts with ETRS steps, until there is enough to extrapolate from.
    """

    def __init__(
        self, hamiltonian: Hamiltonian, electrons: Electrons, *, self_consistent: bool, damp: Callable[[], None]
    ) -> None:
        """`damp` is half a step of an absorbing potential."""
        self._damp = damp
        self._hamiltonian, self._electrons, self._self_consistent = hamiltonian, electrons, self_consistent
        self._history = PotentialHistory(hamiltonian, electrons)
        self._estimate = hamiltonian.new_potential()

    def evaluate(self) -> dict[str, float]:
        energies = self._history.evaluate()
        self._hamiltonian.set_potential(self._history.newest)
        return energies

    def advance(self, time: float, move_atoms: Callable[[float], Floats]) -> dict[str, float]:
        self._damp()
        self._evolve(time / 2)
        move_atoms(1.0)
        can_extrapolate = self._history.is_full and not self._self_consistent
        self._history.extrapolate(self._estimate)
        self._history.make_room()
        (self._finish if can_extrapolate else self._finish_self_consistently)(time / 2)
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
        electrons, found = self._electrons, self._history.newest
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
        electrons = self._electrons
        weighted = electrons.basis.fields.integrate(
            (found - self._estimate).values ** 2, electrons.densities.values
        ).sum()
        return sqrt(abs(weighted) / electrons.number)

    def state(self) -> State:
        return self._history.state()

    def restore(self, saved: Saved) -> None:
        self._history.restore(saved)
