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
    return [] if pseudo.core_density is None else [Radial(0, 1.0, np.sqrt(4 * np.pi) * pseudo.r * pseudo.core_density)]


class ExchangeCorrelation(DensityFunctional, StressTerm):
    name = "exchange-correlation"

    def __init__(self, basis: RealSpaceBasis, ions: Ions, functional: Functional, spins: int) -> None:
        self._basis, self._functional = basis, functional
        self._cores = basis.fields.atom_density(ions, _core) if any(map(_core, ions.species)) else None
        self.follows_atoms = self._cores is not None
        self.potential = basis.backend.zeros((spins, basis.fields.size))

    def move(self, positions: Floats) -> None:
        if self._cores:
            self._cores.move(positions)

    def _evaluate(self, valence: Array) -> tuple[Array, Array | None, XcValues]:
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
        density, gradient, values = self._evaluate(valence)
        result = np.eye(3) * self._integral(values.energy.sum() - (self.potential * density).sum())
        if gradient is not None and values.by_gradient is not None:
            result -= sum(
                self._integral(flux @ slope.T) for flux, slope in zip(values.by_gradient, gradient, strict=True)
            )
        return result + (strain_derivative(self._cores, self._mean_potential()) if self._cores else 0)
