"""Semilocal exchange and correlation, with the nonlinear core correction."""

import numpy as np

from gpuaimd.arrays import Floats
from gpuaimd.basis.interface import Basis
from gpuaimd.functionals.functional import Functional
from gpuaimd.hamiltonian.electrons import Electrons
from gpuaimd.hamiltonian.term import ScreeningTerm
from gpuaimd.species.ions import Ions
from gpuaimd.species.pseudopotential import Pseudopotential, Radial


def _core(pseudo: Pseudopotential) -> list[Radial]:
    return [] if pseudo.core_density is None else [Radial(0, 1.0, np.sqrt(4 * np.pi) * pseudo.r * pseudo.core_density)]


class ExchangeCorrelation(ScreeningTerm):
    name = "exchange-correlation"

    def __init__(self, basis: Basis, ions: Ions, functional: Functional, spins: int) -> None:
        self._basis, self._functional = basis, functional
        self._cores = basis.fields.atom_functions(ions, _core)
        self._shares = basis.backend.to_device(np.full((spins, self._cores.count), 1 / spins))
        self.potential, self._core_density = basis.backend.zeros((2, spins, basis.fields.size))

    def move(self, positions: Floats) -> None:
        if self._cores.count:
            self._cores.move(positions)
            self._core_density.fill(0)
            self._cores.add(self._shares, self._core_density)

    def energy(self, electrons: Electrons) -> float:
        backend, fields = self._basis.backend, self._basis.fields
        density = backend.scratch("density with cores", electrons.density.shape)
        backend.xp.add(electrons.density, self._core_density, out=density)
        gradient = fields.gradient(density) if self._functional.uses_gradient else None
        values = self._functional.evaluate(backend, density, gradient)
        self.potential[...] = values.by_density
        if values.by_gradient is not None:
            self.potential -= fields.divergence(values.by_gradient)
        return fields.volume_element * float(self._basis.mesh.world.total(values.energy.sum()))

    def forces(self, electrons: Electrons) -> Floats | float:
        if not self._cores.count:
            return 0.0
        return self._basis.fields.volume_element * self._cores.gradients(self._shares, self.potential)
