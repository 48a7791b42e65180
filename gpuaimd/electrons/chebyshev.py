"""A step by Chebyshev's series for the exponential: Tal-Ezer and Kosloff, J. Chem. Phys. 81, 3967 (1984).

The series is rearranged in powers of H. Horner's rule then needs no pass over the orbitals but H's own.
"""

from functools import cache
from itertools import count
from math import ceil

import numpy as np
from numpy.polynomial.chebyshev import cheb2poly
from scipy.linalg import eigvalsh_tridiagonal
from scipy.special import jv

from gpuaimd.arrays import Array
from gpuaimd.compute.operations import row_products
from gpuaimd.compute.shard import Saved, State
from gpuaimd.hamiltonian.electrons import Channel, Electrons
from gpuaimd.hamiltonian.hamiltonian import Hamiltonian

_LONGEST_ANGLE = 12.0  # the powers' terms reach exp(angle), and cancel
_LANCZOS_STEPS = 40
_MARGIN = 0.04  # of the spectrum's width at its top, and a tenth of that at its foot


@cache
def series_factors(angle: float, tolerance: float) -> list[complex]:
    """f of `horner` for exp(-i angle x) on [-1, 1]."""
    tail = tolerance / 20  # its error has one sign from step to step
    degree = next(n for n in count(ceil(angle) + 1) if abs(jv(n + 1, angle)) < tail)
    orders = np.arange(degree + 1)
    powers = cheb2poly((2 - (orders == 0)) * (-1j) ** orders * jv(orders, angle))
    return (1j * (powers[1:] / powers[:-1]).imag).tolist()


class Chebyshev:
    def __init__(self, hamiltonian: Hamiltonian, electrons: Electrons, tolerance: float) -> None:
        self._hamiltonian, self._electrons, self._tolerance = hamiltonian, electrons, tolerance
        self._backend, self._mesh = hamiltonian.basis.backend, hamiltonian.basis.mesh
        self._bounds: tuple[float, float] | None = None

    def __call__(self, screening: Array, time: float, starts: list[Array] | None, *, roughly: bool) -> None:
        """Leaves out the phase that the middle of the spectrum would give all orbitals alike."""
        low, high = self._bounds = self._bounds or self._find_bounds(screening)
        radius, tolerance = (high - low) / 2, self._tolerance ** (0.7 if roughly else 1)
        pieces = ceil(radius * time / _LONGEST_ANGLE)
        factors = [factor / radius for factor in series_factors(radius * time / pieces, tolerance / pieces)]
        self._hamiltonian.use_screening(screening, shift=-low - radius)
        with self._backend.profile.phase("exponential"):
            for index, channel in enumerate(self._electrons.mine):
                if starts:
                    channel.orbitals[...] = starts[index]
                for batch in channel.space.batches(channel.orbitals):
                    for _ in range(pieces):
                        self._hamiltonian.polynomial(channel, channel.orbitals[batch], factors)

    def _find_bounds(self, screening: Array) -> tuple[float, float]:
        """Rounded outward, so that all layouts take one series."""
        self._hamiltonian.use_screening(screening)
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
        return {"bounds": self._bounds and np.array(self._bounds)}

    def restore(self, saved: Saved) -> None:
        self._bounds = tuple(saved.value("bounds").tolist()) if "bounds" in saved else None
