"""Twins of `kernels/ionic.h`."""

import numpy as np

from gpuaimd.arrays import Array
from gpuaimd.compute.reference_kernels.common import separation, spline


def _potential(d: Array, table: int, tables: Array, reaches2: Array, charges: Array) -> tuple[Array, Array]:
    r2 = (d * d).sum(0)
    near, far_r2 = r2 < reaches2[table], np.maximum(r2, reaches2[table])
    value = -charges[table] / np.sqrt(far_r2)
    by_r2 = -0.5 * value / far_r2
    value[near], by_r2[near] = spline(tables, table, reaches2[table], r2[near])
    return value, by_r2


def ionic_potential(
    groups: int, atoms: int, positions: Array, species: Array, tables: Array, reaches2: Array,
    charges: Array, corners: Array, spacing: Array, out: Array,
) -> None:  # fmt: skip
    out[:] = 0
    for position, table in zip(positions.reshape(-1, 3), species, strict=True):
        out += _potential(separation(position, corners, spacing), table, tables, reaches2, charges)[0].ravel()


def ionic_forces(
    groups: int, atoms: int, positions: Array, species: Array, tables: Array, reaches2: Array,
    charges: Array, corners: Array, spacing: Array, bricks: int, density: Array, pulls: Array,
) -> None:  # fmt: skip
    for atom, position in enumerate(positions.reshape(-1, 3)):
        d = separation(position, corners, spacing)
        value, by_r2 = _potential(d, species[atom], tables, reaches2, charges)
        sums = (density.reshape(bricks, -1) * np.concatenate([2 * by_r2 * d, value[None]])).sum(2)
        pulls.reshape(-1, atoms, 4)[:, atom] = np.add.reduceat(sums.T, np.arange(0, bricks, 64))
