"""The cell, and the Coulomb interaction in it: periodic, or cut off where the cell is only a box."""

from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
from ase.neighborlist import primitive_neighbor_list
from scipy.special import j0, j1, k0, k1

from gpuaimd.arrays import Floats, Integers
from gpuaimd.settings.structures.lattices import GENERIC_DIRECTION, reduction

_TIE = 1e-6 * GENERIC_DIRECTION  # bohr: decides between images that are equally near
_COMPACT_EXCESS = 1.05  # the most by which the product of a compact cell's lengths exceeds that of the reduced cell


@dataclass(frozen=True)
class Cell:
    """A lattice along the periodic axes and a box along the open ones, in bohr."""

    vectors: Floats  # rows. Those that are not periodic are at right angles to all others, or zero.
    periodic: Integers  # three booleans
    to_written: Integers | None = None  # unimodular: takes these vectors to the user's, where the two differ

    @cached_property
    def dimensions(self) -> int:
        """The number of periodic axes: 0 for a molecule, 1 for a wire, 2 for a slab and 3 for a crystal."""
        return int(np.sum(self.periodic))

    @cached_property
    def volume(self) -> float:
        """The volume that the three vectors span, in cubic bohr."""
        return float(abs(np.linalg.det(self.vectors)))

    @cached_property
    def reciprocal(self) -> Floats:
        """The reciprocal vectors b as rows, in 1/bohr, with a_i . b_j = 2 pi delta_ij."""
        return 2 * np.pi * self._inverse.T

    @cached_property
    def _inverse(self) -> Floats:
        return np.linalg.inv(self.vectors).astype(float)

    @property
    def lengths(self) -> Floats:
        """The lengths of the three vectors, in bohr."""
        return np.linalg.norm(self.vectors, axis=1)

    def fractions(self, positions: Floats) -> Floats:
        """Return the fractional coordinates [..., axis] of Cartesian positions in bohr."""
        return positions @ self._inverse

    def as_written(self, vectors: Floats) -> Floats:
        """Return the cell's vectors as the user wrote them, from this cell's `vectors` or from strained ones."""
        return vectors.copy() if self.to_written is None else self.to_written @ vectors

    def from_written(self, vectors: Floats) -> Floats:
        """Convert lattice vectors, or a k-point's fractional coordinates, from the user's cell to this one."""
        return vectors if self.to_written is None else np.rint(np.linalg.inv(self.to_written)) @ vectors

    @cached_property
    def reduced(self) -> "Cell":
        """The same lattice with its shortest periodic vectors, which do not depend on how this cell is written."""
        matrix = np.eye(3, dtype=int)
        axes = np.flatnonzero(self.periodic)
        matrix[np.ix_(axes, axes)] = reduction(self.vectors[axes])
        to_written = np.rint(self.as_written(np.linalg.inv(matrix))).astype(int)
        return Cell(matrix @ self.vectors, self.periodic, to_written)

    @property
    def compact(self) -> "Cell":
        """This cell if its vectors are about as short as can be, and else the reduced one."""
        return self if np.prod(self.lengths) <= _COMPACT_EXCESS * np.prod(self.reduced.lengths) else self.reduced

    @cached_property
    def _lattice(self) -> tuple[Floats, Floats]:
        """The reduced periodic vectors as rows, and their duals as columns."""
        vectors = self.reduced.vectors[np.flatnonzero(self.periodic)]
        return vectors, np.linalg.pinv(vectors).astype(float)

    @cached_property
    def _wigner_seitz_faces(self) -> Floats:
        """Lattice vectors, one of each opposite pair, among which are all that bound the Wigner-Seitz cell.

        Empty for a rectangular lattice, whose reduced cell is its Wigner-Seitz cell.
        """
        vectors = self._lattice[0]
        if np.abs(np.triu(vectors @ vectors.T, 1)).max() < 1e-10:
            return np.zeros((0, 3))
        sums = np.array(list(product((1, 0, -1), repeat=self.dimensions)))
        return sums[: len(sums) // 2] @ vectors

    @cached_property
    def _inner_radius(self) -> float:
        """A vector shorter than this is its own shortest image."""
        return 0.499 * float(np.linalg.norm(self._lattice[0], axis=1).min())

    def stretches(self, vectors: Floats) -> Floats:
        """Return the three principal factors by which the cell is stretched to these vectors [3, 3]."""
        return np.linalg.svd(self.reciprocal.T @ vectors / (2 * np.pi))[1]

    def nearest(self, vectors: Floats) -> Floats:
        """Return the minimum images of vectors [..., axis] in bohr, in a cell of any shape."""
        if not self.dimensions:
            return vectors
        lattice, duals = self._lattice
        images = vectors - np.rint((vectors - _TIE) @ duals) @ lattice
        if len(self._wigner_seitz_faces):
            is_far = (images**2).sum(axis=-1) > self._inner_radius**2
            if is_far.any():
                images[is_far] = self._into_wigner_seitz(images[is_far] - _TIE) + _TIE
        return images

    def _into_wigner_seitz(self, vectors: Floats) -> Floats:
        """Move vectors [vector, axis] into the Wigner-Seitz cell, in place.

        This is the iterative slicer of Sommer, Feder and Shalvi, SIAM J. Discrete Math. 23, 715 (2009).
        """
        faces = self._wigner_seitz_faces
        squares = (faces**2).sum(axis=1)
        duals = faces.T * ((1 - 1e-12) / squares)  # the factor keeps a point on a face from going to and fro
        while True:
            steps = np.rint(vectors @ duals)
            if not np.any(np.abs(steps) > 0):
                return vectors
            farthest = np.abs(steps).argmax(axis=1)
            vectors -= steps[np.arange(len(steps)), farthest, None] * faces[farthest]

    def pairs(self, positions: Floats, reach: Floats | float) -> tuple[Integers, Integers, Floats]:
        """Return a neighbour list: atoms i and j, and the vectors [pair, axis] from i to the images of j within reach.

        Each pair appears in both orders, and an atom is paired with itself too. If `reach` is an array, it gives each
        atom a radius in bohr, and the reach of a pair is the sum of two radii.
        """
        if self.dimensions:
            vectors = self.compact.vectors
        else:
            vectors = np.diag(np.ptp(positions, axis=0) + 1)
            positions = positions - positions.min(axis=0)
        return primitive_neighbor_list("ijD", self.periodic, vectors, positions, reach, self_interaction=True)

    def bonds(self, positions: Floats, reach: Floats | float) -> tuple[Integers, Integers, Floats]:
        """Return atoms i and j, and the vectors [pair, axis] from i to the images of j within reach, except i itself.

        Each pair appears in both orders. `reach` is a distance in bohr, or a radius for each atom.
        """
        first, second, vectors = self.pairs(positions, reach)
        apart = vectors.any(axis=1)
        return first[apart], second[apart], vectors[apart]

    def coulomb(self, waves: Floats) -> Floats:
        """Return the Fourier transform of 1/r at reciprocal lattice vectors [..., axis], for a periodic cell.

        A crystal has a neutralising background. For slabs and wires the interaction ends at half the box:
        Rozzi et al., Phys. Rev. B 73, 205119 (2006).
        """
        g2 = (waves**2).sum(axis=-1)
        is_origin = g2 < 1e-20
        bare = 4 * np.pi / np.where(is_origin, np.inf, g2)
        if self.dimensions == 3:
            return bare
        open_axes = ~np.asarray(self.periodic, bool)
        reach = self.lengths[open_axes].min() / 2
        normals = self.vectors[open_axes] / self.lengths[open_axes, None]
        across2 = ((waves @ normals.T) ** 2).sum(axis=-1)
        along2 = g2 - across2
        # The parts of G across and along the periodic axes, in units of 1 / reach.
        across = reach * np.sqrt(across2)
        along = reach * np.sqrt(np.where(along2 > 1e-10, along2, 0))
        if self.dimensions == 2:
            return np.where(is_origin, -2 * np.pi * reach**2, bare * (1 - np.exp(-along) * np.cos(across)))
        # A wire's uniform part is -2 ln(r / reach), which ends without a step.
        safe = np.where(along > 0, along, 1)
        k0_factor = np.where(along > 0, k0(safe), 0)
        k1_factor = np.where(along > 0, safe * k1(safe), 1)
        cut = bare * (1 + across * j1(across) * k0_factor - j0(across) * k1_factor)
        return np.where(is_origin, np.pi * reach**2, cut)


FREE_SPACE = Cell(np.zeros((3, 3)), np.zeros(3, bool))
