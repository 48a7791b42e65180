"""PAW's overlap operator S = 1 + sum |p> O <p|, and its exact powers, which differ from 1 only in the span of p."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from gpuaimd.arrays import Array, Floats
from gpuaimd.basis.interface import MovingAtomFunctions, Operator, OrbitalSpace
from gpuaimd.basis.overlap import Overlap, SmoothOrbitals
from gpuaimd.basis.paw.matrices import AtomMatrices
from gpuaimd.compute.parallel.mesh import Mesh, length, shares
from gpuaimd.compute.sources import PACK
from gpuaimd.errors import NumericalError

_LEAST_EIGENVALUE = 0.01


class PawOverlap(Overlap):
    """The overlap operator of PAW, and its powers for the present positions of the atoms.

    Each power S^a = 1 + |p> W <p| is kept as its matrix W over all projectors: `root`, `inverse_root`, `inverse`.
    `strengths` is O, and `products` is <p|p>. Coefficients of the projectors are rows, so matrices act on them from
    the right. `size` is the number of values of an orbital on this rank's domain.
    """

    def __init__(self, projectors: MovingAtomFunctions, matrices: AtomMatrices, mesh: Mesh, size: int) -> None:
        self.projectors = projectors
        self._mesh = mesh
        self._backend = mesh.world.backend
        self._size = size
        self.strengths = matrices.dense(self._backend.to_device(matrices.packed(lambda sphere: sphere.overlaps)))
        self.unit = self._backend.to_device(np.eye(projectors.count))
        fitting = self._backend.batch_bytes() // (8 * size)
        self._at_once = max(PACK, min(mesh.domains.ranks.gather_all(fitting)))

    def move(self, positions: Floats) -> None:
        """Centre the projectors on these positions, and find the powers of S anew."""
        xp = self._backend.xp
        self.projectors.move(positions)
        self.positions = positions
        self.products = self._projector_products()
        norms, directions = xp.linalg.eigh(self.products)
        root = directions * xp.sqrt(xp.maximum(norms, 0.0)) @ directions.T
        excess, vectors = xp.linalg.eigh(root @ self.strengths @ root)  # the eigenvalues of S, less 1
        self._vectors = self.strengths @ root @ vectors
        least = 1 + float(self._mesh.world.ranks.broadcast(self._backend.to_host(excess[0])))
        if least < _LEAST_EIGENVALUE:
            raise NumericalError(
                f"The PAW overlap operator has the eigenvalue {least:.2g}, where it must be positive. Lower "
                "basis.spacing, or keep the atoms further apart."
            )
        # With s^2 = 1 + x, these are ((1 + x)^a - 1 - a x) / x^2 for a = -1/2, 1/2 and -1.
        s = xp.sqrt(1 + excess)
        self.inverse_root = self._power(-0.5, (s + 2) / (2 * s * (s + 1) ** 2))
        self.root = self._power(0.5, -0.5 / (s + 1) ** 2)
        self.inverse = self._power(-1.0, 1 / s**2)

    def _power(self, exponent: float, curvatures: Array) -> Array:
        """Return W in S^exponent = 1 + |p> W <p|. This form needs no inverse of the projectors' products."""
        return exponent * self.strengths + self._vectors * curvatures @ self._vectors.T

    def _projector_products(self) -> Array:
        """Return <p|p> [projector, projector]. Each state group computes some rows."""
        count = self.projectors.count
        groups = self._mesh.states
        products = self._backend.zeros((count, count))
        mine = shares(count, groups.size)[groups.rank]
        for first in range(mine.start, mine.stop, self._at_once):
            rows = slice(first, min(first + self._at_once, mine.stop))
            functions = self._backend.scratch("smooth orbitals", (length(rows), self._size))
            functions.fill(0)
            self.projectors.add(self.unit[rows], functions)
            products[rows] = self.projectors.project(functions)
        return groups.allreduce(products)

    def transform(self, power: Array, orbitals: Array) -> Array:
        """Multiply a batch of orbitals in place by one of the powers of S, and return their new projections."""
        before = self.projectors.project(orbitals)
        coefficients = before @ power
        self.projectors.add(coefficients, orbitals)
        return before + coefficients @ self.products

    def smoothed(self, orbitals: Array) -> tuple[Array, Array]:
        """Return S^(-1/2) times a batch of orbitals, in scratch space, and the projections of the result."""
        smooth = self._backend.scratch("smooth orbitals", orbitals.shape)
        smooth[...] = orbitals
        return smooth, self.transform(self.inverse_root, smooth)

    def smooth_batches(self, space: OrbitalSpace, orbitals: Array) -> Iterator[SmoothOrbitals]:
        for batch in space.batches(orbitals):
            yield SmoothOrbitals(batch, *self.smoothed(orbitals[batch]))

    def apply_root(self, space: OrbitalSpace, functions: Array) -> None:
        space.each_batch(partial(self.transform, self.root), functions)

    def preconditioner(self, space: OrbitalSpace, energy: float) -> Operator:
        """Return S^(1/2) K S^(1/2), where K is the preconditioner for smooth wave functions.

        H is S^(-1/2) (T + V) S^(-1/2) on orbitals, and S reaches 40 for a 3d shell, so K alone is far from 1 / H.
        """
        of_smooth = space.kinetic_preconditioner(energy)

        def precondition_batch(source: Array, out: Array) -> None:
            residuals = self._backend.scratch("smooth orbitals", source.shape)
            residuals[...] = source
            self.apply_root(space, residuals)
            of_smooth(residuals, out)
            self.apply_root(space, out)

        return partial(space.each_batch, precondition_batch)
