"""Bounds on the spectrum of H, which set the cost of an explicit step."""

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from gpuaimd.arrays import Array
from gpuaimd.basis.densities import Potentials
from gpuaimd.compute.operations import row_products
from gpuaimd.compute.shard import Saved, State
from gpuaimd.hamiltonian.electrons import Channel, Electrons
from gpuaimd.hamiltonian.hamiltonian import Hamiltonian

_LANCZOS_STEPS = 40
_MARGIN = 0.04  # of the spectrum's width at its top, and a tenth of that at its foot


class SpectralBounds:
    """They are found when first asked for, and kept."""

    def __init__(self, hamiltonian: Hamiltonian, electrons: Electrons) -> None:
        self._hamiltonian, self._electrons = hamiltonian, electrons
        self._backend, self._mesh = hamiltonian.basis.backend, hamiltonian.basis.mesh
        self._found: tuple[float, float] | None = None

    def bounds(self, potential: Potentials) -> tuple[float, float]:
        self._found = self._found or self._find_bounds(potential)
        return self._found

    def _find_bounds(self, potential: Potentials) -> tuple[float, float]:
        """Rounded outward, so that all layouts take one series."""
        self._hamiltonian.set_potential(potential)
        mine = [self._ritz_values(channel) for channel in self._electrons.mine]
        values = np.concatenate([own for found in self._mesh.world.ranks.gather_all(mine) for own in found])
        margin = _MARGIN * np.ptp(values)
        return float(np.floor(2 * (values.min() - margin / 10) - 0.5) / 2), float(np.ceil(values.max() + margin))

    def _ritz_values(self, channel: Channel) -> Array:
        """By Lanczos's recurrence, on the ranks that have the first state."""
        if not len(noise := channel.space.smooth_noise(1)):
            return np.zeros(0)
        last, vector, image = self._backend.zeros((3, 1, *channel.orbitals.shape[1:]))
        vector[:, :1] = noise
        diagonal, beside = [], []
        for _ in range(_LANCZOS_STEPS):
            beside.append(self._dot(vector, vector) ** 0.5)
            vector *= 1 / beside[-1]
            self._hamiltonian.apply(channel, vector, image)
            diagonal.append(self._dot(vector, image))
            last, vector = vector, image - diagonal[-1] * vector - beside[-1] * last
        return eigvalsh_tridiagonal(diagonal, beside[1:])

    def _dot(self, left: Array, right: Array) -> float:
        return float(self._mesh.domains.total(row_products(self._backend, left.reshape(-1), right.reshape(-1))))

    def state(self) -> State:
        return {"bounds": self._found and np.array(self._found)}

    def restore(self, saved: Saved) -> None:
        self._found = tuple(saved.value("bounds").tolist()) if "bounds" in saved else None
