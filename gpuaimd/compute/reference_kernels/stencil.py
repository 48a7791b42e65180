"""Twins of `kernels/stencil.h`. Along one axis, a stencil is a 4 x 12 matrix on three bricks."""

import numpy as np

from gpuaimd.arrays import Array
from gpuaimd.compute.reference_kernels.common import inside, times_i
from gpuaimd.compute.sources import BRICK, EDGE

_DERIVATIVE = np.array([1 / 280, -4 / 105, 1 / 5, -4 / 5, 0, 4 / 5, -1 / 5, 4 / 105, -1 / 280])


class _Neighbourhood:
    def __init__(self, bricks: Array, fields: int, neighbours: Array, ghosts: Array, source: Array) -> None:
        own = source.reshape(fields, -1, BRICK)
        # Ghosts go last, in reverse, where the negative entries of `neighbours` find them.
        self._values = np.concatenate([own, ghosts.reshape(-1, fields, BRICK)[::-1].swapaxes(0, 1)], axis=1)
        self._faces = neighbours.reshape(-1, 3, 2)[bricks]
        self.centre = own[:, bricks]

    def convolve(self, weights: Array, axis: int) -> Array:
        line = sum(weight * np.eye(EDGE, 3 * EDGE, shift) for shift, weight in enumerate(weights))
        below, above = (self._values.take(self._faces[:, axis, side], axis=1) for side in (0, 1))
        before, after = np.eye(EDGE**axis), np.eye(EDGE ** (2 - axis))
        return sum(
            values @ np.kron(before, np.kron(block.T, after))
            for values, block in zip((below, self.centre, above), np.hsplit(line, 3), strict=True)
        )

    def shells(self, stencil: Array, behind: float) -> Array:
        """The kinetic operator without its centre; the points behind count `behind` times."""
        weights, ratios = np.concatenate([behind * stencil[3::-1], [0], stencil[:4]]), (*stencil[4:6], 1)
        return sum(self.convolve(weights * ratios[axis], axis) for axis in range(3))


def apply_stencil(
    groups: int, bricks: Array, count: int, fields: int, size: int, neighbours: Array, ghosts: Array,
    source: Array, masks: Array, stencil: Array, diagonal: Array, scale: float, imaginary: int,
    has_base: int, base: Array, out: Array,
) -> None:  # fmt: skip
    f = _Neighbourhood(bricks, fields, neighbours, ghosts, source)
    action = f.shells(stencil, 1) + diagonal.reshape(-1, BRICK)[bricks] * f.centre
    result = has_base * base.reshape(fields, -1, BRICK)[:, bricks]
    result += scale * (times_i(action) if imaginary else action)
    out.reshape(fields, -1, BRICK)[:, bricks] = inside(masks[bricks]) * result


def kinetic_energies(
    groups: int, bricks: Array, count: int, fields: int, size: int, neighbours: Array, ghosts: Array,
    source: Array, stencil: Array, energies: Array,
) -> None:  # fmt: skip
    f = _Neighbourhood(bricks, fields, neighbours, ghosts, source)
    energies.reshape(fields, -1)[:, bricks] = (f.centre * (stencil[6] * f.centre + 2 * f.shells(stencil, 0))).sum(2)


def gradient(
    groups: int, bricks: Array, count: int, fields: int, size: int, neighbours: Array, ghosts: Array,
    source: Array, masks: Array, spacing: Array, out: Array,
) -> None:  # fmt: skip
    f = _Neighbourhood(bricks, fields, neighbours, ghosts, source)
    slopes = np.stack([f.convolve(_DERIVATIVE / spacing[axis], axis) for axis in range(3)], axis=1)
    out.reshape(fields, 3, -1, BRICK)[:, :, bricks] = inside(masks[bricks]) * slopes


def divergence(
    groups: int, bricks: Array, count: int, fields: int, size: int, neighbours: Array, ghosts: Array,
    source: Array, masks: Array, spacing: Array, out: Array,
) -> None:  # fmt: skip
    f = _Neighbourhood(bricks, fields, neighbours, ghosts, source)
    total = sum(f.convolve(_DERIVATIVE / spacing[axis], axis)[axis::3] for axis in range(3))
    out.reshape(fields // 3, -1, BRICK)[:, bricks] = inside(masks[bricks]) * total


def pack_bricks(groups: int, bricks: Array, fields: int, size: int, source: Array, packed: Array) -> None:
    packed.reshape(-1, fields, BRICK)[:] = source.reshape(fields, -1, BRICK)[:, bricks].swapaxes(0, 1)
