"""What comes from Gaussians that move with the atoms: Wang et al., J. Chem. Phys. 135, 044126 (2011)."""

from dataclasses import dataclass

import numpy as np

from gpuaimd.arrays import Array, Floats
from gpuaimd.basis.densities import Potentials
from gpuaimd.basis.gaussian.build import GaussianBasis
from gpuaimd.hamiltonian.electrons import Electrons
from gpuaimd.hamiltonian.term import ExternalPotential, MovingBasis, SmoothHamiltonian
from gpuaimd.hamiltonian.terms.uniform_field import UniformField


@dataclass(frozen=True)
class MotionTerms:
    """Which of the moving basis's two terms are kept."""

    turning: bool = True  # D, in the electrons' equation
    velocity_force: bool = True


class MovingFrame(MovingBasis, ExternalPotential):
    """Moves the orthonormal frame, makes H equal to F + iD while it turns, and gives the Pulay forces."""

    name = "frame"

    def __init__(self, basis: GaussianBasis, kept: MotionTerms) -> None:
        self.basis = basis
        self._backend = basis.backend
        self._fields = basis.fields
        self._frame = basis.fields.frame
        self._kept = kept
        self._turning: Array | None = None

    def move(self, positions: Floats) -> None:
        self._frame.move(positions)

    def set_velocities(self, velocities: Floats | None) -> None:
        """Give H the term iD of equation (12), or take it away."""
        self._turning = None
        if velocities is not None and velocities.any() and self._kept.turning:
            self._turning = self._fields.field(self._backend.to_device(self._frame.turning(velocities)))

    def add_external_potential(self, potentials: Potentials) -> None:
        if self._turning is not None:
            potentials.add_local(self._turning)

    def carried(self, rows: Array, velocities: Floats) -> Array:
        turning = np.pad(self._frame.turning(velocities), (0, rows.shape[1] - self._fields.order))
        return rows @ self._backend.to_device(turning)

    def pulay_forces(self, hamiltonian: SmoothHamiltonian, electrons: Electrons, velocities: Floats | None) -> Floats:
        """Return the terms of equation (6) that have derivatives of the overlap."""
        fields = self._fields
        densities = [fields.hermitian(density) for density in electrons.densities.local]
        products = [own @ fields.hermitian(hamiltonian.local_potential(spin)) for spin, own in enumerate(densities)]
        energy_weighted = fields.sum_over_atoms(products)
        by_function = -np.einsum("ij,aji->ai", energy_weighted.real, self._frame.integrals.overlap_gradients)
        if velocities is not None and velocities.any() and self._kept.velocity_force:
            by_function += self._velocity_forces(fields.sum_over_atoms(densities).imag, velocities)
        return 2 * self._frame.integrals.by_atom(by_function)

    def _velocity_forces(self, imaginary_density: Floats, velocities: Floats) -> Floats:
        """Return the forces [axis, function] from C_A - B^T S^-1 B_A, the functions' change outside the basis."""
        frame = self._frame
        integrals = frame.integrals
        whole = np.einsum("ib,baij->aij", velocities[integrals.atoms], integrals.gradient_products())
        inside = frame.rates(velocities).T @ frame.inverse @ frame.inverse.T @ integrals.overlap_gradients
        return np.einsum("ij,aji->ai", imaginary_density, whole + inside)


class GaussianUniformField(UniformField, MovingBasis):
    """A uniform electric field whose matrix, and whose Pulay force, follow the atoms."""

    def __init__(self, basis: GaussianBasis, centre: Floats) -> None:
        super().__init__(basis, centre)
        self._fields = basis.fields

    def _potential(self, field: Floats) -> Array:
        return self._fields.ramp(field, self.centre)[0]

    def pulay_forces(self, hamiltonian: SmoothHamiltonian, electrons: Electrons, velocities: Floats | None) -> Floats:
        integrals = self._fields.frame.integrals
        if self.field is None:
            return np.zeros(integrals.positions.shape)
        density = self._fields.sum_over_atoms([self._fields.hermitian(own) for own in electrons.densities.local])
        gradients = np.tensordot(self.field, integrals.coordinate_gradients(), 1)
        gradients -= self.field @ self.centre * integrals.overlap_gradients
        return 2 * integrals.by_atom(np.einsum("ij,aji->ai", density.real, gradients))
