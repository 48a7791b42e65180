"""Functions of the matrices between states, on the device.

A GPU is far nearer its peak in a matrix product than in a decomposition, so there they are found by products where that
converges quickly. On the host one call of LAPACK costs a small system less than the calls of an iteration.
"""

from gpuaimd.arrays import Array
from gpuaimd.compute.backend import Backend

_NEAR = 0.5  # the distance from the unit matrix up to which six iterations reach rounding; from 1 on they may diverge
_ROUNDING = 1e-16


def inverse_root(backend: Backend, matrix: Array) -> Array:
    """Return S^(-1/2) for a positive definite matrix S."""
    root = None if backend.on_host else _newton_schulz(backend, matrix)
    if root is not None:
        return root
    values, vectors = backend.xp.linalg.eigh(matrix)
    return vectors / backend.xp.sqrt(values) @ vectors.conj().T


def unitary_factor(backend: Backend, matrix: Array) -> Array:
    """Return the unitary matrix that is nearest to a square matrix M. Unless M is singular, it is (M M*)^(-1/2) M."""
    root = None if backend.on_host else _newton_schulz(backend, matrix @ matrix.conj().T)
    if root is not None:
        return root @ matrix
    left, _, right = backend.xp.linalg.svd(matrix)
    return left @ right


def _newton_schulz(backend: Backend, matrix: Array) -> Array | None:
    """Return S^(-1/2) by the coupled Newton-Schulz iteration, or None if S is not near the unit matrix.

    Higham, Numer. Algorithms 15, 227 (1997). An iteration takes an error e to at most e^2 (3 + e) / 4. So the first
    error, in Frobenius's norm, fixes the number of iterations, and the host waits for the device only once.
    """
    xp = backend.xp
    unit = xp.eye(len(matrix))
    error = float(backend.to_host((xp.abs(matrix - unit) ** 2).sum())) ** 0.5
    if not error < _NEAR:
        return None
    root = matrix
    factor = (3 * unit - matrix) / 2
    inverse: Array = factor
    while (error := error**2 * (3 + error) / 4) > _ROUNDING:
        root = root @ factor
        factor = (3 * unit - inverse @ root) / 2
        inverse = factor @ inverse
    return inverse
