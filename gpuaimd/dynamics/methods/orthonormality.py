"""The multipliers that keep orbitals orthonormal in a Verlet step. Host matrices, Hermitian throughout.

Tuckerman and Parrinello, J. Chem. Phys. 101, 1302 (1994).
"""

import numpy as np

from gpuaimd.arrays import Array
from gpuaimd.errors import NumericalError

_TOLERANCE = 1e-13
_MOST_ITERATIONS = 100


class Lyapunov:
    """Solves X Q + Q X = R for X. Q is a matrix, or a number for that multiple of the unit matrix."""

    def __init__(self, q: Array | float) -> None:
        self._vectors: Array | None = None
        self._sums = 2 * q
        if isinstance(q, np.ndarray):
            values, self._vectors = np.linalg.eigh(q)
            self._sums = values[:, None] + values

    def solve(self, right: Array) -> Array:
        sums, u = self._sums, self._vectors
        return right / sums if u is None else u @ (u.conj().T @ right @ u / sums) @ u.conj().T


def position_multipliers(overlaps: Array, mixed: Array, pushes: Array | float, linear: Lyapunov) -> Array:
    """X that makes the rows C + X D orthonormal, given C C*, D C* and D D*. `linear` is about `mixed`."""
    excess, multipliers = overlaps - np.eye(len(overlaps)), np.zeros_like(overlaps)
    error = excess
    for _ in range(_MOST_ITERATIONS):
        if (size := np.abs(error).max()) < _TOLERANCE:
            return multipliers
        if not size < 10:
            break
        multipliers = multipliers - linear.solve(error)
        half = multipliers @ (mixed + np.dot(pushes, multipliers) / 2)
        error = excess + half + half.conj().T
    raise NumericalError(
        "The Car-Parrinello dynamics became unstable: the orbitals cannot be kept orthonormal. Shorten "
        "dynamics.timestep, or raise dynamics.electron_mass."
    )
