"""The Lagrange multipliers that keep orbitals orthonormal in a Verlet step. They are Hermitian matrices on the host.

Tuckerman and Parrinello, J. Chem. Phys. 101, 1302 (1994).
"""

import numpy as np

from gpuaimd.arrays import HostArray
from gpuaimd.errors import NumericalError

_TOLERANCE = 1e-13
_MOST_ITERATIONS = 100
_DIVERGED = 10  # an error of the overlaps from which the iteration does not return


class Lyapunov:
    """Solves X Q + Q X = R for X. Q is a matrix, or a number for that multiple of the unit matrix."""

    def __init__(self, q: HostArray | float) -> None:
        self._vectors: HostArray | None = None
        self._sums = 2 * q
        if isinstance(q, np.ndarray):
            values, self._vectors = np.linalg.eigh(q)
            self._sums = values[:, None] + values

    def solve(self, right: HostArray) -> HostArray:
        """Return X for the right-hand side R. In the eigenvectors of Q, X_ij = R_ij / (q_i + q_j)."""
        vectors = self._vectors
        if vectors is None:
            return right / self._sums
        return vectors @ (vectors.conj().T @ right @ vectors / self._sums) @ vectors.conj().T


def position_multipliers(
    overlaps: HostArray, mixed: HostArray, pushes: HostArray | float, linear: Lyapunov
) -> HostArray:
    """Return the matrix X that makes the rows of C + X D orthonormal (SHAKE).

    `overlaps` is C C*, `mixed` is D C* and `pushes` is D D*, each [state, state]. `linear` solves the linearised
    equation, with a Q that is near `mixed`.
    """
    excess = overlaps - np.eye(len(overlaps))
    multipliers = np.zeros_like(overlaps)
    error = excess
    for _ in range(_MOST_ITERATIONS):
        size = np.abs(error).max()
        if size < _TOLERANCE:
            return multipliers
        if not size < _DIVERGED:
            break
        multipliers = multipliers - linear.solve(error)
        half = multipliers @ (mixed + np.dot(pushes, multipliers) / 2)
        error = excess + half + half.conj().T
    raise NumericalError(
        "The Car-Parrinello dynamics became unstable: the orbitals cannot be kept orthonormal. Shorten "
        "dynamics.timestep, or raise dynamics.electron_mass."
    )
