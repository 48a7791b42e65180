"""FFTs between a sphere of coefficients and planes of points, which skip the empty columns.

A rank has some columns along z in reciprocal space, and some planes of constant z in real space. It
transforms its columns, trades them for its planes, and transforms those a few at a time, while they
fit in the cache.
"""

from collections.abc import Callable
from functools import cache
from math import log2
from typing import NamedTuple

import numpy as np

from gpuaimd.arrays import Array, Integers
from gpuaimd.basis.planewaves.sphere import Sphere
from gpuaimd.compute.backend import Backend
from gpuaimd.compute.links import Messages
from gpuaimd.compute.mesh import length
from gpuaimd.compute.operations import Runs, as_reals
from gpuaimd.compute.sources import BRICK

# Gets this rank's planes `heights` of the fields `batch`, as [plane, transform, point].
Visitor = Callable[[Backend, Array, slice, slice], None]


def plane_pitch(shape: Integers) -> int:
    """A plane of a field is padded to whole work groups."""
    return -(-int(shape[0] * shape[1]) // BRICK) * BRICK


def paired_planes(planes: Array, fields: Array) -> list[tuple[Array, Array]]:
    """Real fields go two to a transform: the real and the imaginary parts of the planes, each with its field."""
    return [
        (part[:, n], fields[2 * n + odd])
        for odd, part in enumerate((planes.real, planes.imag))
        for n in range(len(fields[odd::2]))
    ]


class Sum(NamedTuple):
    """out = base + scale (what comes back from real space + diagonal source)."""

    scale: complex
    diagonal: Array
    base: Array | None


class SphereTransform:
    """`slabs` has each rank's planes."""

    def __init__(self, waves: Sphere, slabs: list[slice]) -> None:
        self._waves, self._link, self._backend, self._slabs = waves, waves.link, waves.link.backend, slabs
        self._nx, self._ny, self._nz = map(int, waves.shape)
        self._height = length(slabs[self._link.rank])
        columns = [waves.columns_of(peer) for peer in range(self._link.size)]
        self._widths = np.array([len(own) for own in columns])
        self._width, self._widest = int(self._widths[self._link.rank]), int(self._widths.max())
        self._ends = np.cumsum(self._widths).tolist()
        entries, forward = np.full((self._nz, self._width), -1), waves.places(1)
        mirror = waves.places(-1) if waves.paired else forward
        entries[tuple(mirror.T)] = -2 - np.arange(waves.count)
        entries[tuple(forward.T)] = np.arange(waves.count)
        self._entries = self._backend.to_device(entries, np.int32)
        self._places = self._backend.to_device(np.hstack([forward, mirror]), np.int32)
        self._origin = int(np.append(np.flatnonzero(~waves.millers.any(axis=1)), -1)[0])
        self._in_planes = Runs(self._backend, np.concatenate(columns), self._nx * self._ny)
        self._in_arrived = cache(self._arrival_runs)
        edge = waves.widest + 1
        self._strips = [slice(0, edge), slice(self._ny - edge + 1, None)] if 3 * edge < self._ny else [slice(None)]
        self._budget = min(self._link.ranks.gather_all(self._backend.batch_bytes()))

    def _arrival_runs(self, transforms: int) -> Runs:
        """What arrives is [peer][plane][transform][column of that peer]."""
        firsts = self._height * transforms * (self._ends - self._widths)
        starts = np.concatenate([first + np.arange(n) for first, n in zip(firsts, self._widths, strict=True)])
        return Runs(self._backend, starts, np.repeat(self._widths, self._widths))

    def kept_shape(self, fields: int) -> tuple[int, int]:
        return -(-fields // (1 + self._waves.paired)), 2 * self._height * self._nx * self._ny

    def visit(
        self, visitor: Visitor, source: Array | None, out: Array | None = None, terms: Sum | None = None,
        kept: Array | None = None,
    ) -> None:  # fmt: skip
        """Take `source` [field, value] to real space, let `visitor` see or change it, and bring it to `out`.

        Without `source` the visitor fills the planes. With both, `terms` says what goes to `out`.
        The planes of `source` stay in `kept`, if there is no `out`; with one, they are taken from there.
        """
        scale, diagonal, base = terms or Sum(1.0, self._waves.kinetic, None)
        fields, per_transform = next(len(array) for array in (source, out) if array is not None), 1 + self._waves.paired
        step = per_transform * max(1, self._budget // (16 * self._nz * self._widest))
        points = (
            self._nx
            * self._ny
            * self._height
            * -(-fields // per_transform)
            * ((source is not None) + (out is not None))
        )
        with self._backend.profile.phase("fft", 64 * points, 3 * points * log2(self._nx * self._ny * self._nz)):
            for first in range(0, fields, step):
                batch = slice(first, min(first + step, fields))
                own = (None if array is None else array[batch] for array in (source, out, base))
                transforms = slice(first // per_transform, (first + step) // per_transform)
                self._visit_batch(visitor, batch, scale, diagonal, None if kept is None else kept[transforms], *own)

    def _trade(self, sends: Messages, receives: Messages) -> None:
        if sends:
            self._link.exchange(sends, receives)()

    def _visit_batch(
        self,
        visitor: Visitor,
        batch: slice,
        scale: complex,
        diagonal: Array,
        kept: Array | None,
        source: Array | None,
        out: Array | None,
        base: Array | None,
    ) -> None:
        backend, waves, fields = self._backend, self._waves, length(batch)
        transforms = -(-fields // (1 + waves.paired))
        columns = backend.scratch("columns", (self._nz, transforms, 2 * self._width)).view(np.complex128)
        arrived, by_slab, by_peer = columns, {}, {}
        if self._link.size > 1:
            ends = [self._height * transforms * end for end in self._ends]
            arrived = backend.scratch("arrived columns", (2 * ends[-1],)).view(np.complex128)
            by_slab = dict(enumerate(columns[slab] for slab in self._slabs))
            by_peer = dict(enumerate(arrived[start:end] for start, end in zip([0, *ends], ends, strict=False)))
        starts_from_waves = source is not None and (kept is None or out is None)
        if starts_from_waves:
            backend.launch(
                "pack_waves", self._nz * transforms, transforms, self._width, self._entries, int(waves.paired),
                self._origin, fields, waves.size, source, as_reals(columns),
            )  # fmt: skip
            backend.fft(columns, 0, inverse=True)
            self._trade(by_slab, by_peer)
        in_arrived = self._in_arrived(transforms)

        def through_planes(worker: Backend, heights: slice) -> None:
            rows, skip = length(heights) * transforms, heights.start * transforms
            shape = (rows, self._nx, 2 * self._ny)
            reals = (
                worker.scratch("planes", shape) if kept is None else kept.reshape(-1, *shape[1:])[skip : skip + rows]
            )
            planes = reals.view(np.complex128)
            if starts_from_waves:
                planes.fill(0)
                in_arrived.copy(worker, rows, arrived, self._in_planes, planes, skip=skip)
                for strip in self._strips:
                    worker.fft(planes[:, :, strip], 1, inverse=True)
                worker.fft(planes, 2, inverse=True)
            visitor(worker, planes.reshape(length(heights), transforms, -1), heights, batch)
            if out is not None:
                worker.fft(planes, 2)
                for strip in self._strips:
                    worker.fft(planes[:, :, strip], 1)
                self._in_planes.copy(worker, rows, planes, in_arrived, arrived, out_skip=skip)

        at_once = max(1, self._budget // (24 * transforms * self._nx * self._ny))
        backend.share_out(
            through_planes, [slice(z, min(z + at_once, self._height)) for z in range(0, self._height, at_once)]
        )
        if out is not None:
            self._trade(by_peer, by_slab)
            backend.fft(columns, 0)
            backend.launch(
                "unpack_waves", fields * -(-waves.size // 2048), transforms, self._width, self._places,
                int(waves.paired), self._origin, waves.count, waves.size, as_reals(columns),
                1 / (self._nx * self._ny * self._nz), (source is not None) + (base is not None), diagonal,
                out if source is None else source, scale.imag or scale.real, int(scale.imag != 0),
                out if base is None else base, out,
            )  # fmt: skip
