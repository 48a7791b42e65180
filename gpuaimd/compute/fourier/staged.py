"""Each stage as kernels between a library's transforms. No transform is normalised."""

from collections.abc import Callable
from functools import cache
from math import inf
from typing import Any, NamedTuple

import numpy as np

from gpuaimd.arrays import Array, Integers
from gpuaimd.compute.backend import Backend
from gpuaimd.compute.operations import as_reals
from gpuaimd.compute.sources import BRICK, EDGE


class Sum(NamedTuple):
    """out = base + scale (what comes back from real space + diagonal source)."""

    scale: complex
    diagonal: Array
    source: Array | None = None
    base: Array | None = None

    def arguments(self, out: Array) -> tuple[Any, ...]:
        """As the kernels take them, with `out` in the place of what is missing."""
        scale, diagonal, source, base = self
        return (
            (source is not None) + (base is not None), diagonal, out if source is None else source,
            float(scale.imag or scale.real), int(scale.imag != 0), out if base is None else base, out,
        )  # fmt: skip


class Waves(NamedTuple):
    """Where a field's coefficients lie among a rank's columns: see `kernels/waves.h`."""

    length: int  # of a column
    width: int  # the number of columns. If `paired`, a column and its mirror image are numbers 2n and 2n + 1.
    places: Integers  # [coefficient, (z, column, z of -G, column of -G)]
    paired: bool
    origin: int  # the coefficient of G = 0, or -1
    size: int


def kept_size(height: int, points: int) -> int:
    """The values of `kept` for each transform, with room for the `cpu` back end's idle lanes."""
    return 2 * points * EDGE * -(-height // EDGE)


class _Runs:
    """Strided runs through a flat array: run i holds the items starts[i] + steps[i] * row."""

    def __init__(self, backend: Backend, starts: Integers, steps: Integers | int) -> None:
        self._backend, self._count = backend, len(starts)
        self.table = backend.to_device(np.stack(np.broadcast_arrays(starts, steps), axis=1), np.int64)

    def copy(self, rows: int, source: Array, out_runs: "_Runs", out: Array, skip: int = 0, out_skip: int = 0) -> None:
        """Copy the first rows, after any that are skipped, to other runs of another array."""
        self._backend.launch(
            "copy_runs", rows * -(-self._count // BRICK), self._count, source.dtype.itemsize // 8,
            self.table, skip, as_reals(source), out_runs.table, out_skip, as_reals(out),
        )  # fmt: skip


class WaveColumns:
    """Between fields [field, value] of coefficients, and columns [z, transform, column] in real space along z."""

    def __init__(self, backend: Backend, waves: Waves) -> None:
        self._backend, self._waves, numbers = backend, waves, np.arange(len(waves.places))
        entries = np.full((waves.length, waves.width), -1)
        entries[tuple(waves.places.T[2:])] = -2 - numbers
        entries[tuple(waves.places.T[:2])] = numbers
        self._entries, self._places = backend.to_device(entries, np.int32), backend.to_device(waves.places, np.int32)

    def fill(self, source: Array, columns: Array) -> None:
        waves, transforms = self._waves, columns.shape[1]
        self._backend.launch(
            "pack_waves", waves.length * transforms, transforms, waves.width, self._entries, int(waves.paired),
            waves.origin, len(source), waves.size, source, as_reals(columns),
        )  # fmt: skip
        self._backend.fft(columns, 0, inverse=True)

    def read(self, columns: Array, norm: float, terms: Sum, out: Array) -> None:
        """Spoils the columns."""
        waves = self._waves
        self._backend.fft(columns, 0)
        self._backend.launch(
            "unpack_waves", len(out) * -(-waves.size // 2048), columns.shape[1], waves.width, self._places,
            int(waves.paired), waves.origin, len(waves.places), waves.size, as_reals(columns), norm,
            *terms.arguments(out),
        )  # fmt: skip


class BrickLines:
    """Between a field in bricks, padded to `length` along z, and its half spectrum [kz, line].

    Brick n is layer `layers[n]` of the stack `stacks[n]`, whose 16 lines follow each other.
    """

    def __init__(self, backend: Backend, length: int, stacks: Integers, layers: Integers) -> None:
        self._backend, lines = backend, EDGE**2 * (int(stacks.max()) + 1)
        starts = (EDGE * layers * lines + EDGE**2 * stacks)[:, None] + np.arange(EDGE**2)
        self._in_bricks = _Runs(backend, EDGE * np.arange(starts.size), 1)
        self._in_lines = _Runs(backend, starts.ravel(), lines)
        self._padded, self._result = backend.zeros((2, length, lines))

    def to_spectrum(self, field: Array, spectrum: Array) -> None:
        self._in_bricks.copy(EDGE, field, self._in_lines, self._padded)
        self._backend.real_fft(self._padded, spectrum, 0)

    def to_bricks(self, spectrum: Array, field: Array) -> None:
        self._backend.real_fft(self._result, spectrum, 0, inverse=True)
        self._in_lines.copy(EDGE, self._result, self._in_bricks, field)


def _paired(planes: Array, fields: Array) -> list[tuple[Array, Array]]:
    """Real fields go two to a transform: the real and the imaginary parts of the planes, each with its field."""
    return [
        (part[:, n], fields[2 * n + odd])
        for odd, part in enumerate((planes.real, planes.imag))
        for n in range(len(fields[odd::2]))
    ]


class Planes:
    """Between columns [peer][z][transform][column] and the planes that are their inverse transforms.

    `places` has each peer's columns, as x ny + y. The planes of a real field lie `pitch` apart.
    """

    most_kept_bytes = inf  # of `kept`, which takes the planes from `add_squares` to `multiply`

    def __init__(
        self, backend: Backend, shape: tuple[int, int], height: int, pitch: int, places: list[Integers]
    ) -> None:
        self._backend, self._shape, self._height, self._pitch = backend, shape, height, pitch
        self._points, self._widths = shape[0] * shape[1], np.array([len(own) for own in places])
        self._in_planes = _Runs(backend, everywhere := np.concatenate(places), self._points)
        self._in_columns = cache(self._column_runs)
        is_used = np.isin(np.arange(shape[1]), everywhere % shape[1])
        ends = np.flatnonzero(np.diff(is_used, prepend=False, append=False)).tolist()
        is_sparse = 3 * is_used.sum() < 2 * shape[1]
        self._strips = list(map(slice, ends[::2], ends[1::2])) if is_sparse else [slice(None)]

    def _column_runs(self, transforms: int) -> _Runs:
        firsts = self._height * transforms * (np.cumsum(self._widths) - self._widths)
        starts = np.concatenate([first + np.arange(n) for first, n in zip(firsts, self._widths, strict=True)])
        return _Runs(self._backend, starts, np.repeat(self._widths, self._widths))

    def _visit(
        self, visitor: Callable[[Array, slice], None], transforms: int, source: Array | None, out: Array | None,
        kept: Array | None = None,
    ) -> None:  # fmt: skip
        """The visitor gets a batch of planes as [z, transform, point], and their heights."""
        backend, (nx, ny), in_columns = self._backend, self._shape, self._in_columns(transforms)
        at_once = max(1, backend.batch_bytes() // (24 * transforms * self._points))
        for first in range(0, self._height, at_once):
            height = min(at_once, self._height - first)
            rows, skip = height * transforms, first * transforms
            reals = (
                backend.scratch("planes", (rows, nx, 2 * ny)) if kept is None else kept.reshape(-1, nx, 2 * ny)[skip:]
            )
            planes = reals[:rows].view(np.complex128)
            if source is not None:
                planes.fill(0)
                in_columns.copy(rows, source, self._in_planes, planes, skip=skip)
                for strip in self._strips:
                    backend.fft(planes[:, :, strip], 1, inverse=True)
                backend.fft(planes, 2, inverse=True)
            visitor(planes.reshape(height, transforms, -1), slice(first, first + height))
            if out is not None:
                backend.fft(planes, 2)
                for strip in self._strips:
                    backend.fft(planes[:, :, strip], 1)
                self._in_planes.copy(rows, planes, in_columns, out, out_skip=skip)

    def multiply(self, columns: Array, transforms: int, field: Array, kept: Array | None = None) -> None:
        """By a real field, in place."""

        def scale(planes: Array, heights: slice) -> None:
            self._backend.launch(
                "scale_planes", len(planes) * transforms, transforms, self._points, self._pitch,
                field.reshape(-1, self._pitch)[heights], as_reals(planes),
            )  # fmt: skip

        self._visit(scale, transforms, columns if kept is None else None, columns, kept)

    def multiply_by_even(self, columns: Array, quarter: Array) -> None:
        """One transform by a field that is even in x and in y, [z, x up to nx / 2, y up to ny / 2]."""

        def scale(planes: Array, heights: slice) -> None:
            groups = len(planes) * self._shape[0]
            self._backend.launch("scale_by_even", groups, *self._shape, quarter[heights], as_reals(planes))

        self._visit(scale, 1, columns, columns)

    def add_squares(
        self, columns: Array, transforms: int, weights: Array, density: Array, kept: Array | None = None
    ) -> None:
        """A transform has two weights: for its real and its imaginary part."""

        def add(planes: Array, heights: slice) -> None:
            self._backend.launch(
                "add_plane_density", len(planes) * -(-self._points // 512), transforms, self._points, self._pitch,
                weights, as_reals(planes), density.reshape(-1, self._pitch)[heights],
            )  # fmt: skip

        self._visit(add, transforms, columns, None, kept)

    def _points_of(self, fields: Array, heights: slice) -> Array:
        return fields.reshape(len(fields), self._height, self._pitch)[:, heights, : self._points]

    def to_points(self, columns: Array, transforms: int, fields: Array) -> None:
        """The padding of the fields stays as it is."""

        def take(planes: Array, heights: slice) -> None:
            for plane, values in _paired(planes, self._points_of(fields, heights)):
                values[...] = plane

        self._visit(take, transforms, columns, None)

    def from_points(self, columns: Array, transforms: int, fields: Array) -> None:
        def fill(planes: Array, heights: slice) -> None:
            planes.fill(0)
            for plane, values in _paired(planes, self._points_of(fields, heights)):
                plane[...] = values

        self._visit(fill, transforms, None, columns)
