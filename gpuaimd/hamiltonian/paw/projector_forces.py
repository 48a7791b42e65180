"""The forces that come through the projectors: section III B of Ojanpera et al., J. Chem. Phys. 136, 144103 (2012).

With H + P in place of H, the energy-conserving force (35) takes in the first two terms of (48). The other two
are the curl of D, which follows from (32) and needs no further integrals.
"""

from dataclasses import dataclass

import numpy as np

from gpuaimd.arrays import Array, Floats
from gpuaimd.basis.interface import Basis
from gpuaimd.basis.paw.matrices import AtomMatrices
from gpuaimd.basis.paw.orbitals import Action, PawOrbitals
from gpuaimd.compute.operations import row_products
from gpuaimd.hamiltonian.electrons import Channel

_MOST_ITERATIONS = 100


@dataclass(frozen=True)
class ForceRule:
    force: str = "energy-conserving"  # or "ibsc"
    inverse_overlap: str = "exact"  # or "approximate", or "cg"
    velocity_force: bool = False


class ProjectorForces:
    def __init__(self, basis: Basis, space: PawOrbitals, matrices: AtomMatrices, rule: ForceRule) -> None:
        self._backend, self._domains, self._space, self._matrices = basis.backend, basis.mesh.domains, space, matrices
        self._rule, self._gradients = rule, matrices.tail(lambda sphere: sphere.gradients)

    def of(self, channel: Channel, potential: Array) -> Floats:
        space, backend, count = self._space, self._backend, self._space.projectors.count
        forces, inside = np.zeros((self._matrices.atoms.max() + 1, 3)), backend.zeros((count, count))
        inverse = space.overlap.inverse if self._rule.inverse_overlap == "exact" else self._atom_by_atom_inverse()
        for batch in space.batches(channel.orbitals):
            action = space.action(potential, channel.orbitals[batch])
            weights, energies = (
                backend.to_device(channel.weights[batch])[:, None, None],
                self._energies(action, inverse),
            )
            coefficients = action.coefficients - energies @ space.overlap.strengths
            forces += 2 * space.projectors.gradients(weights * coefficients, action.smooth)
            partners = weights * (energies if action.rates is None else energies - action.rates)
            inside += partners.reshape(-1, count).T @ action.projections.reshape(-1, count)
        entries = backend.to_host(self._matrices.blocks(inside))
        return forces - 2 * self._matrices.by_atom(self._gradients[:, : len(entries)] * entries) / self._domains.size

    def _energies(self, action: Action, inverse: Array) -> Array:
        """<p|S^-1 H psi>, which for an eigenstate is its energy times its projections."""
        if self._rule.force == "ibsc":
            local = self._domains.allreduce(row_products(self._backend, action.smooth, action.local).sum(axis=1))
            return (local + (action.coefficients * action.projections).sum(axis=(1, 2)))[
                :, None, None
            ] * action.projections
        if self._rule.inverse_overlap == "cg":
            return self._by_conjugate_gradients(action, inverse)
        projected = self._space.projected(action)
        return projected + projected @ inverse @ self._space.overlap.products

    def _atom_by_atom_inverse(self) -> Array:
        """Exact if the projectors of different atoms do not overlap."""
        overlap, tail = self._space.overlap, self._backend.zeros((self._matrices.size,))
        tail[: len(self._matrices.atoms)] = self._matrices.blocks(overlap.products)
        matrix = overlap.unit + overlap.strengths @ self._matrices.dense(tail)
        return -self._backend.xp.linalg.solve(matrix, overlap.strengths)

    def _by_conjugate_gradients(self, action: Action, approximate: Array) -> Array:
        overlap, residual = self._space.overlap, action.local.copy()
        self._space.projectors.add(action.coefficients, residual)
        projections, direction, last = 0 * action.projections, 0 * residual, np.inf
        for _ in range(_MOST_ITERATIONS):
            overlap.transform(approximate, step := residual.copy())
            if (size := self._dot(residual, step)) < 1e-22:
                break
            direction, last = step + size / last * direction, size
            overlap.transform(overlap.strengths, image := direction.copy())
            length = size / self._dot(direction, image)
            projections += length * self._space.projectors.project(direction)
            residual -= length * image
        return projections

    def _dot(self, left: Array, right: Array) -> float:
        return float(self._domains.total(row_products(self._backend, left.reshape(-1), right.reshape(-1))))
