"""Poisson's equation on the grid, as a convolution: in a periodic cell, or in free space on a box of twice the size.

The transforms skip the padding. Each rank transforms its own columns along z, takes some planes of
constant k_z through x and y, and gets its columns back.
"""

from itertools import pairwise

import numpy as np
import scipy.fft

from gpuaimd.arrays import Array, Floats, Integers
from gpuaimd.basis.grid.grid import Grid
from gpuaimd.basis.grid.region import Region
from gpuaimd.basis.interaction import periodic_exchange, sampled_part
from gpuaimd.compute.fourier import stages
from gpuaimd.compute.fourier.lengths import quick_even_length
from gpuaimd.compute.parallel.communicators import Messages
from gpuaimd.compute.parallel.mesh import length, shares
from gpuaimd.compute.sources import EDGE
from gpuaimd.functionals.functional import COULOMB, ExactExchange


def padded_shape(shape: Integers) -> list[int]:
    """Even lengths of at least 2n - 2, enough for an even kernel, that transform quickly."""
    return [quick_even_length(max(2 * int(n) - 2, 24)) for n in shape]


def free_spectrum(shape: list[int], spacing: Floats, shares: ExactExchange) -> Floats:
    """One octant of the transform of an interaction such as 1/r, exact for band-limited densities.

    The smooth part erf(a r)/r is sampled in space, the short-ranged rest in reciprocal space:
    Martyna and Tuckerman, J. Chem. Phys. 110, 2810 (1999).
    """
    a = 0.32 / spacing.max()  # both parts are then cut where they have fallen to about 1e-10
    indices = np.ix_(*(np.arange(n // 2 + 1) for n in shape))
    r = np.sqrt(sum((i * h) ** 2 for i, h in zip(indices, spacing, strict=True)) + 1e-60)
    k2 = sum((2 * np.pi * i / (n * h)) ** 2 for i, n, h in zip(indices, shape, spacing, strict=True)) + 1e-60
    sharp = -4 * np.pi * np.expm1(-k2 / (4 * a**2)) / k2
    return spacing.prod() * scipy.fft.dctn(sampled_part(r, a, shares), type=1) + shares.short_range * sharp


def periodic_spectrum(grid: Grid, screening: float, exchange: ExactExchange | None) -> Floats:
    """One octant of the transform of `exchange`, or of exp(-screening r)/r with a neutralising background."""
    k2 = sum(
        k**2
        for k in np.ix_(*(2 * np.pi * np.fft.rfftfreq(n, h) for n, h in zip(grid.shape, grid.spacing, strict=True)))
    )
    if exchange:
        return periodic_exchange(grid.cell, np.asarray(k2), exchange)
    return 4 * np.pi / np.where(k2 + screening > 0, k2 + screening**2, np.inf)


class Poisson:
    def __init__(
        self, region: Region, owners: Integers, screening: float = 0.0, exchange: ExactExchange | None = None
    ) -> None:
        self._link, self._backend, grid = region.link, region.backend, region.grid
        backend, rank = self._backend, self._link.rank
        nx, ny, nz = shape = grid.shape.tolist() if grid.periodic else padded_shape(grid.shape)
        self._plane_shares = shares(nz // 2 + 1, self._link.size)
        planes = length(self._plane_shares[rank])
        whole = (
            periodic_spectrum(grid, screening, exchange)
            if grid.periodic
            else free_spectrum(shape, grid.spacing, exchange or COULOMB)
        )
        octant = whole[:, :, self._plane_shares[rank]]
        self._kernel = backend.to_device(np.moveaxis(octant, 2, 0) / (nx * ny * nz))

        # A line is the points along z at one (x, y), which is its place in a plane. A stack of bricks has 16.
        corners = EDGE * grid.bricks[:, :2] @ [ny, 1]
        stacks = [np.unique(corners[owners == peer]) for peer in range(self._link.size)]
        within = (np.arange(EDGE)[:, None] * ny + np.arange(EDGE)).ravel()
        lines = [(own[:, None] + within).ravel() for own in stacks]
        own_stacks = np.searchsorted(stacks[rank], corners[region.bricks])
        self._lines = stages(backend).BrickLines(backend, nz, own_stacks, region.places[:, 2])
        self._planes = stages(backend).Planes(backend, (nx, ny), planes, nx * ny, lines)
        self._spectrum = backend.zeros((nz // 2 + 1, len(lines[rank])), np.complex128)

        # What arrives is [peer][plane][line of that peer].
        ends = (planes * np.cumsum([len(own) for own in lines])).tolist()
        self._arrived = self._spectrum if self._link.size == 1 else backend.zeros((ends[-1],), np.complex128)
        self._by_plane = dict(enumerate(self._spectrum[share] for share in self._plane_shares))
        self._by_peer = dict(enumerate(self._arrived[start:end] for start, end in pairwise([0, *ends])))
        used = EDGE * grid.masks.shape[1]
        flops = 5 * len(lines[rank]) * nz * np.log2(nz) + 10 * planes * nx * (used * np.log2(nx) + ny * np.log2(ny))
        self._work = (16 * region.size + 64 * self._spectrum.size + 8 * self._kernel.size, flops)

    def solve(self, density: Array, out: Array) -> None:
        with self._backend.profile.phase("poisson", *self._work):
            self._lines.to_spectrum(density, self._spectrum)
            self._trade(self._by_plane, self._by_peer)
            self._planes.multiply_by_even(self._arrived, self._kernel)  # so it does not matter which way is first
            self._trade(self._by_peer, self._by_plane)
            self._lines.to_bricks(self._spectrum, out)

    def _trade(self, sends: Messages, receives: Messages) -> None:
        if self._link.size > 1:
            self._link.exchange(sends, receives)()
