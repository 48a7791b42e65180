"""The cell, and the Coulomb interaction in it: periodic, or cut off where the cell is only a box."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from ase.neighborlist import primitive_neighbor_list
from scipy.special import j0, j1, k0, k1

from gpuaimd.arrays import Floats, Integers


@dataclass(frozen=True)
class Cell:
    vectors: Floats  # rows. Those that are not periodic are at right angles to all others, or zero.
    periodic: Integers  # three booleans

    @cached_property
    def dimensions(self) -> int:
        return int(np.sum(self.periodic))

    @cached_property
    def volume(self) -> float:
        return float(abs(np.linalg.det(self.vectors)))

    @cached_property
    def reciprocal(self) -> Floats:
        """Rows, with the factor 2 pi."""
        return 2 * np.pi * self._inverse.T

    @cached_property
    def _inverse(self) -> Floats:
        return np.linalg.inv(self.vectors).astype(float)

    @property
    def lengths(self) -> Floats:
        return np.linalg.norm(self.vectors, axis=1)

    def fractions(self, positions: Floats) -> Floats:
        return positions @ self._inverse

    def nearest(self, vectors: Floats) -> Floats:
        """[..., axis], less whole lattice vectors. They are the shortest images if the cell is not very skewed."""
        return vectors - np.rint(self.fractions(vectors)) * self.periodic @ self.vectors if self.dimensions else vectors

    def pairs(self, positions: Floats, reach: Floats | float) -> tuple[Integers, Integers, Floats]:
        """Atoms i and j, in both orders, and the vectors from i to the images of j within the reach.

        An array gives each atom a radius, and the reach is the sum of two. An atom is paired with itself too.
        """
        vectors = self.vectors if self.dimensions else np.diag(np.ptp(positions, axis=0) + 1)
        inside = positions - positions.min(axis=0) * (not self.dimensions)
        return primitive_neighbor_list("ijD", self.periodic, vectors, inside, reach, self_interaction=True)

    def bonds(self, positions: Floats, reach: Floats | float) -> tuple[Integers, Integers, Floats]:
        """As `pairs`, without an atom's pair with itself."""
        first, second, vectors = self.pairs(positions, reach)
        apart = vectors.any(axis=1)
        return first[apart], second[apart], vectors[apart]

    def coulomb(self, waves: Floats) -> Floats:
        """The transform of 1/r at reciprocal lattice vectors [..., axis], for one or more periodic axes.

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
        across2 = ((waves @ (self.vectors[open_axes] / self.lengths[open_axes, None]).T) ** 2).sum(axis=-1)
        across, along = reach * np.sqrt(across2), reach * np.sqrt(np.where(g2 - across2 > 1e-10, g2 - across2, 0))
        if self.dimensions == 2:
            return np.where(is_origin, -2 * np.pi * reach**2, bare * (1 - np.exp(-along) * np.cos(across)))
        # A wire's uniform part is -2 ln(r / reach), which ends without a step.
        safe = np.where(along > 0, along, 1)
        bessels = (np.where(along > 0, k0(safe), 0), np.where(along > 0, safe * k1(safe), 1))
        cut = bare * (1 + across * j1(across) * bessels[0] - j0(across) * bessels[1])
        return np.where(is_origin, np.pi * reach**2, cut)


FREE_SPACE = Cell(np.zeros((3, 3)), np.zeros(3, bool))
