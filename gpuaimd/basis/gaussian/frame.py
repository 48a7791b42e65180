"""The orthonormal frame, and how it turns as the atoms move: Wang et al., J. Chem. Phys. 135, 044126 (2011)."""

import numpy as np
import scipy.linalg

from gpuaimd.arrays import Array, Floats
from gpuaimd.basis.gaussian.integrals import Integrals
from gpuaimd.compute.backend import Backend
from gpuaimd.errors import NumericalError

LEAST_EIGENVALUE = 1e-8  # of the overlap: below it, rounding spoils the forces


def dependence(integrals: Integrals) -> str | None:
    """What is wrong with functions that are nearly dependent."""
    (least,), vector = scipy.linalg.eigh(integrals.overlap, subset_by_index=[0, 0])
    if least > LEAST_EIGENVALUE:
        return None
    atoms = np.sort(np.argsort(-np.bincount(integrals.atoms, vector[:, 0] ** 2))[:2]) + 1
    return (
        f"The basis is nearly dependent: its overlap has the eigenvalue {least:.1e}, mostly from the functions of "
        f"atom {' and '.join(map(str, atoms))}. Use a basis set with fewer diffuse functions, or keep the atoms apart."
    )


class Frame:
    """With S = U^T U, a frame's coefficients are U times those of the atoms' functions. `inverse` is that of U."""

    def __init__(self, backend: Backend, integrals: Integrals, kind: str) -> None:
        self._backend, self._is_lowdin = backend, kind == "lowdin"
        self._take(integrals)

    def move(self, positions: Floats) -> None:
        if not np.array_equal(positions, self.integrals.positions):
            self._take(self.integrals.moved(positions))

    def _take(self, integrals: Integrals) -> None:
        norms, self._directions = np.linalg.eigh(integrals.overlap)
        if norms[0] <= LEAST_EIGENVALUE:
            raise NumericalError(dependence(integrals))
        self.integrals, self._roots = integrals, np.sqrt(norms)
        if self._is_lowdin:
            self.inverse = self._directions / self._roots @ self._directions.T
        else:
            self.inverse = scipy.linalg.solve_triangular(scipy.linalg.cholesky(integrals.overlap), np.eye(len(norms)))
        self._on_device = self._backend.to_device(self.inverse)

    def operator(self, matrix: Array) -> Array:
        """From the atoms' functions to the frame, on the device."""
        return self._on_device.T @ matrix @ self._on_device

    def density(self, matrix: Array) -> Array:
        """From the frame to the atoms' functions, on the device."""
        return self._on_device @ matrix @ self._on_device.T

    def rates(self, velocities: Floats) -> Floats:
        """B = <i|dj/dt>: equation (7)."""
        return -np.einsum("aij,ja->ij", self.integrals.overlap_gradients, velocities[self.integrals.atoms])

    def turning(self, velocities: Floats) -> Floats:
        """The antisymmetric D of equation (11), by (13) or (14)."""
        rates = self.rates(velocities)
        moving = self.inverse.T @ rates @ self.inverse
        if not self._is_lowdin:
            return np.tril(moving, -1).T - np.tril(moving, -1)
        vectors, roots = self._directions, self._roots
        growth = vectors.T @ (rates + rates.T) @ vectors / (roots[:, None] + roots)
        return vectors @ growth @ vectors.T @ self.inverse - moving
