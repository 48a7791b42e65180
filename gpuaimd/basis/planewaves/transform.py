"""FFTs between a sphere of coefficients [field, value] and this rank's planes of points, in batches of fields."""

from collections.abc import Callable
from math import log2

import numpy as np

from gpuaimd.arrays import Array, Integers
from gpuaimd.basis.planewaves.sphere import Sphere
from gpuaimd.compute.fourier import stages
from gpuaimd.compute.fourier.staged import Sum, Waves, kept_size
from gpuaimd.compute.parallel.communicators import Messages
from gpuaimd.compute.parallel.mesh import length
from gpuaimd.compute.sources import BRICK


def plane_pitch(shape: Integers) -> int:
    """A plane of a field is padded to whole work groups."""
    return -(-int(shape[0] * shape[1]) // BRICK) * BRICK


class SphereTransform:
    """`slabs` has each rank's planes."""

    def __init__(self, waves: Sphere, slabs: list[slice]) -> None:
        self._waves, self._link, self._backend, self._slabs = waves, waves.link, waves.link.backend, slabs
        (nx, ny, self._nz), self._height = map(int, waves.shape), length(slabs[self._link.rank])
        columns = [waves.columns_of(peer) for peer in range(self._link.size)]
        widths, self._plane = [len(own) for own in columns], nx * ny
        self._width, self._ends = widths[self._link.rank], np.cumsum(widths).tolist()
        places = np.hstack([waves.places(1), waves.places(-1 if waves.paired else 1)])
        origin = int(np.append(np.flatnonzero(~waves.millers.any(axis=1)), -1)[0])
        kind, layout = stages(self._backend), Waves(self._nz, self._width, places, waves.paired, origin, waves.size)
        self._columns = kind.WaveColumns(self._backend, layout)
        self._planes = kind.Planes(self._backend, (nx, ny), self._height, plane_pitch(waves.shape), columns)
        budget = min(self._link.ranks.gather_all(self._backend.batch_bytes()))
        self._at_once, self._per_transform = max(1, budget // (16 * self._nz * max(widths))), 1 + waves.paired
        self._flops = (
            5 * self._plane * self._height * log2(self._plane * self._nz) * _pruned_share(columns, nx, ny, self._nz)
        )

    def kept_shape(self, fields: int, most_bytes: int) -> tuple[int, int] | None:
        """Of an array in which `add_squares` leaves the planes for `multiply`, if they fit on every rank."""
        transforms, most = -(-fields // self._per_transform), kept_size(max(map(length, self._slabs)), self._plane)
        fits = 8 * transforms * most <= min(most_bytes, self._planes.most_kept_bytes)
        return (transforms, kept_size(self._height, self._plane)) if fits else None

    def multiply(self, field: Array, terms: Sum, out: Array, kept: Array | None) -> None:
        def scale(columns: Array, count: int, _: slice, transforms: slice) -> None:
            self._planes.multiply(columns, count, field, None if kept is None else kept[transforms])

        self._visit(scale, terms.source if kept is None else None, out, terms)

    def add_squares(self, source: Array, weights: Array, density: Array, kept: Array | None) -> None:
        """A transform has two weights: for its real and its imaginary part."""

        def add(columns: Array, count: int, _: slice, transforms: slice) -> None:
            own = weights[2 * transforms.start : 2 * transforms.stop]
            self._planes.add_squares(columns, count, own, density, None if kept is None else kept[transforms])

        self._visit(add, source)

    def to_points(self, source: Array, fields: Array) -> None:
        self._visit(lambda columns, count, batch, _: self._planes.to_points(columns, count, fields[batch]), source)

    def from_points(self, fields: Array, out: Array) -> None:
        def fill(columns: Array, count: int, batch: slice, _: slice) -> None:
            self._planes.from_points(columns, count, fields[batch])

        self._visit(fill, None, out, Sum(1.0, self._waves.kinetic))

    def _visit(
        self, use: Callable[[Array, int, slice, slice], None], source: Array | None, out: Array | None = None,
        terms: Sum | None = None,
    ) -> None:  # fmt: skip
        """`use` gets the columns of this rank's planes, the number of transforms, and which fields and transforms."""
        ends = [array for array in (source, out) if array is not None]
        total = -(-len(ends[0]) // self._per_transform)
        values = 2 * self._nz * self._width + self._height * self._plane // 2
        with self._backend.profile.phase("fft", 16 * values * total * len(ends), self._flops * total * len(ends)):
            for first in range(0, total, self._at_once):
                count = min(self._at_once, total - first)
                batch = slice(first * self._per_transform, (first + count) * self._per_transform)
                columns, arrived, by_slab, by_peer = self._buffers(count)
                if source is not None:
                    self._columns.fill(source[batch], columns)
                    self._trade(by_slab, by_peer)
                use(arrived, count, batch, slice(first, first + count))
                if out is not None and terms:
                    self._trade(by_peer, by_slab)
                    own = Sum(*terms[:2], *(None if array is None else array[batch] for array in terms[2:]))
                    self._columns.read(columns, 1 / (self._plane * self._nz), own, out[batch])

    def _buffers(self, transforms: int) -> tuple[Array, Array, Messages, Messages]:
        """This rank's columns and those of its planes, whole and as messages."""
        columns = self._backend.scratch("columns", (self._nz, transforms, 2 * self._width)).view(np.complex128)
        if self._link.size == 1:
            return columns, columns, {}, {}
        ends = [self._height * transforms * end for end in self._ends]
        arrived = self._backend.scratch("arrived columns", (2 * ends[-1],)).view(np.complex128)
        by_peer = dict(enumerate(arrived[start:end] for start, end in zip([0, *ends], ends, strict=False)))
        return columns, arrived, dict(enumerate(columns[slab] for slab in self._slabs)), by_peer

    def _trade(self, sends: Messages, receives: Messages) -> None:
        if sends:
            self._link.exchange(sends, receives)()


def _pruned_share(columns: list[Integers], nx: int, ny: int, nz: int) -> float:
    """Of a full transform's arithmetic."""
    places = np.concatenate(columns)
    lines = [len(np.unique(places % ny)) / ny, 1.0, len(places) / (nx * ny)]
    return float(np.average(lines, weights=np.log([nx, ny, nz]) + 1e-9))
