"""How H acts with PAW's projectors and overlap operator, also while the projectors move.

Equations are those of Ojanpera et al., J. Chem. Phys. 136, 144103 (2012).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from gpuaimd.arrays import Array, Floats
from gpuaimd.basis.densities import Potentials
from gpuaimd.basis.paw.build import Augmented
from gpuaimd.compute.operations import horner, scaled_sum, times_i
from gpuaimd.hamiltonian.electrons import Channel, Electrons
from gpuaimd.hamiltonian.term import Augmentation, SmoothHamiltonian
from gpuaimd.hamiltonian.terms.paw.projector_forces import Action, ForceRule, ProjectorForces


@dataclass(frozen=True)
class _Motion:
    """The term P = -i v . D of moving projectors: equations (31) and (32)."""

    project_rates: Callable[[Array], Array]  # from smooth orbitals to <dp/dt|psi>
    inside: Array  # the matrix over all projectors of v . grad within the spheres


class PawProjectors(Augmentation):
    """The operator sum |p> dH <p| and the overlap S, merged so that H passes over the projectors only twice.

    The atoms' Hamiltonians dH are the potentials of the atomic density matrices, to which every PAW term adds.
    """

    name = "projectors"

    def __init__(self, augmented: Augmented, rule: ForceRule) -> None:
        self._backend = augmented.basis.backend
        self._overlap = augmented.overlap
        self._projectors = augmented.overlap.projectors
        self._density_matrices = augmented.density_matrices
        self._matrices = augmented.density_matrices.matrices
        self._gradients = self._matrices.packed(lambda sphere: sphere.gradients)
        self._rule = rule
        self._forces = ProjectorForces(augmented, rule)
        self._hamiltonians: list[Array] = []  # dH over all projectors, by spin
        self._motion: _Motion | None = None

    def move(self, positions: Floats) -> None:
        self._overlap.move(positions)

    def move_past(self, electrons: Electrons, positions: Floats) -> None:
        """Follow the atoms. It is the smooth wave functions that stay as they are."""
        self._transform(electrons, self._overlap.inverse_root)
        self.move(positions)
        self._transform(electrons, self._overlap.root)

    def _transform(self, electrons: Electrons, power: Array) -> None:
        for channel in electrons.mine:
            channel.space.each_batch(partial(self._overlap.transform, power), channel.orbitals)

    def set_velocities(self, velocities: Floats | None) -> None:
        self._motion = None
        if velocities is not None:
            atoms = self._matrices.atoms
            by_entry = np.pad(velocities[atoms].T, ((0, 0), (0, self._matrices.size - len(atoms))))
            inside = self._matrices.dense(self._backend.to_device((by_entry * self._gradients).sum(axis=0)))
            self._motion = _Motion(self._projectors.derivative_along(-velocities), inside)

    def set_potential(self, potentials: Potentials) -> None:
        self._hamiltonians = [self._matrices.dense(packed) for packed in self._density_matrices.read(potentials)]

    def _coefficients(self, channel: Channel, smooth: Array, projections: Array) -> tuple[Array, Array | None]:
        """Return the projectors' coefficients in H psi, and -i times the projections' rate of change if they move."""
        coefficients = projections @ self._hamiltonians[channel.spin]
        if self._motion is None:
            return coefficients, None
        rates = -times_i(self._backend, self._motion.project_rates(smooth))
        moving = rates @ self._overlap.strengths - times_i(self._backend, projections @ self._motion.inside)
        return coefficients + moving, rates

    def _action(self, hamiltonian: SmoothHamiltonian, channel: Channel, source: Array) -> Action:
        smooth, projections = self._overlap.smoothed(source)
        local = self._backend.scratch("local action", source.shape)
        hamiltonian.apply_smooth(channel, smooth, local, 1.0, None)
        return Action(smooth, projections, local, *self._coefficients(channel, smooth, projections))

    def apply(
        self,
        hamiltonian: SmoothHamiltonian,
        channel: Channel,
        source: Array,
        out: Array,
        scale: complex,
        base: Array | None,
    ) -> None:
        action = self._action(hamiltonian, channel, source)
        back_to_orbitals = action.projected(self._overlap) @ self._overlap.inverse_root
        self._projectors.add(action.coefficients + back_to_orbitals, action.local)
        scaled_sum(self._backend, base, scale, action.local, out)

    def polynomial(
        self, hamiltonian: SmoothHamiltonian, channel: Channel, psi: Array, factors: Sequence[complex]
    ) -> None:
        """Go by S^-1 H on the smooth wave functions, and carry their projections along: it halves the passes."""
        overlap = self._overlap
        through_inverse = overlap.unit + overlap.products @ overlap.inverse
        first = overlap.transform(overlap.inverse_root, psi)
        projections = first

        def apply(term: Array, out: Array, factor: complex, base: Array) -> None:
            nonlocal projections
            coefficients, _ = self._coefficients(channel, term, projections)
            hamiltonian.apply_smooth(channel, term, out, factor, base)
            local = self._projectors.project(out)
            rest = factor.imag * times_i(self._backend, coefficients) @ through_inverse
            rest += (local - first) @ overlap.inverse
            self._projectors.add(rest, out)
            projections = local + rest @ overlap.products

        horner(self._backend, apply, psi, factors)
        self._projectors.add(projections @ overlap.root, psi)

    def pulay_forces(self, hamiltonian: SmoothHamiltonian, electrons: Electrons, velocities: Floats | None) -> Floats:
        self.set_velocities(velocities if self._rule.velocity_force else None)
        forces = np.zeros(self._overlap.positions.shape)
        for channel in electrons.mine:
            forces += self._forces.of(channel, partial(self._action, hamiltonian, channel))
        self.set_velocities(None)
        return forces
