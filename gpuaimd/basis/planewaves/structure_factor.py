"""Sums over one element's atoms of exp(-i G . R), as products of a matrix for (x, y) with one for z."""

import numpy as np

from gpuaimd.arrays import Array, Floats
from gpuaimd.basis.planewaves.sphere import Sphere


class StructureFactor:
    """The products fill a rectangle [column, z], of which the sphere is a part."""

    def __init__(self, waves: Sphere) -> None:
        self._backend = backend = waves.link.backend
        millers, least = waves.millers, waves.millers.min(axis=0)
        orders = [np.arange(low, high + 1) for low, high in zip(least, millers.max(axis=0), strict=True)]
        x, y, z = (millers - least).T
        columns, column_of = np.unique(x * len(orders[1]) + y, return_inverse=True)
        x, y = np.divmod(columns, len(orders[1]))
        self._exponents = -2j * np.pi * np.repeat(np.eye(3), list(map(len, orders)), axis=1) * np.concatenate(orders)
        self._x, self._y = (backend.to_device(places, np.int64) for places in (x, y + len(orders[0])))
        self._z = slice(len(orders[0]) + len(orders[1]), None)
        places, self._shape = column_of * len(orders[2]) + z, (len(columns), len(orders[2]))
        waves_at = np.full(self._shape, waves.count)
        waves_at.flat[places] = np.arange(waves.count)
        self._places, self._waves_at = (backend.to_device(table, np.int64) for table in (places, waves_at))
        self._by_column = backend.to_device([orders[0][x], orders[1][y]])
        self._by_z = backend.to_device(orders[2][:, None])
        self._partner = backend.zeros((waves.count + 1,), np.complex128)  # ends in a zero, for the rectangle's corners

    def phases(self, fractions: Floats) -> tuple[Array, Array]:
        """[column, atom] and [z, atom]."""
        xp = self._backend.xp
        phases = self._backend.to_device(np.exp(fractions % 1 @ self._exponents).T, np.complex128)
        return xp.take(phases, self._x, axis=0) * xp.take(phases, self._y, axis=0), phases[self._z]

    def values(self, phases: tuple[Array, Array]) -> Array:
        """[wave]."""
        return self._backend.xp.take(phases[0] @ phases[1].T, self._places)

    def moments(self, phases: tuple[Array, Array], shape: Array, partner: Array) -> Floats:
        """[atom, axis]: the sum over waves of Miller's index times Im(exp(-i G . R) shape conj(partner))."""
        (xy, z), xp = phases, self._backend.xp
        xp.multiply(partner.conj(), shape, out=self._partner[:-1])
        rectangle = xp.take(self._partner, self._waves_at)
        by_xy = self._by_column @ (xy * (rectangle @ z)).imag
        by_z = (xy * (rectangle @ (self._by_z * z))).imag.sum(axis=0)
        return self._backend.to_host(xp.vstack([by_xy, by_z])).T
