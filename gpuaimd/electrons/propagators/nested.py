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
    """A `Propagator` for Gaussians, which exponentiates the whole Fock matrix.

    A time step has `segments`, in each of which the integrals are those of its middle. Each segment has `substeps`.
    """

    def __init__(self, hamiltonian: Hamiltonian, electrons: Electrons, segments: int, substeps: int) -> None:
        self._hamiltonian = hamiltonian
        self._electrons = electrons
        self._segments = segments
        self._substeps = substeps
        self._potential = hamiltonian.new_potential()
        self._fock = FockMatrix(hamiltonian)

    def evaluate(self) -> dict[str, float]:
        """Return the energies of the electrons as they stand, and keep their potential for the next step."""
        self._electrons.update_densities()
        return self._hamiltonian.evaluate(self._electrons, self._potential)

    def advance(self, time: float, move_atoms: Callable[[float], Floats]) -> dict[str, float]:
        """Take one time step, and return the energies at its end."""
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
        """Find the potential of the substep's middle by equation (16), and then take the substep by equation (15)."""
        starts = [channel.orbitals.copy() for channel in self._electrons.mine]
        self._evolve(starts, time / 2)
        self._update_potential()
        self._evolve(starts, time)

    def _evolve(self, starts: list[Array], time: float) -> None:
        self._hamiltonian.set_potential(self._potential)
        for channel, start in zip(self._electrons.mine, starts, strict=True):
            self._fock.evolve(channel, start, time)

    def state(self) -> State:
        """Return the number of substeps, for the checkpoint. The orbitals are all else that a step needs."""
        return {"substeps": self._substeps}

    def restore(self, saved: Saved) -> None:
        """Take back what `state` gave."""
        self._substeps = int(saved.value("substeps"))
