"""The longest waves of a lattice, whose phases measure a position in a periodic cell."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from gpuaimd.arrays import Floats, Integers
from gpuaimd.basis.cell import Cell

_RIGHT_ANGLE = 1e-7  # a smaller scalar product, over the shortest vector's square, is rounding


@dataclass(frozen=True)
class LongestWaves:
    """Reciprocal lattice vectors b with positive weights w, such that sum w b b^T = 1 along the periodic axes.

    The first of them, one for each periodic axis, are a basis of the reciprocal lattice.
    """

    millers: Integers  # [wave, axis], in the cell's reciprocal vectors
    vectors: Floats  # [wave, axis], per bohr
    weights: Floats  # square bohr
    in_basis: Integers  # [wave, basis wave]: each as a sum of the first ones

    def position(self, phases: Floats) -> Floats:
        """Return the point r [..., axis] that minimises sum w (b . r - phase)^2, in bohr.

        The phases [..., wave] need only be known modulo 2 pi.
        """
        linear = phases[..., : self.in_basis.shape[1]] @ self.in_basis.T
        return (linear + loop_phase(phases - linear)) * self.weights @ self.vectors


def loop_phase(angles: Floats) -> Floats:
    """Return by how much a wave's phase exceeds what the basis waves predict, from that angle modulo 2 pi.

    It is small for localised electrons. Beyond pi / 2 the cell is too small for the wave to tell, and the result falls
    back to zero at pi. A centre then never jumps, and one that inversion symmetry fixes stays in its place.
    """
    return np.arcsin(np.sin(angles))


def longest_waves(cell: Cell) -> LongestWaves:
    """Return Selling's decomposition of the unit matrix, which depends on the lattice alone and is continuous in it.

    Four lattice vectors a_i that add up to zero and make no acute angle are an obtuse superbase: Conway and Sloane,
    Proc. R. Soc. Lond. A 436, 55 (1992). With b_0 = 0 and b_1, b_2, b_3 reciprocal to a_1, a_2, a_3, the wave b_i - b_j
    has the weight -a_i . a_j / (2 pi)^2. Where the superbase is not unique, only waves of zero weight differ.
    """
    rounding = _RIGHT_ANGLE * cell.reduced.lengths.min() ** 2
    superbase = _obtuse_superbase(cell.reduced.vectors, rounding)
    duals = np.vstack([np.zeros(3), np.linalg.inv(superbase[1:]).T])
    first, second = np.triu_indices(4, 1)
    millers = np.rint((duals[second] - duals[first]) @ cell.vectors.T).astype(int)
    products = -(superbase[first] * superbase[second]).sum(axis=1)
    crosses_open_axis = (millers * ~cell.periodic).any(axis=1)
    kept = np.flatnonzero((products > rounding) & ~crosses_open_axis)
    # Any independent waves among these are a basis. The heaviest have the surest phases.
    kept = kept[np.argsort(-(products[kept] / products[kept].max()).round(5), kind="stable")]
    basis = next(
        list(chosen)
        for chosen in combinations(kept, cell.dimensions)
        if np.linalg.matrix_rank(millers[list(chosen)]) == cell.dimensions
    )
    order = basis + [wave for wave in kept if wave not in basis]
    in_basis = np.rint(millers[order] @ np.linalg.pinv(millers[basis])).astype(int)
    return LongestWaves(millers[order], millers[order] @ cell.reciprocal, products[order] / (2 * np.pi) ** 2, in_basis)


def _obtuse_superbase(vectors: Floats, rounding: float) -> Floats:
    """Apply Selling's reduction, in which each step removes one acute angle and shortens the four vectors."""
    superbase = np.vstack([-vectors.sum(axis=0), vectors])
    while True:
        acute = np.argwhere(np.triu(superbase @ superbase.T, 1) > rounding)
        if not len(acute):
            return superbase
        turned = acute[0, 0]
        superbase[np.setdiff1d(range(4), acute[0])] += superbase[turned]
        superbase[turned] *= -1
