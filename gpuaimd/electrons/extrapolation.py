"""Polynomial extrapolation over equal steps."""

from gpuaimd.arrays import Array
from gpuaimd.compute.shard import Saved, State
from gpuaimd.hamiltonian.electrons import Electrons
from gpuaimd.hamiltonian.hamiltonian import Hamiltonian

HISTORY = 3
_WEIGHTS = {1: (1.0,), 2: (2.0, -1.0), 3: (3.0, -3.0, 1.0)}


def extrapolation_weights(known: int) -> tuple[float, ...]:
    """For the next value from the last `known` ones, the newest first."""
    return _WEIGHTS[known]


class Screenings:
    """The Hartree and exchange-correlation potentials of the last steps."""

    def __init__(self, hamiltonian: Hamiltonian, electrons: Electrons) -> None:
        self._hamiltonian, self._electrons, self._backend = hamiltonian, electrons, hamiltonian.basis.backend
        self._history = list(self._backend.zeros((HISTORY, *electrons.density.shape)))  # newest first
        self._known = 1

    @property
    def newest(self) -> Array:
        return self._history[0]

    @property
    def previous(self) -> Array:
        return self._history[1]

    @property
    def is_full(self) -> bool:
        return self._known == HISTORY

    def evaluate(self) -> dict[str, float]:
        """The energies of the electrons as they stand. Their screening becomes the newest."""
        self._electrons.update_density()
        return self._hamiltonian.evaluate(self._electrons, self.newest)

    def extrapolate(self, out: Array) -> None:
        term = self._backend.scratch("total potential", out.shape)
        out.fill(0)
        for weight, potential in zip(extrapolation_weights(self._known), self._history, strict=False):
            out += self._backend.xp.multiply(potential, weight, out=term)

    def make_room(self) -> None:
        """For the next step's."""
        self._history.insert(0, self._history.pop())
        self._known = min(self._known + 1, HISTORY)

    def state(self) -> State:
        """The newest follows from the orbitals."""
        shard = self._hamiltonian.basis.fields.shard
        return {"known": self._known} | {f"screening_{age}": shard(self._history[age]) for age in range(1, HISTORY)}

    def restore(self, saved: Saved) -> None:
        self._known = int(saved.value("known"))
        for age in range(1, HISTORY):
            saved.fill(f"screening_{age}", self.state()[f"screening_{age}"])
