"""Reference kernels for `kernels/fields.h`."""

import numpy as np

from gpuaimd.arrays import HostArray
from gpuaimd.compute.sources import BRICK

_CHUNK = 64 * BRICK  # the values in one partial sum


def add_density(groups: int, fields: int, size: int, weights: HostArray, source: HostArray, density: HostArray) -> None:
    """Add the sum over fields of weights[field] source[field]^2 to `density`."""
    density += weights @ source.reshape(fields, size) ** 2


def partial_products(
    groups: int, chunks: int, size: int, left_step: int, left: HostArray, right: HostArray, partial: HostArray
) -> None:
    """Compute partial[row, chunk], the sum of left[row] right[row] over each chunk of 64 bricks.

    `left` may be a single row.
    """
    products = left.reshape(-1, size) * right.reshape(-1, size)
    partial[:] = np.add.reduceat(products, np.arange(chunks) * _CHUNK, axis=1).ravel()
