"""Semilocal exchange and correlation, with the nonlinear core correction."""

import numpy as np

from gpuaimd.arrays import Array, Floats
from gpuaimd.basis.basis import RealSpaceBasis
from gpuaimd.basis.densities import Potentials
from gpuaimd.basis.interface import strain_derivative
from gpuaimd.functionals.functional import Functional, XcValues
from gpuaimd.hamiltonian.electrons import Electrons
from gpuaimd.hamiltonian.term import DensityFunctional, StressTerm
from gpuaimd.species.ions import Ions
from gpuaimd.species.pseudopotential import Pseudopotential, Radial


def _core(pseudo: Pseudopotential) -> list[Radial]:
    """Return the partial core density as a radial function with l = 0, or nothing if there is none."""
    if pseudo.core_density is None:
        return []
    return [Radial(0, 1.0, np.sqrt(4 * np.pi) * pseudo.r * pseudo.core_density)]


class ExchangeCorrelation(DensityFunctional, StressTerm):
    """E = the integral of e(n, grad n), where n is the valence density plus the atoms' partial core densities.

    `potential` [spin, point] is v = de/dn - div de/d(grad n) in Ha, for the last energy.
    """

    name = "exchange-correlation"

    def __init__(self, basis: RealSpaceBasis, ions: Ions, functional: Functional, spins: int) -> None:
        self._basis = basis
        self._functional = functional
        self._cores = basis.fields.atom_density(ions, _core) if any(map(_core, ions.species)) else None
        self.follows_atoms = self._cores is not None
        self.potential = basis.backend.zeros((spins, basis.fields.size))

    def move(self, positions: Floats) -> None:
        if self._cores:
            self._cores.move(positions)

    def _evaluate(self, valence: Array) -> tuple[Array, Array | None, XcValues]:
        """Return the density with its cores, its gradient if the functional uses one, and the functional's values."""
        density = valence + self._cores.field / len(self.potential) if self._cores else valence
        gradient = self._basis.fields.gradient(density) if self._functional.uses_gradient else None
        backend = self._basis.backend
        if not self._cores:
            return density, gradient, self._functional.evaluate(backend, density, gradient)
        # A core density in plane waves ripples about zero in the vacuum. An odd functional lets that cancel.
        signs = backend.xp.sign(density.sum(axis=0))
        values = self._functional.evaluate(backend, signs * density, gradient)
        flux = None if values.by_gradient is None else signs * values.by_gradient
        return density, gradient, XcValues(signs * values.energy, values.by_density, flux)

    def _integral(self, values: Array) -> Floats:
        return self._basis.fields.volume_element * self._basis.backend.to_host(values)

    def _valence(self, electrons: Electrons) -> Array:
        return self._basis.backend.xp.ascontiguousarray(electrons.densities.local)

    def add_potential(self, potentials: Potentials) -> None:
        potentials.add_local(self.potential)

    def energy(self, electrons: Electrons) -> float:
        return self.energy_of(self._valence(electrons))

    def energy_of(self, density: Array) -> float:
        """Return this rank's share of the energy of a valence density [spin, point], and update `potential`."""
        *_, values = self._evaluate(density)
        self.potential[...] = values.by_density
        if values.by_gradient is not None:
            self.potential -= self._basis.fields.divergence(values.by_gradient)
        return float(self._integral(values.energy.sum()))

    def _mean_potential(self) -> Array:
        return self.potential.sum(axis=0) / len(self.potential)

    def forces(self, electrons: Electrons) -> Floats | float:
        return self._cores.forces(self._mean_potential()) if self._cores else 0.0

    def strain_derivative(self, electrons: Electrons) -> Floats:
        return self.strain_derivative_of(self._valence(electrons))

    def strain_derivative_of(self, valence: Array) -> Floats:
        """Return dE/d(strain) [3, 3] for a valence density [spin, point]. Follows `energy_of` on that density."""
        density, gradient, values = self._evaluate(valence)
        result = np.eye(3) * self._integral(values.energy.sum() - (self.potential * density).sum())
        if gradient is not None and values.by_gradient is not None:
            by_spin = zip(values.by_gradient, gradient, strict=True)
            result -= sum(self._integral(flux @ own_gradient.T) for flux, own_gradient in by_spin)
        if self._cores:
            result += strain_derivative(self._cores, self._mean_potential())
        return result
