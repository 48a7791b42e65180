"""A lattice apart from how its vectors are written: its reduced basis, and the periodic images of atoms."""

import numpy as np
from ase.geometry import minkowski_reduce

from gpuaimd.arrays import Floats, Integers

# Symmetry leaves ties between equally short vectors. A direction and a faint strain that share no symmetry with any
# crystal break them, the same way for every description of a lattice. The strain outweighs the rounding in a file.
GENERIC_DIRECTION = np.array([0.7913, 0.5077, 0.3407])
_GENERIC_STRAIN = np.eye(3) + 1e-4 * np.array([[0.0, 0.137, 0.293], [0.137, 0.719, 0.071], [0.293, 0.071, 1.831]])


def reduction(vectors: Floats) -> Integers:
    """Return the unimodular U for which U @ vectors is the Minkowski-reduced basis of up to three independent rows.

    The reduced basis depends on the lattice alone, in its order and its signs too. The shortest vector comes first.
    """
    count = len(vectors)
    strained = np.zeros((3, 3))
    strained[:count] = vectors @ _GENERIC_STRAIN
    matrix = np.array(minkowski_reduce(strained, np.arange(3) < count)[1])[:count, :count]
    matrix = matrix[np.argsort(np.linalg.norm(matrix @ strained[:count], axis=1))]
    return matrix * np.where(matrix @ vectors @ GENERIC_DIRECTION < 0, -1, 1)[:, None]


def with_images(positions: Floats, vectors: Floats, reach: float) -> tuple[Floats, Integers, Integers]:
    """Wrap the atoms into the reduced cell of the rows `vectors`, and append their images within `reach` of it.

    Returns the points [point, axis], the atom at each, and the multiples of `vectors` that were added to it.
    """
    matrix = reduction(vectors)
    duals = np.linalg.pinv(matrix @ vectors)
    fractions = positions @ duals
    shifts = -np.floor(fractions).astype(int)
    atoms = np.arange(len(positions))
    for axis, margin in enumerate(reach * np.linalg.norm(duals, axis=0)):
        heights = fractions[atoms, axis] + shifts[:, axis]
        most = int(np.ceil(margin))
        steps = sorted(range(-most, most + 1), key=abs)
        kept = [np.flatnonzero(np.abs(heights + step - 0.5) <= 0.5 + margin) for step in steps]
        rows = np.concatenate(kept)
        atoms = atoms[rows]
        shifts = shifts[rows]
        shifts[:, axis] += np.repeat(steps, [len(own) for own in kept])
    shifts = shifts @ matrix
    return positions[atoms] + shifts @ vectors, atoms, shifts


def is_flat(vectors: Floats, thickness: float) -> bool:
    """Tell whether the lattice of these rows is thinner than `thickness` in some direction, however it is written."""
    if not len(vectors):
        return False
    if np.linalg.svd(vectors)[1].prod() < thickness ** len(vectors):
        return True
    try:
        return bool(np.linalg.svd(reduction(vectors) @ vectors)[1].min() < thickness)
    except RuntimeError:  # the reduction does not end on vectors that are dependent but for rounding
        return True


def open_parts(vectors: Floats, periodic: Integers) -> Floats:
    """Return the cell's vectors along its open axes, less their parts in the span of the periodic vectors."""
    lattice = vectors[periodic]
    return vectors[~periodic] - vectors[~periodic] @ np.linalg.pinv(lattice) @ lattice
