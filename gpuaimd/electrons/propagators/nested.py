"""The exponential midpoint rule with three nested steps: Wang et al., J. Chem. Phys. 135, 044126 (2011).

The orbitals are propagated, which is the same as equation (12) for their density matrix.
"""

from collections.abc import Callable

from gpuaimd.arrays import Array, Floats
from gpuaimd.compute.shard import Saved, State
from gpuaimd.hamiltonian.electrons import Electrons
from gpuaimd.hamiltonian.fock_matrix import FockMatrix
from gpuaimd.hamiltonian.hamiltonian import Hamiltonian


class NestedMidpoint:
    """A step has `segments`, in each of which the integrals are those of its middle, and each has `substeps`."""

    def __init__(self, hamiltonian: Hamiltonian, electrons: Electrons, segments: int, substeps: int) -> None:
        self._hamiltonian, self._electrons, self._segments, self._substeps = hamiltonian, electrons, segments, substeps
        self._potential = hamiltonian.new_potential()
        self._fock = FockMatrix(hamiltonian)

    def evaluate(self) -> dict[str, float]:
        self._electrons.update_densities()
        return self._hamiltonian.evaluate(self._electrons, self._potential)

    def advance(self, time: float, move_atoms: Callable[[float], Floats]) -> dict[str, float]:
        for segment in range(self._segments):
            velocities = move_atoms((1.0 if segment else 0.5) / self._segments)
            self._hamiltonian.set_velocities(velocities)
            for substep in range(self._substeps):
                if segment or substep or velocities.any():  # else `evaluate` has left it
                    self._update_potential()
                self._substep(time / self._segments / self._substeps)
        self._hamiltonian.set_velocities(None)
        move_atoms(0.5 / self._segments)
        return self.evaluate()

    def _update_potential(self) -> None:
        self._electrons.update_densities()
        self._hamiltonian.compute_potential(self._electrons, self._potential)

    def _substep(self, time: float) -> None:
        """Equation (16), and then (15)."""
        starts = [channel.orbitals.copy() for channel in self._electrons.mine]
        self._evolve(starts, time / 2)
        self._update_potential()
        self._evolve(starts, time)

    def _evolve(self, starts: list[Array], time: float) -> None:
        self._hamiltonian.set_potential(self._potential)
        for channel, start in zip(self._electrons.mine, starts, strict=True):
            self._fock.evolve(channel, start, time)

    def state(self) -> State:
        """The orbitals are all that it needs."""
        return {"substeps": self._substeps}

    def restore(self, saved: Saved) -> None:
        self._substeps = int(saved.value("substeps"))
