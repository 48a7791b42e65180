"""Twins of `kernels/atom_functions.h`."""

from math import pi, sqrt

import numpy as np
from scipy.sparse import bsr_array

from gpuaimd.arrays import Array
from gpuaimd.compute.reference_kernels.common import inside, nudged, separation, slope, spline, times_i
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


def solid_harmonics(harmonics: Array, vectors: Array) -> Array:
    """r^l Y_lm of vectors[axis][row], with harmonics[row] = l^2 + l + m."""
    result = np.zeros_like(vectors[0])
    for harmonic in np.unique(harmonics):
        rows = harmonics == harmonic
        result[rows] = _SOLID_HARMONICS[harmonic](*(component[rows] for component in vectors))
    return result


def tabulate_tiles(
    groups: int, tile_functions: Array, tile_bricks: Array, kinds: Array, centres: Array, tables: Array,
    reaches2: Array, corners: Array, spacing: Array, masks: Array, values: Array,
) -> None:  # fmt: skip
    table, harmonics = kinds.reshape(-1, 2)[tile_functions].T
    d = separation(centres.reshape(-1, 3)[tile_functions], corners, spacing)
    radial, _ = spline(tables, table[:, None], reaches2[table, None], (d * d).sum(0))
    values[:] = (inside(masks[tile_bricks]) * radial * solid_harmonics(harmonics, d)).ravel()


def tabulate_tile_slopes(
    groups: int, tile_functions: Array, tile_bricks: Array, kinds: Array, centres: Array, tables: Array,
    reaches2: Array, corners: Array, spacing: Array, masks: Array, directions: Array, values: Array,
) -> None:  # fmt: skip
    table, harmonics = kinds.reshape(-1, 2)[tile_functions].T
    d = separation(centres.reshape(-1, 3)[tile_functions], corners, spacing)
    along = directions.reshape(-1, 3)[tile_functions].T[:, :, None]
    radial, by_r2 = spline(tables, table[:, None], reaches2[table, None], (d * d).sum(0))
    angular = sum(along[axis] * slope(solid_harmonics(harmonics, nudged(d, axis))) for axis in range(3))
    slopes = 2 * (d * along).sum(0) * by_r2 * solid_harmonics(harmonics, d) + radial * angular
    values[:] = (inside(masks[tile_bricks]) * slopes).ravel()


def project_tiles(
    groups: int, fields: int, functions: int, size: int, first_tiles: Array, tile_bricks: Array, values: Array,
    source: Array, overlaps: Array,
) -> None:  # fmt: skip
    matrix = bsr_array((values.reshape(-1, 1, BRICK), tile_bricks, first_tiles), shape=(functions, size))
    overlaps[:] = np.ravel([matrix @ field for field in source.reshape(-1, size)])


def add_tiles(
    groups: int, fields: int, count: int, functions: int, size: int, first_entries: Array, brick_tiles: Array,
    tile_functions: Array, tile_bricks: Array, values: Array, strengths: Array, coefficients: Array,
    scale: float, imaginary: int, out: Array,
) -> None:  # fmt: skip
    weights = scale * strengths * coefficients.reshape(-1, functions)
    tiles = values.reshape(-1, BRICK, 1)[brick_tiles]
    matrix = bsr_array((tiles, tile_functions[brick_tiles], first_entries), shape=(count * BRICK, functions))
    sums = (matrix @ (times_i(weights) if imaginary else weights).T).T
    bricks = tile_bricks[brick_tiles[first_entries[:-1]]]
    out.reshape(len(weights), -1, BRICK)[:, bricks] += sums.reshape(len(weights), count, BRICK)


def tile_gradients(
    groups: int, tile_functions: Array, tile_bricks: Array, kinds: Array, centres: Array, tables: Array,
    reaches2: Array, corners: Array, spacing: Array, masks: Array, fields: int, functions: int, size: int,
    coefficients: Array, source: Array, pulls: Array,
) -> None:  # fmt: skip
    rows = zip(coefficients.reshape(fields, -1), source.reshape(fields, -1, BRICK), strict=True)
    weight = inside(masks[tile_bricks]) * sum(c[tile_functions, None] * f[tile_bricks] for c, f in rows)
    table, harmonics = kinds.reshape(-1, 2)[tile_functions].T
    d = separation(centres.reshape(-1, 3)[tile_functions], corners, spacing)
    radial, by_r2 = spline(tables, table[:, None], reaches2[table, None], (d * d).sum(0))
    for axis in range(3):
        angular = solid_harmonics(harmonics, nudged(d, axis))
        pulls[axis::3] = (weight * (2 * d[axis] * by_r2 * angular.real + radial * slope(angular))).sum(1)


def sum_tiles(groups: int, first_tiles: Array, pulls: Array, sums: Array) -> None:
    owners = np.repeat(np.arange(groups // 3), np.diff(first_tiles))
    for axis in range(3):
        sums[axis::3] = np.bincount(owners, pulls[axis::3], groups // 3)
