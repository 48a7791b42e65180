"""S = 1 + sum |p> O <p|, and its exact powers. They differ from 1 only within the projectors' span."""

import numpy as np

from gpuaimd.arrays import Array, Floats
from gpuaimd.basis.grid.atom_functions import GridAtomFunctions
from gpuaimd.basis.paw.matrices import AtomMatrices
from gpuaimd.compute.mesh import Mesh, length, shares
from gpuaimd.compute.sources import PACK
from gpuaimd.errors import NumericalError

_LEAST_EIGENVALUE = 0.01


class Overlap:
    """Coefficients of the projectors are rows, and so matrices act on them from the right."""

    def __init__(self, projectors: GridAtomFunctions, matrices: AtomMatrices, mesh: Mesh, size: int) -> None:
        self.projectors, self._mesh, self._backend, self._size = projectors, mesh, mesh.world.backend, size
        self.strengths = matrices.dense(self._backend.to_device(matrices.tail(lambda sphere: sphere.overlaps)))
        self.unit = self._backend.to_device(np.eye(projectors.count))
        self._at_once = max(PACK, min(mesh.domains.ranks.gather_all(self._backend.batch_bytes() // (8 * size))))

    def move(self, positions: Floats) -> None:
        xp = self._backend.xp
        self.projectors.move(positions)
        self.positions, self.products = positions, self._projector_products()
        norms, directions = xp.linalg.eigh(self.products)
        root = directions * xp.sqrt(xp.maximum(norms, 0.0)) @ directions.T
        self._excess, vectors = xp.linalg.eigh(root @ self.strengths @ root)  # the eigenvalues of S, less 1
        self._vectors = self.strengths @ root @ vectors
        if (
            least := 1 + float(self._mesh.world.ranks.broadcast(self._backend.to_host(self._excess[0])))
        ) < _LEAST_EIGENVALUE:
            raise NumericalError(
                f"The PAW overlap operator has the eigenvalue {least:.2g}, where it must be positive. Lower "
                "basis.spacing, or keep the atoms further apart."
            )
        # With s^2 = 1 + x, these are ((1 + x)^a - 1 - a x) / x^2 for a = -1/2, 1/2 and -1.
        s = xp.sqrt(1 + self._excess)
        self.inverse_root = self._power(-0.5, (s + 2) / (2 * s * (s + 1) ** 2))
        self.root, self.inverse = self._power(0.5, -0.5 / (s + 1) ** 2), self._power(-1.0, 1 / s**2)

    def _power(self, exponent: float, curvatures: Array) -> Array:
        """W in S^exponent = 1 + |p> W <p|. This form needs no inverse of the projectors' products."""
        return exponent * self.strengths + self._vectors * curvatures @ self._vectors.T

    def _projector_products(self) -> Array:
        """<p|p>. Each state group takes some rows."""
        count, groups = self.projectors.count, self._mesh.states
        products, mine = self._backend.zeros((count, count)), shares(count, groups.size)[groups.rank]
        for first in range(mine.start, mine.stop, self._at_once):
            rows = slice(first, min(first + self._at_once, mine.stop))
            functions = self._backend.scratch("smooth orbitals", (length(rows), self._size))
            functions.fill(0)
            self.projectors.add(self.unit[rows], functions)
            products[rows] = self.projectors.project(functions)
        return groups.allreduce(products)

    def transform(self, power: Array, orbitals: Array) -> Array:
        """Multiply orbitals in place by one of the powers. Returns their new projections."""
        before = self.projectors.project(orbitals)
        self.projectors.add(coefficients := before @ power, orbitals)
        return before + coefficients @ self.products
