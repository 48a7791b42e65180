"""Reference kernels for `kernels/ionic.h`."""

import numpy as np

from gpuaimd.arrays import HostArray
from gpuaimd.compute.reference_kernels.common import separation, spline

_CHUNK = 64  # the bricks in one partial sum


def _potential(
    d: HostArray, table: int, tables: HostArray, reaches2: HostArray, charges: HostArray
) -> tuple[HostArray, HostArray]:
    """Return one ion's potential at the separations `d`, and its derivative by r^2."""
    r2 = (d * d).sum(0)
    near = r2 < reaches2[table]
    far_r2 = np.maximum(r2, reaches2[table])
    value = -charges[table] / np.sqrt(far_r2)
    by_r2 = -0.5 * value / far_r2
    value[near], by_r2[near] = spline(tables, table, reaches2[table], r2[near])
    return value, by_r2


def ionic_potential(
    groups: int,
    atoms: int,
    positions: HostArray,
    species: HostArray,
    tables: HostArray,
    reaches2: HostArray,
    charges: HostArray,
    corners: HostArray,
    spacing: HostArray,
    out: HostArray,
) -> None:
    """Compute the local potential of all ions in free space: a spline near each, and -charge / r beyond."""
    out[:] = 0
    for position, table in zip(positions.reshape(-1, 3), species, strict=True):
        d = separation(position, corners, spacing)
        value, _ = _potential(d, table, tables, reaches2, charges)
        out += value.ravel()


def ionic_forces(
    groups: int,
    atoms: int,
    positions: HostArray,
    species: HostArray,
    tables: HostArray,
    reaches2: HostArray,
    charges: HostArray,
    corners: HostArray,
    spacing: HostArray,
    bricks: int,
    density: HostArray,
    gradients: HostArray,
) -> None:
    """Compute gradients[chunk, atom, 4], the sums over 64 bricks that give each ion's force and energy.

    The first three are the sums of density grad(v), and the last is that of density v, with v the atom's potential.
    """
    for atom, position in enumerate(positions.reshape(-1, 3)):
        d = separation(position, corners, spacing)
        value, by_r2 = _potential(d, species[atom], tables, reaches2, charges)
        sums = (density.reshape(bricks, -1) * np.concatenate([2 * by_r2 * d, value[None]])).sum(2)
        gradients.reshape(-1, atoms, 4)[:, atom] = np.add.reduceat(sums.T, np.arange(0, bricks, _CHUNK))
