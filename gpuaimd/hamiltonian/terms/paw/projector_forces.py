"""The forces that come through the projectors: section III B of Ojanpera et al., J. Chem. Phys. 136, 144103 (2012).

With H + P in place of H, the energy-conserving force (35) takes in the first two terms of (48). The other two
are the curl of D, which follows from (32) and needs no further integrals.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, assert_never

import numpy as np

from gpuaimd.arrays import Array, Floats
from gpuaimd.basis.paw.build import Augmented
from gpuaimd.basis.paw.overlap import PawOverlap
from gpuaimd.compute.operations import row_products
from gpuaimd.hamiltonian.electrons import Channel

_MOST_ITERATIONS = 100
_CONVERGED = 1e-22  # the preconditioned residual's square at which conjugate gradients stop


@dataclass(frozen=True)
class ForceRule:
    """The input's choices for the force: its formula, how it inverts S, and whether it has the velocity term."""

    force: Literal["energy-conserving", "ibsc"] = "energy-conserving"
    inverse_overlap: Literal["exact", "approximate", "cg"] = "exact"
    velocity_force: bool = False


@dataclass(frozen=True)
class Action:
    """H psi = local + sum coefficients |p>, for a batch of smooth wave functions. Its large arrays are scratch."""

    smooth: Array
    projections: Array
    local: Array
    coefficients: Array
    rates: Array | None  # -i times the projections' rate of change as the projectors move

    def projected(self, overlap: PawOverlap) -> Array:
        """Return <p|H psi>."""
        return overlap.projectors.project(self.local) + self.coefficients @ overlap.products


class ProjectorForces:
    """The derivative of <psi|H - e S|psi> by the projectors' centres, where e psi stands for S^-1 H psi."""

    def __init__(self, augmented: Augmented, rule: ForceRule) -> None:
        self._backend = augmented.basis.backend
        self._domains = augmented.basis.mesh.domains
        self._overlap = augmented.overlap
        self._matrices = augmented.density_matrices.matrices
        self._rule = rule
        self._gradients = self._matrices.packed(lambda sphere: sphere.gradients)

    def of(self, channel: Channel, act: Callable[[Array], Action]) -> Floats:
        """Return this rank's share of the forces [atom, axis] of one channel. `act` applies H to a batch."""
        backend = self._backend
        overlap = self._overlap
        count = overlap.projectors.count
        forces = np.zeros(overlap.positions.shape)
        inside = backend.zeros((count, count))
        projected_energies = self._energy_rule()
        for batch in channel.space.batches(channel.orbitals):
            action = act(channel.orbitals[batch])
            weights = backend.to_device(channel.weights[batch])[:, None, None]
            energies = projected_energies(action)
            coefficients = action.coefficients - energies @ overlap.strengths
            forces += 2 * overlap.projectors.gradients(weights * coefficients, action.smooth)
            partners = weights * (energies if action.rates is None else energies - action.rates)
            inside += partners.reshape(-1, count).T @ action.projections.reshape(-1, count)
        entries = backend.to_host(self._matrices.blocks(inside))
        in_spheres = self._matrices.by_atom(self._gradients[:, : len(entries)] * entries)
        return forces - 2 * in_spheres / self._domains.size

    def _energy_rule(self) -> Callable[[Action], Array]:
        """Return the way to find <p|S^-1 H psi>, which for an eigenstate is its energy times its projections."""
        match self._rule.force:
            case "ibsc":
                return self._as_eigenstates
            case "energy-conserving":
                return self._inverse_rule()
            case _:
                assert_never(self._rule.force)

    def _inverse_rule(self) -> Callable[[Action], Array]:
        match self._rule.inverse_overlap:
            case "exact":
                return lambda action: self._through(self._overlap.inverse, action)
            case "approximate":
                inverse = self._atom_by_atom_inverse()
                return lambda action: self._through(inverse, action)
            case "cg":
                preconditioner = self._atom_by_atom_inverse()
                return lambda action: self._by_conjugate_gradients(action, preconditioner)
            case _:
                assert_never(self._rule.inverse_overlap)

    def _as_eigenstates(self, action: Action) -> Array:
        local = self._domains.allreduce(row_products(self._backend, action.smooth, action.local).sum(axis=1))
        energies = local + (action.coefficients * action.projections).sum(axis=(1, 2))
        return energies[:, None, None] * action.projections

    def _through(self, inverse: Array, action: Action) -> Array:
        """Return <p|S^-1 H psi>, where S^-1 = 1 + sum |p> inverse <p|."""
        projected = action.projected(self._overlap)
        return projected + projected @ inverse @ self._overlap.products

    def _atom_by_atom_inverse(self) -> Array:
        """Return the matrix of S^-1 over the projectors, as it would be if those of different atoms did not overlap."""
        overlap = self._overlap
        packed = self._backend.zeros((self._matrices.size,))
        packed[: len(self._matrices.atoms)] = self._matrices.blocks(overlap.products)
        matrix = overlap.unit + overlap.strengths @ self._matrices.dense(packed)
        return -self._backend.xp.linalg.solve(matrix, overlap.strengths)

    def _by_conjugate_gradients(self, action: Action, preconditioner: Array) -> Array:
        overlap = self._overlap
        residual = action.local.copy()
        overlap.projectors.add(action.coefficients, residual)
        projections = 0 * action.projections
        direction = 0 * residual
        last_size = np.inf
        for _ in range(_MOST_ITERATIONS):
            step = residual.copy()
            overlap.transform(preconditioner, step)
            size = self._dot(residual, step)
            if size < _CONVERGED:
                break
            direction = step + size / last_size * direction
            last_size = size
            image = direction.copy()
            overlap.transform(overlap.strengths, image)
            length = size / self._dot(direction, image)
            projections += length * overlap.projectors.project(direction)
            residual -= length * image
        return projections

    def _dot(self, left: Array, right: Array) -> float:
        return float(self._domains.allreduce_to_host(row_products(self._backend, left.reshape(-1), right.reshape(-1))))
