"""Exchange and correlation of the first excited singlet, 2 E(mixed) - E(triplet), for one set of orbitals.

Restricted open-shell Kohn-Sham theory: Frank, Hutter, Marx and Parrinello, J. Chem. Phys. 108, 4060 (1998). The last
two orbitals are the open shells. The two determinants have one density, so no other term tells them apart.
"""

import numpy as np

from gpuaimd.arrays import Array, Floats
from gpuaimd.basis.basis import RealSpaceBasis
from gpuaimd.basis.densities import Potentials
from gpuaimd.functionals.functional import Functional
from gpuaimd.hamiltonian.electrons import Channel, Electrons
from gpuaimd.hamiltonian.term import DensityFunctional, ShellPotential, StressTerm
from gpuaimd.hamiltonian.terms.exchange_correlation import ExchangeCorrelation
from gpuaimd.species.ions import Ions

LEAST_SPLITTING = 1e-4  # Ha, of the singlet from the triplet


class OpenShells(DensityFunctional, ShellPotential, StressTerm):
    """E = 2 E_xc(mixed determinant) - E_xc(triplet). Its `potential` [point] is the one that the closed shells see."""

    name = "exchange-correlation"

    def __init__(self, basis: RealSpaceBasis, ions: Ions, functional: Functional) -> None:
        self._fields = basis.fields
        self._backend = basis.backend
        self._mixed = ExchangeCorrelation(basis, ions, functional, 2)
        self._triplet = ExchangeCorrelation(basis, ions, functional, 2)
        self.follows_atoms = self._mixed.follows_atoms
        self._extra = basis.backend.zeros((2, basis.fields.domain_size))  # what each open shell sees beside `potential`
        self._splitting = 0.0  # this rank's share of the singlet's energy less the triplet's

    def move(self, positions: Floats) -> None:
        self._mixed.move(positions)
        self._triplet.move(positions)

    def _spin_densities(self, electrons: Electrons) -> tuple[Array, Array]:
        """Return the densities [spin, point] of the mixed determinant and of the triplet."""
        (channel,) = electrons.channels
        shells = self._backend.zeros((2, self._fields.size))
        for shell, row in zip(shells, _open_rows(channel), strict=True):
            partial = self._backend.zeros((self._fields.domain_size,))
            if row is not None:
                channel.space.add_density(channel.orbitals[row], np.ones(1), partial)
            self._fields.collect(partial, shell)
        closed = (electrons.densities.local[0] - shells[0] - shells[1]) / 2
        return closed + shells, self._backend.xp.stack([electrons.densities.local[0] - closed, closed])

    def energy(self, electrons: Electrons) -> float:
        mixed_density, triplet_density = self._spin_densities(electrons)
        mixed = self._mixed.energy_of(mixed_density)
        triplet = self._triplet.energy_of(triplet_density)
        self.potential = self._mixed.potential.sum(axis=0) - self._triplet.potential.sum(axis=0) / 2
        for own, extra in zip(self._mixed.potential, self._extra, strict=True):
            self._fields.localise(2 * own - self._triplet.potential[0] - self.potential, extra)
        self._splitting = 2 * (mixed - triplet)
        return 2 * mixed - triplet

    def add_potential(self, potentials: Potentials) -> None:
        potentials.add_local(self.potential)

    def observables(self) -> dict[str, float]:
        return {"singlet_triplet_ha": self._splitting}

    def add_shell_action(self, channel: Channel, out: Array) -> None:
        for extra, row in zip(self._extra, _open_rows(channel), strict=True):
            if row is not None:
                channel.space.multiply(extra, channel.orbitals[row], out[row], 1.0, out[row])

    def forces(self, electrons: Electrons) -> Floats | float:
        return 2 * self._mixed.forces(electrons) - self._triplet.forces(electrons)

    def strain_derivative(self, electrons: Electrons) -> Floats:
        mixed, triplet = self._spin_densities(electrons)
        return 2 * self._mixed.strain_derivative_of(mixed) - self._triplet.strain_derivative_of(triplet)


def _open_rows(channel: Channel) -> list[slice | None]:
    """Return where each of the two open shells is among this rank's orbitals, or None if another rank has it."""
    mine = channel.space.my_states(channel.count)
    rows = (state - mine.start for state in (channel.count - 2, channel.count - 1))
    return [slice(row, row + 1) if 0 <= row < mine.stop - mine.start else None for row in rows]
