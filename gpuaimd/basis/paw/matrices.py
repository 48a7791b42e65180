"""Where each atom's matrix lies in a packed row of all of them, and in a matrix over all projectors."""

from collections.abc import Callable

import numpy as np

from gpuaimd.arrays import Array, Floats
from gpuaimd.compute.backend import Backend
from gpuaimd.compute.sources import BRICK
from gpuaimd.species.ions import Ions
from gpuaimd.species.spheres import Sphere, sphere_of


class AtomMatrices:
    """A *packed* row has the flat matrices of each element's atoms together, so that work on them is batched."""

    def __init__(self, backend: Backend, ions: Ions) -> None:
        self._backend, self.spheres = backend, list(map(sphere_of, ions.species))
        self.members = [np.flatnonzero(ions.kinds == kind) for kind in range(len(ions.species))]
        sizes = np.array([sphere.size for sphere in self.spheres])[ions.kinds]
        firsts, self.projectors, order = np.cumsum(sizes) - sizes, int(sizes.sum()), np.concatenate(self.members)
        own = [firsts[atom] + np.arange(sizes[atom]) for atom in order]
        self._places = np.concatenate([(rows[:, None] * self.projectors + rows).ravel() for rows in own])
        self.atoms = np.repeat(order, sizes[order] ** 2)  # of each entry
        self.size = (len(self._places) // BRICK + 1) * BRICK  # always with a zero at the end
        ends = np.cumsum([len(atoms) * s.size**2 for atoms, s in zip(self.members, self.spheres, strict=True)]).tolist()
        self.parts = [slice(start, end) for start, end in zip([0, *ends], ends, strict=False)]
        entries = np.full(self.projectors**2, self.size - 1)
        entries[self._places] = np.arange(len(self._places))
        self._to_dense, self._to_packed = (backend.to_device(indices, np.int64) for indices in (entries, self._places))

    def packed(self, of: Callable[[Sphere], Floats]) -> Floats:
        """On the host, from each element's flat matrices [..., ij]."""
        joined = np.concatenate(
            [np.tile(of(s), len(atoms)) for s, atoms in zip(self.spheres, self.members, strict=True)], -1
        )
        return np.pad(joined, [(0, 0)] * (joined.ndim - 1) + [(0, self.size - len(self.atoms))])

    def dense(self, packed: Array) -> Array:
        return self._backend.xp.take(packed, self._to_dense, axis=0).reshape(self.projectors, self.projectors)

    def blocks(self, dense: Array) -> Array:
        """Return the atoms' own blocks of a matrix over all projectors, as a packed row without its padding."""
        return self._backend.xp.take(dense.reshape(-1), self._to_packed, axis=0)

    def by_atom(self, entries: Floats) -> Floats:
        """Sums [axis, entry] on the host to [atom, axis]."""
        return np.array([np.bincount(self.atoms, row[: len(self.atoms)]) for row in entries], float).T
