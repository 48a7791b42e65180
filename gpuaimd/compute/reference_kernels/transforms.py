"""Twins of `kernels/transforms.h`."""

import numpy as np

from gpuaimd.arrays import Array
from gpuaimd.compute.sources import BRICK


def copy_runs(
    groups: int, count: int, width: int, source_runs: Array, source_skip: int, source: Array, out_runs: Array,
    out_skip: int, out: Array,
) -> None:  # fmt: skip
    rows = np.arange(groups // -(-count // BRICK))[:, None]
    item = np.complex128 if width == 2 else np.float64
    taken = source.view(item)[source_runs[0::2] + (rows + source_skip) * source_runs[1::2]]
    out.view(item)[out_runs[0::2] + (rows + out_skip) * out_runs[1::2]] = taken


def scale_by_even(groups: int, rows: int, columns: int, factors: Array, planes: Array) -> None:
    i, j = (np.minimum(np.arange(n), n - np.arange(n)) for n in (rows, columns))
    spectrum = planes.view(np.complex128).reshape(-1, rows, columns)
    spectrum *= factors.reshape(-1, rows // 2 + 1, columns // 2 + 1)[:, i][:, :, j]
