"""Bounds on the spectrum of H, which set the cost of an explicit step."""

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from gpuaimd.arrays import Array, Floats
from gpuaimd.basis.densities import Potentials
from gpuaimd.compute.operations import row_products
from gpuaimd.compute.shard import Saved, State
from gpuaimd.hamiltonian.electrons import Channel, Electrons
from gpuaimd.hamiltonian.hamiltonian import Hamiltonian

_LANCZOS_STEPS = 40
_MARGIN = 0.04  # of the spectrum's width at its top, and a tenth of that at its foot


class SpectralBounds:
    """The lowest and highest eigenvalues of H, with a margin. They are found when first asked for, and kept."""

    def __init__(self, hamiltonian: Hamiltonian, electrons: Electrons) -> None:
        self._hamiltonian = hamiltonian
        self._electrons = electrons
        self._backend = hamiltonian.basis.backend
        self._mesh = hamiltonian.basis.mesh
        self._found: tuple[float, float] | None = None

    def bounds(self, potential: Potentials) -> tuple[float, float]:
        """Return the lower and upper bound in Ha. The first call gives H this Hartree-XC potential to find them."""
        if self._found is None:
            self._found = self._find_bounds(potential)
        return self._found

    def _find_bounds(self, potential: Potentials) -> tuple[float, float]:
        """Return the bounds, rounded outward so that every parallel layout takes the same series."""
        self._hamiltonian.set_potential(potential)
        mine = [self._ritz_values(channel) for channel in self._electrons.mine]
        values = np.concatenate([own for found in self._mesh.world.ranks.gather_all(mine) for own in found])
        margin = _MARGIN * np.ptp(values)
        lower = np.floor(2 * (values.min() - margin / 10) - 0.5) / 2
        upper = np.ceil(values.max() + margin)
        return float(lower), float(upper)

    def _ritz_values(self, channel: Channel) -> Floats:
        """Return the Ritz values of Lanczos's recurrence on the MPI ranks that have the first state, else none."""
        noise = channel.space.smooth_noise(1)
        if not len(noise):
            return np.zeros(0)
        last, vector, image = self._backend.zeros((3, 1, *channel.orbitals.shape[1:]))
        vector[:, :1] = noise
        diagonal = []
        norms = []
        for _ in range(_LANCZOS_STEPS):
            norms.append(self._dot(vector, vector) ** 0.5)
            vector *= 1 / norms[-1]
            self._hamiltonian.apply(channel, vector, image)
            diagonal.append(self._dot(vector, image))
            following = image - diagonal[-1] * vector - norms[-1] * last
            last = vector
            vector = following
        return eigvalsh_tridiagonal(diagonal, norms[1:])

    def _dot(self, left: Array, right: Array) -> float:
        return float(
            self._mesh.domains.allreduce_to_host(row_products(self._backend, left.reshape(-1), right.reshape(-1)))
        )

    def state(self) -> State:
        """Return the bounds for the checkpoint, so that a resumed run takes the same series."""
        return {"bounds": None if self._found is None else np.array(self._found)}

    def restore(self, saved: Saved) -> None:
        """Take back what `state` gave."""
        self._found = tuple(saved.value("bounds").tolist()) if "bounds" in saved else None
