"""Reference kernels for `kernels/transforms.h`."""

import numpy as np

from gpuaimd.arrays import HostArray
from gpuaimd.compute.sources import BRICK


def copy_runs(
    groups: int,
    count: int,
    width: int,
    source_runs: HostArray,
    source_skip: int,
    source: HostArray,
    out_runs: HostArray,
    out_skip: int,
    out: HostArray,
) -> None:
    """Copy `count` strided runs of real or complex items (`width` 1 or 2) from `source` to `out`.

    Run i starts at item runs[i, 0] and steps by runs[i, 1]. On either side, its first rows can be skipped.
    """
    rows = np.arange(groups // -(-count // BRICK))[:, None]
    item = np.complex128 if width == 2 else np.float64
    taken = source.view(item)[source_runs[0::2] + (rows + source_skip) * source_runs[1::2]]
    out.view(item)[out_runs[0::2] + (rows + out_skip) * out_runs[1::2]] = taken


def scale_by_even(groups: int, rows: int, columns: int, factors: HostArray, planes: HostArray) -> None:
    """Multiply complex planes [plane, i, j] by real factors that are even in i and j, of which a quarter is stored."""
    i, j = (np.minimum(np.arange(n), n - np.arange(n)) for n in (rows, columns))
    spectrum = planes.view(np.complex128).reshape(-1, rows, columns)
    spectrum *= factors.reshape(-1, rows // 2 + 1, columns // 2 + 1)[:, i][:, :, j]
