"""The orthonormal frame, and how it turns as the atoms move: Wang et al., J. Chem. Phys. 135, 044126 (2011)."""

from typing import Literal, assert_never

import numpy as np
import scipy.linalg

from gpuaimd.arrays import Array, Floats
from gpuaimd.basis.gaussian.integrals import Integrals
from gpuaimd.compute.backend import Backend
from gpuaimd.errors import NumericalError

FrameKind = Literal["lowdin", "cholesky"]

LEAST_EIGENVALUE = 1e-8  # of the overlap: below it, rounding spoils the forces


def dependence(integrals: Integrals) -> str | None:
    """Return a message for the user if the functions are nearly linearly dependent, and else None."""
    (least,), vector = scipy.linalg.eigh(integrals.overlap, subset_by_index=[0, 0])
    if least > LEAST_EIGENVALUE:
        return None
    weights = np.bincount(integrals.atoms, vector[:, 0] ** 2)
    atoms = np.sort(np.argsort(-weights)[:2]) + 1
    return (
        f"The basis is nearly dependent: its overlap has the eigenvalue {least:.1e}, mostly from the functions of "
        f"atom {' and '.join(map(str, atoms))}. Use a basis set with fewer diffuse functions, or keep the atoms apart."
    )


class OrthonormalFrame:
    """An orthonormal basis that follows the atoms, by Lowdin's or Cholesky's factorisation S = U^T U of the overlap.

    Coefficients in the frame are U times those of the atoms' own functions. `inverse` is U^-1, on the host.
    """

    def __init__(self, backend: Backend, integrals: Integrals, kind: FrameKind) -> None:
        self._backend = backend
        self._kind = kind
        self._factorise(integrals)

    def move(self, positions: Floats) -> None:
        """Follow the atoms to these positions [atom, axis], in bohr."""
        if not np.array_equal(positions, self.integrals.positions):
            self._factorise(self.integrals.moved(positions))

    def _factorise(self, integrals: Integrals) -> None:
        norms, self._directions = np.linalg.eigh(integrals.overlap)
        if norms[0] <= LEAST_EIGENVALUE:
            raise NumericalError(dependence(integrals))
        self.integrals = integrals
        self._roots = np.sqrt(norms)
        match self._kind:
            case "lowdin":
                self.inverse = self._directions / self._roots @ self._directions.T
            case "cholesky":
                upper = scipy.linalg.cholesky(integrals.overlap)
                self.inverse = scipy.linalg.solve_triangular(upper, np.eye(len(norms)))
            case _:
                assert_never(self._kind)
        self._on_device = self._backend.to_device(self.inverse)

    def operator(self, matrix: Array) -> Array:
        """Take an operator's matrix M from the atoms' functions to the frame, as U^-T M U^-1, on the device."""
        return self._on_device.T @ matrix @ self._on_device

    def density(self, matrix: Array) -> Array:
        """Take a density matrix P from the frame to the atoms' functions, as U^-1 P U^-T, on the device."""
        return self._on_device @ matrix @ self._on_device.T

    def rates(self, velocities: Floats) -> Floats:
        """Return B = <i|dj/dt> over the atoms' functions, for velocities [atom, axis]: equation (7) of Wang et al."""
        return -np.einsum("aij,ja->ij", self.integrals.overlap_gradients, velocities[self.integrals.atoms])

    def turning(self, velocities: Floats) -> Floats:
        """Return the antisymmetric matrix D by which the frame turns, for velocities [atom, axis].

        It is equation (11) of Wang et al., evaluated by their (13) or (14).
        """
        rates = self.rates(velocities)
        moving = self.inverse.T @ rates @ self.inverse
        match self._kind:
            case "lowdin":
                vectors = self._directions
                growth = vectors.T @ (rates + rates.T) @ vectors / (self._roots[:, None] + self._roots)
                return vectors @ growth @ vectors.T @ self.inverse - moving
            case "cholesky":
                return np.tril(moving, -1).T - np.tril(moving, -1)
            case _:
                assert_never(self._kind)
