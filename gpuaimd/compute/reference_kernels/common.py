"""Twins of `kernels/common.h`."""

import numpy as np

from gpuaimd.arrays import Array
from gpuaimd.compute.sources import EDGE, SPLINE_INTERVALS

_STEP = 1e-40  # f'(x) = Im f(x + ih) / h has no rounding error, however small h is
_POINTS = np.indices((EDGE,) * 3).reshape(3, 1, -1)


def nudged(values: Array, which: int) -> list[Array]:
    """`values` with a complex step on one of them; `slope` reads the derivative off the result."""
    return [value + 1j * _STEP * (index == which) for index, value in enumerate(values)]


def slope(result: Array) -> Array:
    return result.imag / _STEP


def spline(tables: Array, table: Array, reach2: Array, r2: Array) -> tuple[Array, Array]:
    """The value, and the derivative by r^2."""
    at = np.minimum(r2 * (SPLINE_INTERVALS / reach2), SPLINE_INTERVALS)
    row = at.astype(int)
    c0, c1, c2, c3 = np.moveaxis(tables.reshape(-1, SPLINE_INTERVALS + 1, 4)[table, row], -1, 0)
    t = at - row
    return c0 + t * (c1 + t * (c2 + t * c3)), SPLINE_INTERVALS / reach2 * (c1 + t * (2 * c2 + 3 * t * c3))


def separation(atoms: Array, corners: Array, spacing: Array) -> Array:
    """[axis, brick, point], from one atom, or one for each brick, to the bricks' points."""
    return (corners.reshape(-1, 3) - atoms).T[:, :, None] + spacing[:, None, None] * _POINTS


def inside(masks: Array) -> Array:
    """[brick, point]: 1 where the mask's bit is set."""
    return np.unpackbits(masks.view(np.uint8), bitorder="little").reshape(len(masks), EDGE**3)


def times_i(fields: Array) -> Array:
    """Multiply orbitals, stored as pairs of real fields, by i."""
    return np.stack([-fields[1::2], fields[0::2]], axis=1).reshape(fields.shape)
