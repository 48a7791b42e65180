"""Which plane waves make up the basis. The same on every rank, and fixed for a run."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import count

import numpy as np
from scipy.special import erf

from gpuaimd.arrays import Floats, Integers
from gpuaimd.basis.cell import Cell


@dataclass(frozen=True)
class PlaneWaves:
    cell: Cell
    cutoff: float
    shape: Integers  # of the FFT grid
    kpoint_mesh: Integers
    time_reversal: bool  # whether -k may be taken from k
    kinetic_step: Floats | None = field(default=None, kw_only=True)  # its height, place and width

    @cached_property
    def kpoints(self) -> list[tuple[Floats, float]]:
        """In reciprocal lattice vectors, each with its weight. Gamma comes first. The mesh is of the user's cell."""
        mesh = np.array(self.kpoint_mesh)
        points = np.indices(tuple(mesh)).reshape(3, -1).T
        own = np.arange(len(points))
        mirrors = np.ravel_multi_index(tuple((-points % mesh).T), tuple(mesh)) if self.time_reversal else own
        kept, counts = np.unique(np.minimum(own, mirrors), return_counts=True)
        fractions = np.array([self.cell.from_written(point) for point in points[kept] / mesh])
        return list(zip((fractions + 0.5) % 1 - 0.5, counts / mesh.prod(), strict=True))

    @cached_property
    def size(self) -> int:
        """Half the sphere at Gamma."""
        return sum(map(len, _slices(self.cell, self.cutoff, None)))

    @property
    def kinetic_ceiling(self) -> float:
        return float(self.kinetic(np.array(2 * self.cutoff))[0])

    def kinetic(self, squares: Floats) -> tuple[Floats, Floats]:
        """From G^2 to the kinetic energy and its derivative by G^2 / 2.

        A step holds the effective cutoff as the cell changes: Bernasconi et al., J. Phys. Chem. Solids 56, 501 (1995).
        """
        if self.kinetic_step is None:
            return squares / 2, np.ones_like(squares)
        height, place, width = self.kinetic_step
        x = (squares / 2 - place) / width
        return squares / 2 + height * (1 + erf(x)) / 2, 1 + height / width * np.exp(-(x**2)) / np.sqrt(np.pi)

    def stretches(self, vectors: Floats) -> Floats:
        """The principal factors by which the cell is stretched to these vectors."""
        return np.linalg.svd(self.cell.reciprocal.T @ vectors / (2 * np.pi))[1]

    def holds_step(self, vectors: Floats) -> bool:
        """Whether in that cell the sphere still reaches over the kinetic energy's step."""
        step = self.kinetic_step
        return step is not None and bool(self.cutoff / self.stretches(vectors).max() ** 2 > step[1] + step[2])

    def describe(self) -> str:
        text = f"{self.size:,} plane waves in half the sphere at {2 * self.cutoff:.4g} Ry"
        text += f", FFT grid {' x '.join(map(str, self.shape))}"
        text += f", {len(self.kpoints)} k-points" * (len(self.kpoints) > 1)
        return text + f", {('isolated', 'wire', 'slab', 'periodic')[self.cell.dimensions]}"

    def vacuum(self, positions: Floats) -> float:
        """The least distance from an atom to the edge of an isolated system's box."""
        return float((self.cell.lengths * (1 - np.ptp(self.cell.fractions(positions), axis=0))).min() / 2)

    def atoms_near_edge(self, positions: Floats) -> Integers:
        """The outermost atom, if the system has grown to where it meets its images in an open direction."""
        if self.cell.dimensions == 3:
            return np.zeros(0, int)
        heights = self.cell.fractions(positions)
        crowded = ~np.asarray(self.cell.periodic, bool) & (np.ptp(heights, axis=0) + 3 / self.cell.lengths > 0.5)
        return heights.argmax(axis=0)[crowded]


def sphere(cell: Cell, cutoff: float, kpoint: Floats | None = None) -> Integers:
    """Miller indices with |k + G|^2 / 2 within the cutoff. Without a k-point, one of each pair G and -G."""
    return np.concatenate(list(_slices(cell, cutoff, kpoint)))


def _slices(cell: Cell, cutoff: float, kpoint: Floats | None) -> Iterator[Integers]:
    """The sphere, by its first Miller index."""
    limits = (np.sqrt(2 * cutoff) * cell.lengths / (2 * np.pi)).astype(int) + 1
    rest = np.stack(np.meshgrid(*(np.arange(-n, n + 1) for n in limits[1:]), indexing="ij"), axis=-1).reshape(-1, 2)
    for first in range(0 if kpoint is None else -limits[0], limits[0] + 1):
        millers = np.column_stack([np.full(len(rest), first), rest])[len(rest) // 2 * (kpoint is None and first == 0) :]
        waves = (millers + (0 if kpoint is None else kpoint)) @ cell.reciprocal
        yield millers[(waves**2).sum(axis=1) <= 2 * cutoff * (1 + 1e-12)]


def least_shape(cell: Cell, cutoff: float) -> Floats:
    """Points along each axis that hold the density's sphere, of four times the cutoff."""
    return 2 * np.floor(np.sqrt(8 * cutoff) * cell.lengths / (2 * np.pi)) + 1


def fast_shape(least: Floats) -> list[int]:
    return [next(n for n in count(int(start)) if (2**20 * 3**12 * 5**8 * 7) % n == 0) for start in least]
