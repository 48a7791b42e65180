"""Orbitals in Lowdin's frame, S^(1/2) psi, on which the Hamiltonian is S^(-1/2) H S^(-1/2)."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from gpuaimd.arrays import Array, Floats
from gpuaimd.basis.grid.atom_functions import GridAtomFunctions
from gpuaimd.basis.grid.band_limit import filtered_table
from gpuaimd.basis.grid.orbitals import GridOrbitals
from gpuaimd.basis.grid.region import Region
from gpuaimd.basis.interface import Operator
from gpuaimd.basis.paw.matrices import AtomMatrices
from gpuaimd.basis.paw.overlap import Overlap
from gpuaimd.compute.mesh import Mesh
from gpuaimd.compute.operations import horner, scaled_sum, times_i
from gpuaimd.species.ions import Ions


@dataclass(frozen=True)
class Action:
    """H psi = local + sum coefficients |p>, for a batch of smooth orbitals. Its large arrays are scratch space."""

    smooth: Array
    projections: Array
    local: Array
    coefficients: Array
    rates: Array | None  # -i times the projections' rate of change as the projectors move


class PawOrbitals(GridOrbitals):
    def __init__(self, region: Region, mesh: Mesh, share_sizes: list[int], ions: Ions, matrices: AtomMatrices) -> None:
        super().__init__(region, mesh, share_sizes)
        self._matrices, root = matrices, np.sqrt(region.grid.volume_element)
        self.projectors = GridAtomFunctions(region, mesh.states, ions, lambda p: p.projectors, filtered_table, root)
        self.overlap, self._tail_scale = Overlap(self.projectors, matrices, mesh, self.size), float(root)
        self._gradients = matrices.tail(lambda sphere: sphere.gradients)
        self._motion: tuple[Array, Array] | None = None

    def set_velocities(self, velocities: Floats | None) -> None:
        """From now on H has the term P = -i v . D of moving projectors: equations (31) and (32) of Ojanpera
        et al., J. Chem. Phys. 136, 144103 (2012). None takes it away, as must be done before a move."""
        self._motion = None
        if velocities is not None:
            along = np.pad(
                velocities[self._matrices.atoms].T, ((0, 0), (0, self._matrices.size - len(self._matrices.atoms)))
            )
            inside = self._matrices.dense(self._backend.to_device((along * self._gradients).sum(axis=0)))
            self._motion = (self.projectors.slopes(-velocities), inside)

    def smoothed(self, orbitals: Array) -> tuple[Array, Array]:
        """A batch's smooth orbitals, in scratch space, and their projections."""
        smooth = self._backend.scratch("smooth orbitals", orbitals.shape)
        smooth[...] = orbitals
        return smooth, self.overlap.transform(self.overlap.inverse_root, smooth)

    def apply_overlap_root(self, functions: Array) -> None:
        """Turn smooth wave functions into orbitals in place, by S^(1/2)."""
        self.each_batch(partial(self.overlap.transform, self.overlap.root), functions)

    def softened(self, energy: float) -> Operator:
        """The preconditioner S^(1/2) K S^(1/2), where K is the one for smooth wave functions.

        H is S^(-1/2) (T + V) S^(-1/2) in this frame, and S reaches 40 for a 3d shell, so K alone is far from 1 / H.
        """
        of_smooth = super().softened(energy)

        def soften_batch(source: Array, out: Array) -> None:
            residuals = self._backend.scratch("smooth orbitals", source.shape)
            residuals[...] = source
            self.apply_overlap_root(residuals)
            of_smooth(residuals, out)
            self.apply_overlap_root(out)

        return partial(self.each_batch, soften_batch)

    def _smooth_batches(self, orbitals: Array) -> Iterator[tuple[slice, Array, Array]]:
        return ((batch, *self.smoothed(orbitals[batch])) for batch in self.batches(orbitals))

    def action(self, potential: Array, source: Array) -> Action:
        (smooth, projections), local = self.smoothed(source), self._backend.scratch("local action", source.shape)
        self._apply_stencil(potential[: self.size], smooth, local, 1.0, None)
        return Action(smooth, projections, local, *self._coefficients(self._inside(potential), smooth, projections))

    def _inside(self, potential: Array) -> Array:
        return self._matrices.dense(self._tail_scale * potential[self.size :])

    def _coefficients(self, hamiltonians: Array, smooth: Array, projections: Array) -> tuple[Array, Array | None]:
        """With the rates, as in `Action`."""
        if self._motion is None:
            return projections @ hamiltonians, None
        slopes, inside = self._motion
        rates = -times_i(self._backend, self.projectors.project(smooth, slopes))
        moving = rates @ self.overlap.strengths - times_i(self._backend, projections @ inside)
        return projections @ hamiltonians + moving, rates

    def polynomial(self, potential: Array, psi: Array, factors: Sequence[complex]) -> None:
        """As `horner`, for imaginary factors. It goes by S^-1 H on the smooth orbitals and carries their projections
        along, which takes half as many passes over the projectors."""
        overlap, hamiltonians = self.overlap, self._inside(potential)
        through = overlap.unit + overlap.products @ overlap.inverse
        first = projections = overlap.transform(overlap.inverse_root, psi)

        def apply(term: Array, out: Array, factor: complex, base: Array) -> None:
            nonlocal projections
            coefficients, _ = self._coefficients(hamiltonians, term, projections)
            self._apply_stencil(potential[: self.size], term, out, factor, base)
            local = self.projectors.project(out)
            rest = factor.imag * times_i(self._backend, coefficients) @ through + (local - first) @ overlap.inverse
            self.projectors.add(rest, out)
            projections = local + rest @ overlap.products

        horner(self._backend, apply, psi, factors)
        self.projectors.add(projections @ overlap.root, psi)

    def projected(self, action: Action) -> Array:
        """<p|H psi>."""
        return self.projectors.project(action.local) + action.coefficients @ self.overlap.products

    def apply_local(self, potential: Array, source: Array, out: Array, scale: complex, base: Array | None) -> None:
        """The whole of H, since the potential's tail holds the rest."""
        action = self.action(potential, source)
        self.projectors.add(action.coefficients + self.projected(action) @ self.overlap.inverse_root, action.local)
        scaled_sum(self._backend, base, scale, action.local, out)

    def multiply(self, field: Array, source: Array, out: Array, scale: complex, base: Array | None) -> None:
        """Right for a field that is nearly constant over a sphere."""
        super().multiply(field[: self.size], source, out, scale, base)

    def on_points(self, orbitals: Array) -> Array:
        values = self._backend.zeros((*orbitals.shape[:2], self.size + self._matrices.size))
        values[:, :, : self.size] = super().on_points(self.smoothed(orbitals)[0])
        return values

    def kinetic_energy(self, orbitals: Array, weights: Floats) -> float:
        of_smooth = super().kinetic_energy
        return sum(of_smooth(smooth, weights[batch]) for batch, smooth, _ in self._smooth_batches(orbitals))

    def add_density(self, orbitals: Array, weights: Floats, partial: Array, *, keep: bool = False) -> None:
        count, matrix = self.projectors.count, 0.0
        for batch, smooth, projections in self._smooth_batches(orbitals):
            super().add_density(smooth, weights[batch], partial[: self.size])
            occupied = self._backend.to_device(weights[batch])[:, None, None] * projections
            matrix = matrix + occupied.reshape(-1, count).T @ projections.reshape(-1, count)
        if len(orbitals):  # every domain has the whole projections
            entries = self._matrices.blocks(matrix) / (self._tail_scale * self._mesh.domains.size)
            partial[self.size : self.size + len(entries)] += entries
