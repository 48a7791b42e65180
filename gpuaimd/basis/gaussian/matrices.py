"""Fields and orbitals in the frame. Every rank has them whole.

A Hermitian matrix is stored as its real plus its imaginary part, which are its symmetric and its antisymmetric one.
The plain dot product of two such is the trace of their product.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod

import numpy as np

from gpuaimd.arrays import Array, Floats, HostArray
from gpuaimd.basis.gaussian.frame import Frame
from gpuaimd.basis.interface import AtomField, Operator, Selection
from gpuaimd.basis.layout import FieldLayout, OrbitalLayout
from gpuaimd.compute.operations import scaled_sum, times_i
from gpuaimd.compute.parallel.mesh import Mesh
from gpuaimd.compute.shard import Shard
from gpuaimd.compute.sources import BRICK
from gpuaimd.species.ions import Ions


def whole_bricks(count: int) -> int:
    return -(-count // BRICK) * BRICK


def _shard(array: Array) -> Shard:
    """Describe a whole array [row, ..., value]. The axes in between, such as spins, count as its parts."""
    parts = prod(array.shape[1:-1])
    bricks = array.shape[-1] // BRICK
    return Shard(array, (len(array), parts, bricks, BRICK), slice(0, len(array)), np.arange(bricks))


@dataclass
class _FixedDensity:
    """The frame carries it along with the atoms."""

    field: Array

    def move(self, positions: Floats) -> None: ...

    def forces(self, partner: Array) -> Floats:
        return np.zeros(3)


class MatrixFields(FieldLayout):
    volume_element = 1.0

    def __init__(self, mesh: Mesh, frame: Frame) -> None:
        self.frame, self.order, self._first = frame, len(frame.inverse), (frame.integrals, frame.inverse)
        super().__init__(mesh, [whole_bricks(self.order**2)])

    def matrix(self, field: Array) -> Array:
        """A view."""
        return field[: self.order**2].reshape(self.order, self.order)

    def hermitian(self, field: Array) -> Array:
        matrix = self.matrix(field)
        return (0.5 + 0.5j) * matrix + (0.5 - 0.5j) * matrix.T

    def field(self, matrix: Array) -> Array:
        field = self._backend.zeros((self.size,))
        self.matrix(field)[...] = matrix
        return field

    def operator(self, integrals: Floats) -> Array:
        """The field of a host matrix over the atoms' functions."""
        return self.field(self.frame.operator(self._backend.to_device(integrals)))

    def over_atoms(self, densities: Array) -> Array:
        """[spin, i, j], over the atoms' functions."""
        return self._backend.xp.stack([self.frame.density(self.matrix(density)) for density in densities])

    def sum_over_atoms(self, matrices: Sequence[Array]) -> HostArray:
        """Return the sum of some density-like matrices in the frame, on the host and over the atoms' functions."""
        total = self._backend.to_host(sum(matrices[1:], matrices[0]))
        return self.frame.inverse @ total @ self.frame.inverse.T

    def moments(self, density: Array, centre: Floats) -> tuple[float, Floats]:
        matrix, integrals = self._backend.to_host(self.over_atoms(density[None])[0]), self.frame.integrals
        return float(np.vdot(integrals.overlap, matrix)), np.einsum("aij,ij->a", integrals.coordinates, matrix)

    def ramp(self, slope: Floats, centre: Floats) -> tuple[Array, float]:
        integrals, inverse = self.frame.integrals, self.frame.inverse
        matrix = (
            inverse.T @ (np.tensordot(slope, integrals.coordinates, 1) - slope @ centre * integrals.overlap) @ inverse
        )
        return self.field(self._backend.to_device(matrix)), float(np.linalg.norm(matrix, 2))

    def coulomb_potential(self, density: Array, out: Array) -> None:
        """Only a measure of size: the matrix counts as it stands."""
        out[...] = density

    def atom_density(self, ions: Ions, select: Selection) -> AtomField:
        """That of the first geometry."""
        integrals, root = self._first[0], np.linalg.inv(self._first[1])
        return _FixedDensity(self.field(self._backend.to_device(root @ integrals.atomic_density() @ root.T)))

    def shard(self, fields: Array) -> Shard:
        return _shard(fields)


class MatrixOrbitals(OrbitalLayout):
    def __init__(self, mesh: Mesh, fields: MatrixFields) -> None:
        super().__init__(mesh, [whole_bricks(fields.order)], 1 << 40)
        self._fields, self._order = fields, fields.order

    def smooth_noise(self, count: int) -> Array:
        return self._backend.to_device(np.eye(count, self.size)[:, None])

    def _times(self, rows: Array, matrix: Array) -> Array:
        out = self._backend.zeros(rows.shape)
        out[..., : self._order] = rows[..., : self._order] @ matrix
        return out

    def multiply(self, field: Array, source: Array, out: Array, scale: complex, base: Array | None) -> None:
        matrix = self._fields.matrix(field) / 2
        term = self._times(source, matrix + matrix.T)
        if source.shape[1] == 2:
            term += times_i(self._backend, self._times(source, matrix.T - matrix))
        scaled_sum(self._backend, base, scale, term, out)

    apply_local = multiply  # the kinetic energy is part of the potential's matrix

    def kinetic_preconditioner(self, energy: float) -> Operator:
        frame = self._fields.frame
        kinetic = frame.inverse.T @ frame.integrals.kinetic @ frame.inverse
        matrix = self._backend.to_device(np.linalg.inv(np.eye(self._order) + kinetic / energy))

        def soften(source: Array, out: Array) -> None:
            out[...] = self._times(source, matrix)

        return soften

    def add_density(self, orbitals: Array, weights: Floats, partial: Array, *, keep: bool = False) -> None:
        occupied = self._backend.to_device(weights)[:, None, None] * orbitals
        if orbitals.shape[1] == 2:
            occupied = occupied - times_i(self._backend, occupied)
        left, right = (rows.reshape(-1, self.size)[:, : self._order] for rows in (occupied, orbitals))
        matrix = self._fields.matrix(partial)
        matrix += left.T @ right

    def coefficients(self, orbitals: Array) -> Array:
        """[state, function], of complex orbitals."""
        return orbitals[:, 0, : self._order] + 1j * orbitals[:, 1, : self._order]

    def set_coefficients(self, rows: Array, orbitals: Array) -> None:
        orbitals[:, 0, : self._order] = rows.real
        if orbitals.shape[1] == 2:
            orbitals[:, 1, : self._order] = rows.imag

    def shard(self, orbitals: Array, count: int) -> Shard:
        return _shard(orbitals)
