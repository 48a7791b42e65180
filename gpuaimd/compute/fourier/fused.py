"""The classes of `staged` for the `cpu` back end: plans for `kernels/fourier_cpu.h`, where a stage is one call."""

import ctypes
from collections.abc import Callable
from functools import cache
from math import prod

import numpy as np

from gpuaimd.arrays import Array, HostArray, Integers
from gpuaimd.compute.backend import Backend
from gpuaimd.compute.backends.host_build import address, load_library
from gpuaimd.compute.fourier.lengths import radices
from gpuaimd.compute.fourier.staged import Sum, Waves
from gpuaimd.compute.sources import EDGE

_ELEMENT = 2 * EDGE * 8  # the bytes of an element of a line: a complex number in each of the four vector lanes


def _axis(length: int) -> tuple[int, int, Integers, HostArray]:
    """Return the plan of one axis: its length, its number of passes, their radices, and their roots of unity."""
    factors = radices(length)
    roots = []
    for number, radix in enumerate(factors):
        left = length // prod(factors[: number + 1])
        roots += [np.outer(np.arange(left), np.arange(radix)).ravel() / (left * radix), np.arange(radix) / radix]
    turns = np.concatenate(roots)
    return length, len(factors), np.array(factors), np.exp(-2j * np.pi * (turns - np.rint(turns)))


@cache
def _function(name: str, *types: type) -> Callable[..., None]:
    """Return a compiled stage. After the threads and the plan, each argument is a double or a 64-bit word."""
    own = (ctypes.c_double if issubclass(kind, float) else ctypes.c_longlong for kind in types)
    return ctypes.CFUNCTYPE(None, ctypes.c_int, ctypes.c_void_p, *own)((name, load_library()))


def _table(array: HostArray) -> HostArray:
    """Return a contiguous copy of a table, with its integers in the 32 bits that the plans declare."""
    dtype = np.int32 if array.dtype.kind == "i" else array.dtype
    return np.array(array, dtype, order="C")


class _Plan:
    """A C structure of 64-bit words: numbers, and pointers to tables that it keeps alive.

    The members come in the order in which `kernels/fourier_cpu.h` declares them.
    """

    def __init__(self, backend: Backend, *members: int | HostArray) -> None:
        self._backend = backend
        self._members = [_table(member) if isinstance(member, np.ndarray) else member for member in members]
        words = [address(member) if isinstance(member, np.ndarray) else int(member) for member in self._members]
        self._words = (ctypes.c_longlong * len(words))(*words)
        self._address = ctypes.addressof(self._words)

    def _call(self, name: str, *arguments: Array | float) -> None:
        """Call a compiled stage with this plan. `address` refuses an array that is not contiguous."""
        raw = [address(value) if type(value) is np.ndarray else value for value in arguments]
        _function(name, *map(type, raw))(self._backend.threads, self._address, *raw)


class WaveColumns(_Plan):
    """The FFTs along z between plane-wave coefficients [field, value] and complex columns [z, transform, column]."""

    def __init__(self, backend: Backend, waves: Waves) -> None:
        # Four columns form a group, one in each vector lane. A slot is a coefficient's place in its group's line.
        groups = waves.places[:, 1] // EDGE
        slots = 2 * EDGE * waves.places[:, 0::2] + waves.places[:, 1::2] % EDGE
        order = np.argsort(groups, kind="stable")
        group_count = -(-waves.width // EDGE)
        firsts = np.searchsorted(groups[order], np.arange(group_count + 1))
        entries = np.column_stack([order, slots[order]])
        sizes = (waves.width, waves.paired, waves.origin, len(order), waves.size)
        super().__init__(backend, *_axis(waves.length), *sizes, firsts, entries)

    def fill(self, source: Array, columns: Array) -> None:
        """Spread the coefficients `source` over the columns, and transform those to real space along z."""
        self._call("waves_to_columns", len(source), source, columns)

    def read(self, columns: Array, norm: float, terms: Sum, out: Array) -> None:
        """Transform the columns back along z, and store `norm` times their coefficients, with `terms`, in `out`."""
        self._call("columns_to_waves", len(out), columns, norm, *terms.arguments(out))


class BrickLines(_Plan):
    """The real FFTs along z between a field in bricks, padded to `length`, and its half spectrum [kz, line].

    Brick n is layer `layers[n]` of the stack `stacks[n]`.
    """

    def __init__(self, backend: Backend, length: int, stacks: Integers, layers: Integers) -> None:
        bricks = np.full((stacks.max() + 1, layers.max() + 1), -1)
        bricks[stacks, layers] = np.arange(len(stacks))
        super().__init__(backend, *_axis(length), *bricks.shape, bricks)

    def to_spectrum(self, field: Array, spectrum: Array) -> None:
        """Transform a real field in bricks to its half spectrum along z."""
        self._call("bricks_to_spectrum", field, spectrum)

    def to_bricks(self, spectrum: Array, field: Array) -> None:
        """Transform a half spectrum back to the field in bricks."""
        self._call("spectrum_to_bricks", spectrum, field)


class Planes(_Plan):
    """The FFTs along x and y between columns [peer][z][transform][column] and planes, and the work on the planes.

    The arguments and layouts are those of `staged.Planes`, but for the contents of `kept`.
    """

    most_kept_bytes = 8 << 20  # beyond the cache, to transform again is as quick as to read

    def __init__(
        self, backend: Backend, shape: tuple[int, int], height: int, pitch: int, places: list[Integers]
    ) -> None:
        nx, ny = shape
        x, y = np.divmod(np.concatenate(places), ny)
        # A strip [x][used y] holds the transforms along x. Each of its rows ends in a zero, for the other y.
        used, y = np.unique(y, return_inverse=True)
        zero = len(used)
        stride = (zero + 1) | 1  # odd, so that a column of the strip falls in every set of the cache
        in_strip = x * stride + y
        filled = np.full((zero, nx), zero)
        filled[y, x] = in_strip
        along_x = stride * np.arange(nx)
        along_y = np.full(ny, zero)
        along_y[used] = np.arange(zero)
        widths = np.array([len(own) for own in places])
        sizes = (height, pitch, len(places), zero, stride)
        byte_offsets = [_ELEMENT * table for table in (filled, along_x, along_y)]
        super().__init__(backend, *_axis(nx), *_axis(ny), *sizes, widths, in_strip, *byte_offsets)

    def multiply(self, columns: Array, transforms: int, field: Array, kept: Array | None = None) -> None:
        """Multiply the columns' functions by a real `field` in real space, in place, starting from any `kept`."""
        self._call("multiply_planes", transforms, columns, field, 0, 0 if kept is None else kept)

    def multiply_by_even(self, columns: Array, quarter: Array) -> None:
        """Multiply one transform's planes by a real field [z, x up to nx / 2, y up to ny / 2], even in x and y."""
        self._call("multiply_planes", 1, columns, quarter, 1, 0)

    def add_squares(
        self, columns: Array, transforms: int, weights: Array, density: Array, kept: Array | None = None
    ) -> None:
        """Add the weighted squares of the columns' functions to `density`, and store the functions in any `kept`."""
        self._call("add_plane_squares", transforms, columns, weights, density, 0 if kept is None else kept)

    def to_points(self, columns: Array, transforms: int, fields: Array) -> None:
        """Transform the columns to real `fields` [field, value], two from each transform."""
        self._call("columns_to_points", transforms, columns, len(fields), fields)

    def from_points(self, columns: Array, transforms: int, fields: Array) -> None:
        """Transform real `fields` [field, value], two to each transform, to the columns."""
        self._call("points_to_columns", transforms, columns, len(fields), fields)
