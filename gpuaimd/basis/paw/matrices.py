"""Where each atom's matrix lies in a packed row of all of them, and in a matrix over all projectors."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from gpuaimd.arrays import Array, Floats
from gpuaimd.compute.backend import Backend
from gpuaimd.compute.sources import BRICK
from gpuaimd.species.ions import Ions
from gpuaimd.species.spheres import Sphere, sphere_of


class AtomMatrices:
    """The layout of one matrix for each atom, over that atom's projectors.

    A *packed* row has the flat matrices of each element's atoms together, so that work on them is batched.
    """

    def __init__(self, backend: Backend, ions: Ions) -> None:
        self._backend = backend
        self.spheres = [sphere_of(pseudo) for pseudo in ions.species]
        self.members = [np.flatnonzero(ions.kinds == kind) for kind in range(len(ions.species))]
        sizes = np.array([sphere.size for sphere in self.spheres])[ions.kinds]
        self.projectors = int(sizes.sum())

        # Where each entry of a packed row lies in the flat matrix over all projectors.
        first_projectors = np.cumsum(sizes) - sizes
        order = np.concatenate(self.members)
        projectors_by_atom = [first_projectors[atom] + np.arange(sizes[atom]) for atom in order]
        places = np.concatenate([(own[:, None] * self.projectors + own).ravel() for own in projectors_by_atom])
        self.atoms = np.repeat(order, sizes[order] ** 2)  # of each entry
        self.size = (len(places) // BRICK + 1) * BRICK  # always with a zero at the end

        counts = [len(atoms) * sphere.size**2 for atoms, sphere in zip(self.members, self.spheres, strict=True)]
        ends = np.cumsum(counts).tolist()
        self.parts = [slice(start, end) for start, end in pairwise([0, *ends])]  # of each element
        entries = np.full(self.projectors**2, self.size - 1)
        entries[places] = np.arange(len(places))
        self._to_dense = backend.to_device(entries, np.int64)
        self._to_packed = backend.to_device(places, np.int64)

    def packed(self, of: Callable[[Sphere], Floats]) -> Floats:
        """Return packed rows [..., entry] on the host, in which each atom has its element's flat matrix [..., ij]."""
        by_element = [np.tile(of(sphere), len(atoms)) for sphere, atoms in zip(self.spheres, self.members, strict=True)]
        joined = np.concatenate(by_element, axis=-1)
        return np.pad(joined, [(0, 0)] * (joined.ndim - 1) + [(0, self.size - len(self.atoms))])

    def dense(self, packed: Array) -> Array:
        """Return a packed row as a block-diagonal matrix [projector, projector]."""
        return self._backend.xp.take(packed, self._to_dense, axis=0).reshape(self.projectors, self.projectors)

    def blocks(self, dense: Array) -> Array:
        """Return the atoms' own blocks of a matrix over all projectors, as a packed row without its padding."""
        return self._backend.xp.take(dense.reshape(-1), self._to_packed, axis=0)

    def by_atom(self, entries: Floats) -> Floats:
        """Sum packed rows [axis, entry] over each atom's entries, on the host, to [atom, axis]."""
        return np.array([np.bincount(self.atoms, row[: len(self.atoms)]) for row in entries], float).T
