"""The sum of the terms: the Kohn-Sham energy, its forces, and the operator H."""

from collections.abc import Iterable

import numpy as np

from gpuaimd.arrays import Array, Floats
from gpuaimd.basis.interface import Basis
from gpuaimd.functionals.functional import Functional
from gpuaimd.hamiltonian.electrons import Channel, Electrons
from gpuaimd.hamiltonian.ewald import Ewald
from gpuaimd.hamiltonian.exchange_correlation import ExchangeCorrelation
from gpuaimd.hamiltonian.hartree import Hartree
from gpuaimd.hamiltonian.ion_ion import IonIon
from gpuaimd.hamiltonian.kinetic import Kinetic
from gpuaimd.hamiltonian.local import Local
from gpuaimd.hamiltonian.separable import Separable
from gpuaimd.hamiltonian.term import Term
from gpuaimd.species.ions import Ions


class Hamiltonian:
    """Nothing is computed behind the caller's back: `move` sets the atoms, `screen` finds the potential
    of a density, and `use_screening` sets the one with which `apply` works."""

    def __init__(self, basis: Basis, ions: Ions, functional: Functional, spins: int) -> None:
        self.basis, self.ions = basis, ions
        self._profile = basis.backend.profile
        self._local, self._separable = Local(basis, ions), Separable(basis, ions)
        self._screening = (Hartree(basis), ExchangeCorrelation(basis, ions, functional, spins))
        world = basis.mesh.world
        repulsion = Ewald(world, basis.cell, ions) if basis.cell.dimensions else IonIon(world, ions)
        self._bare = (Kinetic(), self._local, self._separable, repulsion)
        self.terms: tuple[Term, ...] = (*self._bare, *self._screening)
        self._potentials = basis.backend.zeros((spins, basis.fields.domain_size))
        self.applied_potential: Array | None = None  # acts on the orbitals, but is no part of the system's energy

    def move(self, positions: Floats) -> None:
        with self._profile.phase("move atoms"):
            for term in self.terms:
                with self._profile.phase(term.name):
                    term.move(positions)

    def screen(self, electrons: Electrons, out: Array) -> dict[str, float]:
        """Put the Hartree and exchange-correlation potential in `out`, and return their energies."""
        with self._profile.phase("screening"):
            energies = self._energies(self._screening, electrons)
            self.basis.backend.xp.add(*(term.potential for term in self._screening), out=out)
        return energies

    def evaluate(self, electrons: Electrons, screening: Array) -> dict[str, float]:
        """As `screen`, but returns the energy of every term."""
        with self._profile.phase("energy"):
            bare = self._energies(self._bare, electrons)
        return bare | self.screen(electrons, screening)

    def _energies(self, terms: Iterable[Term], electrons: Electrons) -> dict[str, float]:
        energies = {}
        for term in terms:
            with self._profile.phase(term.name):
                energies[term.name] = term.energy(electrons)
        return energies

    def forces(self, electrons: Electrons) -> Floats:
        """Follows `evaluate` on the same electrons."""
        forces = np.zeros((len(self.ions), 3))
        with self._profile.phase("forces"):
            for term in self.terms:
                with self._profile.phase(term.name):
                    forces += term.forces(electrons)
        return forces

    def stress(self, electrons: Electrons) -> Floats:
        """With ASE's sign, in a basis that `has_stress`. Follows `evaluate` on the same electrons."""
        with self._profile.phase("stress"):
            total = np.sum([term.strain_derivative(electrons) for term in self.terms], axis=0)
        return (total + total.T) / (2 * self.basis.cell.volume)

    def use_screening(self, screening: Array) -> None:
        backend = self.basis.backend
        with self._profile.phase("set potential"):
            total = backend.scratch("total potential", screening.shape)
            backend.xp.add(screening, self._local.potential, out=total)
            if self.applied_potential is not None:
                total += self.applied_potential
            for potential, out in zip(total, self._potentials, strict=True):
                self.basis.fields.localise_potential(potential, out)

    def apply(
        self, channel: Channel, source: Array, out: Array, scale: complex = 1.0, base: Array | None = None
    ) -> None:
        """out = base + scale H source, for a real or imaginary `scale`. `out` may be `base`."""
        channel.space.apply_local(self._potentials[channel.spin], source, out, scale, base)
        self._separable.apply(channel.space, source, out, scale)
