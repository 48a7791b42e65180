"""Poisson's equation on the grid, as a convolution: in a periodic cell, or in free space on a box of twice the size.

The transforms skip the padding. Each rank transforms its own columns along z, takes some planes of
constant k_z through x and y, and gets its columns back.
"""

from itertools import count

import numpy as np
import scipy.fft

from gpuaimd.arrays import Array, Floats, Integers
from gpuaimd.basis.grid.grid import Grid
from gpuaimd.basis.grid.region import Region
from gpuaimd.basis.interaction import periodic_exchange, sampled_part
from gpuaimd.compute.backend import Backend
from gpuaimd.compute.mesh import length, shares
from gpuaimd.compute.operations import Runs, as_reals
from gpuaimd.compute.sources import EDGE
from gpuaimd.functionals.functional import COULOMB, ExactExchange


def padded_shape(shape: Integers) -> list[int]:
    """Even lengths of at least 2n - 2, enough for an even kernel, that transform quickly."""
    halves = (max(int(n) - 1, 12) for n in shape)
    return [2 * next(m for m in count(half) if (2**30 * 3**9 * 5**6 * 7) % m == 0) for half in halves]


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
        self._used_rows = EDGE * grid.masks.shape[0]
        self._plane_shares = shares(nz // 2 + 1, self._link.size)
        planes = length(self._plane_shares[rank])
        whole = (
            periodic_spectrum(grid, screening, exchange)
            if grid.periodic
            else free_spectrum(shape, grid.spacing, exchange or COULOMB)
        )
        octant = whole[:, :, self._plane_shares[rank]]
        self._kernel = backend.to_device(np.moveaxis(octant, 2, 0) / (nx * ny * nz))

        # A line is the points along z at one (x, y), which is its place in a plane.
        within = (np.arange(EDGE)[:, None] * ny + np.arange(EDGE)).ravel()
        brick_lines = (EDGE * grid.bricks[:, :2] @ [ny, 1])[:, None] + within
        lines = [np.unique(brick_lines[owners == peer]) for peer in range(self._link.size)]
        mine, widths = lines[rank], np.array([len(peer_lines) for peer_lines in lines])
        starts = EDGE * region.places[:, 2:] * len(mine) + np.searchsorted(mine, brick_lines[region.bricks])
        self._in_bricks = Runs(backend, EDGE * np.arange(starts.size), 1)
        self._in_lines = Runs(backend, starts.ravel(), len(mine))
        self._density_lines, self._potential_lines = backend.zeros((2, nz, len(mine)))
        self._spectrum = backend.zeros((nz // 2 + 1, len(mine)), np.complex128)

        # What arrives is [peer][plane][line of that peer].
        ends = planes * np.cumsum(widths)
        self._arrived = backend.zeros((int(ends[-1]),), np.complex128)
        self._from_peer = [self._arrived[end - planes * n : end] for end, n in zip(ends, widths, strict=True)]
        firsts = [end - planes * n + np.arange(n) for end, n in zip(ends, widths, strict=True)]
        self._in_arrived = Runs(backend, np.concatenate(firsts), np.repeat(widths, widths))
        self._in_planes = Runs(backend, np.concatenate(lines), nx * ny)
        at_once = int(np.clip(backend.batch_bytes() // (24 * nx * ny), 1, max(planes, 1)))
        self._plane_shape, self._batches = (nx, ny), [slice(n, n + at_once) for n in range(0, planes, at_once)]
        transformed = len(mine) * nz * np.log2(nz) / 2 + planes * ny * (
            self._used_rows * np.log2(ny) + nx * np.log2(nx)
        )
        self._work = (32 * planes * ny * (2 * nx + self._used_rows), 10 * transformed)

    def solve(self, density: Array, out: Array) -> None:
        backend = self._backend
        by_plane = dict(enumerate(self._spectrum[planes] for planes in self._plane_shares))
        by_peer = dict(enumerate(self._from_peer))
        with backend.profile.phase("poisson", *self._work):
            self._in_bricks.copy(backend, EDGE, density, self._in_lines, self._density_lines)
            backend.real_fft(self._density_lines, self._spectrum, 0)
            self._link.exchange(by_plane, by_peer)()
            backend.share_out(self._convolve_planes, self._batches)
            self._link.exchange(by_peer, by_plane)()
            backend.real_fft(self._potential_lines, self._spectrum, 0, inverse=True)
            self._in_lines.copy(backend, EDGE, self._potential_lines, self._in_bricks, out)

    def _convolve_planes(self, backend: Backend, batch: slice) -> None:
        kernel, first, (nx, ny) = self._kernel[batch], batch.start, self._plane_shape
        number = len(kernel)
        planes = backend.scratch("poisson planes", (number, nx, 2 * ny)).view(np.complex128)
        planes.fill(0)
        self._in_arrived.copy(backend, number, self._arrived, self._in_planes, planes, skip=first)
        backend.fft(planes[:, : self._used_rows], 2)
        backend.fft(planes, 1)
        backend.launch("scale_by_even", number * nx, nx, ny, kernel, as_reals(planes))
        backend.fft(planes, 1, inverse=True)
        backend.fft(planes[:, : self._used_rows], 2, inverse=True)
        self._in_planes.copy(backend, number, planes, self._in_arrived, self._arrived, out_skip=first)
