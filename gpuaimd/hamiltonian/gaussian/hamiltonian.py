"""The Hamiltonian in a basis that moves with the atoms: Wang et al., J. Chem. Phys. 135, 044126 (2011)."""

from dataclasses import dataclass

import numpy as np

from gpuaimd.arrays import Array, Floats
from gpuaimd.basis.gaussian.matrices import MatrixFields, MatrixOrbitals
from gpuaimd.basis.interface import Basis
from gpuaimd.compute.communicators import Communicator
from gpuaimd.functionals.functional import Functional
from gpuaimd.hamiltonian.electrons import Channel, Electrons
from gpuaimd.hamiltonian.gaussian.quadrature import Quadrature
from gpuaimd.hamiltonian.gaussian.terms import OneElectron, Repulsion
from gpuaimd.hamiltonian.hamiltonian import Hamiltonian, Terms
from gpuaimd.hamiltonian.ion_ion import IonIon
from gpuaimd.hamiltonian.term import ScreeningTerm
from gpuaimd.species.ions import Ions


@dataclass(frozen=True)
class MotionTerms:
    """Which of the moving basis's two terms are kept."""

    turning: bool = True  # D, in the electrons' equation
    velocity_force: bool = True


class GaussianHamiltonian(Hamiltonian):
    def __init__(
        self, basis: Basis, ions: Ions, functional: Functional, spins: int, *, workers: Communicator, level: int,
        kept: MotionTerms,
    ) -> None:  # fmt: skip
        fields, space, backend = basis.fields, basis.spaces[0], basis.backend
        assert isinstance(fields, MatrixFields) and isinstance(space, MatrixOrbitals)
        self._fields, self._space, self._frame, self._kept = fields, space, fields.frame, kept
        screening: list[ScreeningTerm] = [Repulsion(backend, fields, functional, spins)]
        screening += [Quadrature(workers, fields, functional, spins, level)] if functional.has_local_part else []
        core = OneElectron(backend, fields)
        super().__init__(basis, ions, spins, Terms([core, IonIon(basis.mesh.world, ions)], screening, core))
        self._turning: Array | None = None

    def move(self, positions: Floats) -> None:
        with self._profile.phase("frame"):
            self._frame.move(positions)
        super().move(positions)

    def set_velocities(self, velocities: Floats | None) -> None:
        """H is then F + iD: equation (12)."""
        self._turning = None
        if velocities is not None and velocities.any() and self._kept.turning:
            self._turning = self._fields.field(self.basis.backend.to_device(self._frame.turning(velocities)))

    def carried(self, rows: Array, velocities: Floats) -> Array:
        turning = np.pad(self._frame.turning(velocities), (0, self._space.size - self._fields.order))
        return rows @ self.basis.backend.to_device(turning)

    def _add_applied(self, total: Array) -> None:
        if self._field is not None:
            total += self._fields.ramp(*self._field)[0]
        if self._turning is not None:
            total += self._turning

    def _matrix(self, channel: Channel) -> Array:
        potential, is_complex = self._potentials[channel.spin], channel.orbitals.shape[1] == 2
        return self._fields.hermitian(potential) if is_complex else self._fields.matrix(potential)

    def diagonalise(self, channel: Channel) -> Floats:
        """Fills the channel with the lowest states. Returns their energies."""
        with self._profile.phase("diagonalise"):
            values, vectors = self.basis.backend.xp.linalg.eigh(self._matrix(channel))
            self._space.set_coefficients(vectors.T[: channel.count], channel.orbitals)
            return self.basis.backend.to_host(values)[: channel.count]

    def evolve(self, channel: Channel, start: Array, time: float) -> None:
        """Makes its orbitals exp(-i H time) start."""
        backend = self.basis.backend
        with self._profile.phase("exponential"):
            values, vectors = backend.xp.linalg.eigh(self._matrix(channel))
            amounts = self._space.coefficients(start) @ vectors.conj() * backend.xp.exp(-1j * time * values)
            self._space.set_coefficients(amounts @ vectors.T, channel.orbitals)

    def commutators(self, densities: Array) -> Array:
        """i [H, P] for each spin, as fields."""
        fields, found = self._fields, []
        for potential, density in zip(self._potentials, densities, strict=True):
            half = 1j * fields.hermitian(potential) @ fields.hermitian(density)
            found.append(fields.field(half.real + half.real.T + half.imag - half.imag.T))
        return self.basis.backend.xp.stack(found)

    def forces(self, electrons: Electrons, velocities: Floats | None = None) -> Floats:
        """Equation (6). Leaves H with the screening of these electrons."""
        backend, frame, fields = self.basis.backend, self._frame, self._fields
        with self._profile.phase("basis forces"):
            self._add_potentials(screening := backend.scratch("own screening", electrons.density.shape))
            self.use_screening(screening)
            densities = list(map(fields.hermitian, electrons.density))
            weighted = sum(p @ fields.hermitian(f) for p, f in zip(densities, self._potentials, strict=True))
            weighted, density = (
                frame.inverse @ backend.to_host(m) @ frame.inverse.T for m in (weighted, sum(densities))
            )
            pulls = -np.einsum("ij,aji->ai", weighted.real, frame.integrals.slopes)  # P F S^-1 B_A
            if self._field is not None:
                pulls += self._field_pulls(density.real, *self._field)
            if velocities is not None and velocities.any() and self._kept.velocity_force:
                pulls += self._velocity_pulls(density.imag, velocities)
        return super().forces(electrons) + 2 * frame.integrals.by_atom(pulls)

    def _field_pulls(self, density: Floats, field: Floats, centre: Floats) -> Floats:
        integrals = self._frame.integrals
        slopes = np.tensordot(field, integrals.coordinate_slopes(), 1) - field @ centre * integrals.slopes
        return np.einsum("ij,aji->ai", density, slopes)

    def _velocity_pulls(self, imaginary: Floats, velocities: Floats) -> Floats:
        """From C_A - B^T S^-1 B_A: the part of the functions' change that lies outside the basis."""
        frame, integrals = self._frame, self._frame.integrals
        whole = np.einsum("ib,baij->aij", velocities[integrals.atoms], integrals.slope_products())
        inside = frame.rates(velocities).T @ frame.inverse @ frame.inverse.T @ integrals.slopes
        return np.einsum("ij,aji->ai", imaginary, whole + inside)
