"""The Lagrange multipliers that keep orbitals orthonormal in a Verlet step. They are Hermitian matrices on the device.

Tuckerman and Parrinello, J. Chem. Phys. 101, 1302 (1994).
"""

from typing import Any

import numpy as np

from gpuaimd.arrays import Array
from gpuaimd.compute.backend import Backend
from gpuaimd.errors import NumericalError

_TOLERANCE = 1e-13
_MOST_ITERATIONS = 100
_DIVERGED = 10  # an error of the overlaps from which the iteration does not return


class Lyapunov:
    """Solves X Q + Q X = R for X. Q is a matrix of the array module `xp`, or a number times the unit matrix."""

    def __init__(self, q: Array | float, xp: Any = np) -> None:
        self._vectors: Array | None = None
        self._sums = 2 * q
        if not isinstance(q, float):
            values, self._vectors = xp.linalg.eigh(q)
            self._sums = values[:, None] + values

    def solve(self, right: Array) -> Array:
        """Return X for the right-hand side R. In the eigenvectors of Q, X_ij = R_ij / (q_i + q_j)."""
        vectors = self._vectors
        if vectors is None:
            return right / self._sums
        return vectors @ (vectors.conj().T @ right @ vectors / self._sums) @ vectors.conj().T


def position_multipliers(
    backend: Backend, overlaps: Array, mixed: Array, pushes: Array | float, linear: Lyapunov
) -> Array:
    """Return the matrix X that makes the rows of C + X D orthonormal (SHAKE).

    `overlaps` is C C*, `mixed` is D C* and `pushes` is D D*, each [state, state]. `linear` solves the linearised
    equation, with a Q that is near `mixed`.
    """
    xp = backend.xp
    excess = overlaps - xp.eye(len(overlaps))
    multipliers: Array = xp.zeros(overlaps.shape, overlaps.dtype)
    error = excess
    for _ in range(_MOST_ITERATIONS):
        size = float(backend.to_host(xp.amax(xp.abs(error))))
        if size < _TOLERANCE:
            return multipliers
        if not size < _DIVERGED:
            break
        multipliers = multipliers - linear.solve(error)
        pushed = pushes * multipliers if isinstance(pushes, float) else pushes @ multipliers
        half = multipliers @ (mixed + pushed / 2)
        error = excess + half + half.conj().T
    raise NumericalError(
        "The Car-Parrinello dynamics became unstable: the orbitals cannot be kept orthonormal. Shorten "
        "dynamics.timestep, or raise dynamics.electron_mass."
    )
