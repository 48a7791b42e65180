"""Reference kernels for `kernels/atom_functions.h`.

A function is a radial spline times a real solid harmonic, centred on an atom. A tile is one function on one brick.
kinds[function] is (its spline's table, its harmonic).
"""

from collections.abc import Sequence
from math import pi, sqrt

import numpy as np
from scipy.sparse import bsr_array

from gpuaimd.arrays import HostArray
from gpuaimd.compute.reference_kernels.common import (
    complex_step_derivative,
    inside,
    separation,
    spline,
    times_i,
    with_complex_step,
)
from gpuaimd.compute.sources import BRICK

_SOLID_HARMONICS = (
    lambda x, y, z: sqrt(1 / 4 / pi) + 0 * x,
    lambda x, y, z: sqrt(3 / 4 / pi) * y,
    lambda x, y, z: sqrt(3 / 4 / pi) * z,
    lambda x, y, z: sqrt(3 / 4 / pi) * x,
    lambda x, y, z: sqrt(15 / 4 / pi) * x * y,
    lambda x, y, z: sqrt(15 / 4 / pi) * y * z,
    lambda x, y, z: sqrt(5 / 16 / pi) * (2 * z * z - x * x - y * y),
    lambda x, y, z: sqrt(15 / 4 / pi) * x * z,
    lambda x, y, z: sqrt(15 / 16 / pi) * (x * x - y * y),
    lambda x, y, z: sqrt(35 / 32 / pi) * y * (3 * x * x - y * y),
    lambda x, y, z: sqrt(105 / 4 / pi) * x * y * z,
    lambda x, y, z: sqrt(21 / 32 / pi) * y * (4 * z * z - x * x - y * y),
    lambda x, y, z: sqrt(7 / 16 / pi) * z * (2 * z * z - 3 * x * x - 3 * y * y),
    lambda x, y, z: sqrt(21 / 32 / pi) * x * (4 * z * z - x * x - y * y),
    lambda x, y, z: sqrt(105 / 16 / pi) * z * (x * x - y * y),
    lambda x, y, z: sqrt(35 / 32 / pi) * x * (x * x - 3 * y * y),
)


def solid_harmonics(harmonics: HostArray, vectors: HostArray | Sequence[HostArray]) -> HostArray:
    """Return the real solid harmonics r^l Y_lm of vectors[axis][row], with harmonics[row] = l^2 + l + m, l <= 3."""
    result = np.zeros_like(vectors[0])
    for harmonic in np.unique(harmonics):
        rows = harmonics == harmonic
        result[rows] = _SOLID_HARMONICS[harmonic](*(component[rows] for component in vectors))
    return result


def tabulate_tiles(
    groups: int,
    tile_functions: HostArray,
    tile_bricks: HostArray,
    kinds: HostArray,
    centres: HostArray,
    tables: HostArray,
    reaches2: HostArray,
    corners: HostArray,
    spacing: HostArray,
    masks: HostArray,
    values: HostArray,
) -> None:
    """Compute values[tile, point], each tile's function on its brick, and zero outside the mask."""
    table, harmonics = kinds.reshape(-1, 2)[tile_functions].T
    d = separation(centres.reshape(-1, 3)[tile_functions], corners, spacing)
    radial, _ = spline(tables, table[:, None], reaches2[table, None], (d * d).sum(0))
    values[:] = (inside(masks[tile_bricks]) * radial * solid_harmonics(harmonics, d)).ravel()


def tabulate_tile_derivatives(
    groups: int,
    tile_functions: HostArray,
    tile_bricks: HostArray,
    kinds: HostArray,
    centres: HostArray,
    tables: HostArray,
    reaches2: HostArray,
    corners: HostArray,
    spacing: HostArray,
    masks: HostArray,
    directions: HostArray,
    values: HostArray,
) -> None:
    """Compute values[tile, point], the derivative of each tile's function along directions[function]."""
    table, harmonics = kinds.reshape(-1, 2)[tile_functions].T
    d = separation(centres.reshape(-1, 3)[tile_functions], corners, spacing)
    along = directions.reshape(-1, 3)[tile_functions].T[:, :, None]
    radial, by_r2 = spline(tables, table[:, None], reaches2[table, None], (d * d).sum(0))
    by_axis = [complex_step_derivative(solid_harmonics(harmonics, with_complex_step(d, axis))) for axis in range(3)]
    angular = sum(along[axis] * by_axis[axis] for axis in range(3))
    derivatives = 2 * (d * along).sum(0) * by_r2 * solid_harmonics(harmonics, d) + radial * angular
    values[:] = (inside(masks[tile_bricks]) * derivatives).ravel()


def project_tiles(
    groups: int,
    fields: int,
    functions: int,
    size: int,
    first_tiles: HostArray,
    tile_bricks: HostArray,
    values: HostArray,
    source: HostArray,
    overlaps: HostArray,
) -> None:
    """Compute overlaps[field, function], the sum over the points of each function times source[field]."""
    matrix = bsr_array((values.reshape(-1, 1, BRICK), tile_bricks, first_tiles), shape=(functions, size))
    overlaps[:] = np.ravel([matrix @ field for field in source.reshape(-1, size)])


def add_tiles(
    groups: int,
    fields: int,
    count: int,
    functions: int,
    size: int,
    first_entries: HostArray,
    brick_tiles: HostArray,
    tile_functions: HostArray,
    tile_bricks: HostArray,
    values: HostArray,
    strengths: HostArray,
    coefficients: HostArray,
    scale: float,
    imaginary: int,
    out: HostArray,
) -> None:
    """Add scale times the sum of strengths[function] coefficients[field, function] |function> to out[field].

    The scale is times i if `imaginary`. Of the `count` bricks that have tiles, number n has those that `brick_tiles`
    lists from first_entries[n] to first_entries[n + 1].
    """
    weights = scale * strengths * coefficients.reshape(-1, functions)
    tiles = values.reshape(-1, BRICK, 1)[brick_tiles]
    matrix = bsr_array((tiles, tile_functions[brick_tiles], first_entries), shape=(count * BRICK, functions))
    if imaginary:
        weights = times_i(weights)
    sums = (matrix @ weights.T).T
    bricks = tile_bricks[brick_tiles[first_entries[:-1]]]
    out.reshape(len(weights), -1, BRICK)[:, bricks] += sums.reshape(len(weights), count, BRICK)


def tile_gradients(
    groups: int,
    tile_functions: HostArray,
    tile_bricks: HostArray,
    kinds: HostArray,
    centres: HostArray,
    tables: HostArray,
    reaches2: HostArray,
    corners: HostArray,
    spacing: HostArray,
    masks: HostArray,
    fields: int,
    functions: int,
    size: int,
    coefficients: HostArray,
    source: HostArray,
    gradients: HostArray,
) -> None:
    """Compute gradients[tile, axis], the sum over a tile's points of grad(function) times a weight.

    weight = sum over fields of coefficients[field, function] source[field]
    """
    rows = zip(coefficients.reshape(fields, -1), source.reshape(fields, -1, BRICK), strict=True)
    weight = inside(masks[tile_bricks]) * sum(c[tile_functions, None] * f[tile_bricks] for c, f in rows)
    table, harmonics = kinds.reshape(-1, 2)[tile_functions].T
    d = separation(centres.reshape(-1, 3)[tile_functions], corners, spacing)
    radial, by_r2 = spline(tables, table[:, None], reaches2[table, None], (d * d).sum(0))
    for axis in range(3):
        angular = solid_harmonics(harmonics, with_complex_step(d, axis))
        derivative = 2 * d[axis] * by_r2 * angular.real + radial * complex_step_derivative(angular)
        gradients[axis::3] = (weight * derivative).sum(1)


def sum_tiles(groups: int, first_tiles: HostArray, gradients: HostArray, sums: HostArray) -> None:
    """Compute sums[function, axis], the sum of gradients[tile, axis] over each function's tiles."""
    owners = np.repeat(np.arange(groups // 3), np.diff(first_tiles))
    for axis in range(3):
        sums[axis::3] = np.bincount(owners, gradients[axis::3], groups // 3)
