"""Twins of `kernels/fields.h`."""

import numpy as np

from gpuaimd.arrays import Array
from gpuaimd.compute.sources import BRICK


def add_density(groups: int, fields: int, size: int, weights: Array, source: Array, density: Array) -> None:
    density += weights @ source.reshape(fields, size) ** 2


def partial_products(
    groups: int, chunks: int, size: int, left_step: int, left: Array, right: Array, partial: Array
) -> None:
    products = left.reshape(-1, size) * right.reshape(-1, size)
    partial[:] = np.add.reduceat(products, np.arange(chunks) * 64 * BRICK, axis=1).ravel()
