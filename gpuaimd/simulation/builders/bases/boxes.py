"""The cell in which plane waves are laid: a box along the open axes, and the vectors that the FFT grid follows."""

import logging

import numpy as np

from gpuaimd.arrays import Floats
from gpuaimd.basis.cell import Cell
from gpuaimd.basis.planewaves.plane_waves import fast_shape, least_shape
from gpuaimd.settings.structures.lattices import is_flat, open_parts, reduction
from gpuaimd.settings.structures.structure import Structure

log = logging.getLogger(__name__)

# Bohr of electrons beyond the outermost atoms, on the two sides together.
_LEAST_MARGIN = 5.0
_DEFAULT_MARGIN = 8.0
_SLANT = 1e-5  # square bohr: what the rounding in a file may leave of the product of two perpendicular edges


def boxed_cell(structure: Structure, *, may_grow: bool) -> Cell:
    """Return the structure's cell, with a box along its open axes that is twice as long as the electrons reach."""
    vectors = structure.cell.copy()
    periodic = structure.periodic
    if may_grow:
        vectors[~periodic] = _unskewed(open_parts(vectors, periodic))
    for axis in np.flatnonzero(~periodic):
        others = [*vectors[periodic], *vectors[:axis][~periodic[:axis]]]
        across = np.eye(3) - (np.linalg.pinv(others) @ others if others else 0)
        given = across @ vectors[axis]
        direction = given if given @ given > 1e-6 else across[np.linalg.norm(across, axis=1).argmax()]
        direction = direction / np.linalg.norm(direction)
        extent = np.ptp(structure.positions @ direction)
        size = float(np.linalg.norm(given))
        is_short = size < 2 * (extent + _LEAST_MARGIN)
        if size < 1e-3 or (is_short and may_grow):
            size = 2 * (extent + _DEFAULT_MARGIN)
            log.info("The box along the open axis %d is made %.1f bohr long, to keep images away.", axis + 1, size)
        elif is_short:
            log.warning(
                "The box along the open axis %d is too short to keep images away. Make it %.1f bohr, or leave "
                "basis.fft_grid out.",
                axis + 1,
                2 * (extent + _DEFAULT_MARGIN),
            )
        vectors[axis] = size * direction
    return Cell(vectors, periodic)


def _unskewed(edges: Floats) -> Floats:
    """A slanted box's edges as its lattice's shortest vectors, so that the box does not depend on their choice."""
    is_slanted = np.any(np.abs(np.triu(edges @ edges.T, 1)) > _SLANT)
    return reduction(edges) @ edges if is_slanted and not is_flat(edges, 1.0) else edges


def fft_cell(cell: Cell, cutoff: float) -> Cell:
    """Return the cell to lay the FFT grid along: the reduced one, unless the user's vectors give the same points.

    The grid of a skewed cell has needlessly many points, and the XC energy depends a little on where they lie.
    """
    reduced = cell.reduced
    least = least_shape(cell, cutoff)
    shape = np.array(fast_shape(least_shape(reduced, cutoff)))
    if least.prod() <= shape.prod():
        own_shape = np.array(fast_shape(least))
        steps = reduced.fractions(cell.vectors / own_shape[:, None]) * shape
        if own_shape.prod() == shape.prod() and np.allclose(steps, np.rint(steps), rtol=0, atol=1e-6):
            return cell
    log.info("The FFT grid follows the lattice's shortest vectors. The k-points and the results keep the given cell.")
    return reduced
