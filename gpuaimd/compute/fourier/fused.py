"""The classes of `staged` for the `cpu` back end: plans for `kernels/fourier_cpu.h`, where a stage is one call."""

import ctypes
from functools import cache
from math import prod
from typing import Any

import numpy as np

from gpuaimd.arrays import Array, Integers
from gpuaimd.compute.backend import Backend
from gpuaimd.compute.fourier.lengths import radices
from gpuaimd.compute.fourier.staged import Sum, Waves
from gpuaimd.compute.host_build import address, load_library
from gpuaimd.compute.sources import EDGE

_ELEMENT = 2 * EDGE * 8  # bytes


def _axis(length: int) -> tuple[Any, ...]:
    factors, roots = radices(length), []
    for number, radix in enumerate(factors):
        left = length // prod(factors[: number + 1])
        roots += [np.outer(np.arange(left), np.arange(radix)).ravel() / (left * radix), np.arange(radix) / radix]
    turns = np.concatenate(roots)
    return length, len(factors), np.array(factors), np.exp(-2j * np.pi * (turns - np.rint(turns)))


@cache
def _function(name: str, *types: type) -> Any:
    """After the threads and the plan, each argument is a double or a 64-bit word."""
    own = (ctypes.c_double if issubclass(kind, float) else ctypes.c_longlong for kind in types)
    return ctypes.CFUNCTYPE(None, ctypes.c_int, ctypes.c_void_p, *own)((name, load_library()))


class _Plan:
    """A C structure of 64-bit words: numbers, and pointers to tables that it keeps alive."""

    def __init__(self, backend: Backend, *members: Any) -> None:
        self._backend = backend
        self._members = [
            np.array(m, np.int32 if m.dtype.kind == "i" else m.dtype, order="C") if isinstance(m, np.ndarray) else m
            for m in members
        ]
        words = [address(m) if isinstance(m, np.ndarray) else int(m) for m in self._members]
        self._words = (ctypes.c_longlong * len(words))(*words)
        self._address = ctypes.addressof(self._words)

    def _call(self, name: str, *arguments: Any) -> None:
        """`address` refuses an array that is not contiguous."""
        raw = [address(a) if type(a) is np.ndarray else a for a in arguments]
        _function(name, *map(type, raw))(self._backend.threads, self._address, *raw)


class WaveColumns(_Plan):
    def __init__(self, backend: Backend, waves: Waves) -> None:
        groups, slots = waves.places[:, 1] // EDGE, 2 * EDGE * waves.places[:, 0::2] + waves.places[:, 1::2] % EDGE
        order = np.argsort(groups, kind="stable")
        firsts = np.searchsorted(groups[order], np.arange(-(-waves.width // EDGE) + 1))
        super().__init__(
            backend, *_axis(waves.length), waves.width, waves.paired, waves.origin, len(order), waves.size, firsts,
            np.column_stack([order, slots[order]]),
        )  # fmt: skip

    def fill(self, source: Array, columns: Array) -> None:
        self._call("waves_to_columns", len(source), source, columns)

    def read(self, columns: Array, norm: float, terms: Sum, out: Array) -> None:
        self._call("columns_to_waves", len(out), columns, norm, *terms.arguments(out))


class BrickLines(_Plan):
    def __init__(self, backend: Backend, length: int, stacks: Integers, layers: Integers) -> None:
        bricks = np.full((stacks.max() + 1, layers.max() + 1), -1)
        bricks[stacks, layers] = np.arange(len(stacks))
        super().__init__(backend, *_axis(length), *bricks.shape, bricks)

    def to_spectrum(self, field: Array, spectrum: Array) -> None:
        self._call("bricks_to_spectrum", field, spectrum)

    def to_bricks(self, spectrum: Array, field: Array) -> None:
        self._call("spectrum_to_bricks", spectrum, field)


class Planes(_Plan):
    most_kept_bytes = 8 << 20  # beyond the cache, to transform again is as quick as to read

    def __init__(
        self, backend: Backend, shape: tuple[int, int], height: int, pitch: int, places: list[Integers]
    ) -> None:
        (nx, ny), (x, y) = shape, np.divmod(np.concatenate(places), shape[1])
        used, y = np.unique(y, return_inverse=True)
        zero = len(used)
        stride = (zero + 1) | 1  # odd, so that a column of the strip falls in every set of the cache
        filled, along_y = np.full((zero, nx), zero), np.full(ny, zero)
        filled[y, x], along_y[used] = x * stride + y, np.arange(zero)
        super().__init__(
            backend, *_axis(nx), *_axis(ny), height, pitch, len(places), zero, stride,
            np.array([len(own) for own in places]), x * stride + y,
            *(_ELEMENT * table for table in (filled, stride * np.arange(nx), along_y)),
        )  # fmt: skip

    def multiply(self, columns: Array, transforms: int, field: Array, kept: Array | None = None) -> None:
        self._call("multiply_planes", transforms, columns, field, 0, 0 if kept is None else kept)

    def multiply_by_even(self, columns: Array, quarter: Array) -> None:
        self._call("multiply_planes", 1, columns, quarter, 1, 0)

    def add_squares(
        self, columns: Array, transforms: int, weights: Array, density: Array, kept: Array | None = None
    ) -> None:
        self._call("add_plane_squares", transforms, columns, weights, density, 0 if kept is None else kept)

    def to_points(self, columns: Array, transforms: int, fields: Array) -> None:
        self._call("columns_to_points", transforms, columns, len(fields), fields)

    def from_points(self, columns: Array, transforms: int, fields: Array) -> None:
        self._call("points_to_columns", transforms, columns, len(fields), fields)
