"""The sum of the terms: the Kohn-Sham energy, its forces, and the operator H."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np

from gpuaimd.arrays import Array, Floats
from gpuaimd.basis.cell import Cell
from gpuaimd.basis.interface import Basis
from gpuaimd.compute.operations import horner
from gpuaimd.functionals.functional import Functional
from gpuaimd.hamiltonian.electrons import Channel, Electrons
from gpuaimd.hamiltonian.electrostatic import Electrostatic
from gpuaimd.hamiltonian.ewald import Ewald
from gpuaimd.hamiltonian.exact_exchange import Exchange
from gpuaimd.hamiltonian.exchange_correlation import ExchangeCorrelation
from gpuaimd.hamiltonian.ion_ion import IonIon
from gpuaimd.hamiltonian.kinetic import Kinetic
from gpuaimd.hamiltonian.open_shells import OpenShells
from gpuaimd.hamiltonian.separable import Separable
from gpuaimd.hamiltonian.term import ScreeningTerm, Term
from gpuaimd.species.ions import Ions


class Ionic(Protocol):
    @property
    def ionic_potential(self) -> Array: ...


@dataclass(frozen=True)
class Terms:
    bare: Sequence[Term]
    screening: Sequence[ScreeningTerm]
    electrostatic: Ionic | None = None  # which of them has a potential that the density does not change
    separable: Separable | None = None  # and which acts beside the potential


def norm_conserving_terms(
    basis: Basis,
    ions: Ions,
    functional: Functional | None,
    spins: int,
    repulsion: Term | None = None,
    *,
    is_singlet: bool = False,
) -> Terms:
    """A model may do without a functional, and bring its own repulsion of the ions."""
    electrostatic, separable, world = Electrostatic(basis, ions), Separable(basis, ions), basis.mesh.world
    repulsion = repulsion or (Ewald(world, basis.cell, ions) if basis.cell.dimensions else IonIon(world, ions))
    bare, screening = list[Term]([Kinetic(), separable, repulsion]), list[ScreeningTerm]([electrostatic])
    if functional and functional.has_local_part:
        screening += [
            OpenShells(basis, ions, functional) if is_singlet else ExchangeCorrelation(basis, ions, functional, spins)
        ]
    if functional and functional.exact_exchange:
        bare += [Exchange(basis, functional.exact_exchange)]
    return Terms(bare, screening, electrostatic, separable)


class Hamiltonian:
    """Nothing is computed behind the caller's back: `move` sets the atoms, `screen` finds the potential
    of a density, and `use_screening` sets the one with which `apply` works."""

    def __init__(self, basis: Basis, ions: Ions, spins: int, terms: Terms) -> None:
        self.basis, self.ions, self._profile = basis, ions, basis.backend.profile
        self._screening, self._electrostatic, self._separable = terms.screening, terms.electrostatic, terms.separable
        self.terms = (*terms.bare, *terms.screening)
        self._on_atoms = [term for term in self.terms if term.follows_atoms]
        self.exchange = next((term for term in self.terms if isinstance(term, Exchange)), None)
        self.open_shells = next((term for term in self.terms if isinstance(term, OpenShells)), None)
        self._potentials = basis.backend.zeros((spins, basis.fields.domain_size))
        self._field: tuple[Floats, Floats] | None = None
        self._coordinates: Array | None = None

    def add_term(self, term: Term) -> None:
        """One that depends on the atoms alone."""
        self.terms, self._on_atoms = (*self.terms, term), [*self._on_atoms, term]

    def move(self, positions: Floats) -> None:
        with self._profile.phase("move atoms"):
            for term in self._on_atoms:
                with self._profile.phase(term.name):
                    term.move(positions)

    @property
    def has_stress(self) -> bool:
        return self.basis.strain is not None and self.exchange is None

    def set_cell(self, cell: Cell) -> None:
        """Of a crystal that `has_stress`, at fixed coefficients. A move must follow."""
        assert self.basis.strain is not None
        with self._profile.phase("set cell"):
            self.basis.cell = cell
            self.basis.strain(cell)
            for term in self.terms:
                term.set_cell(cell)

    def move_past(self, electrons: Electrons, positions: Floats) -> None:
        """Move the atoms, and leave the electrons where they are."""
        self.move(positions)

    def set_velocities(self, velocities: Floats | None) -> None:
        """In the electrons' time. They enter H if the basis moves with the atoms."""

    def carried(self, rows: Array, velocities: Floats) -> Array:
        """The rate at which orbitals change because the basis carries them along."""
        return 0 * rows

    def set_field(self, field: Floats, centre: Floats) -> None:
        """A uniform electric one. It acts on the orbitals, but is no part of the system's energy. Its potential is
        zero at `centre`, which must stay the same."""
        self._field = (field, centre)

    def screen(self, electrons: Electrons, out: Array) -> None:
        """Put the Hartree and exchange-correlation potential in `out`."""
        with self._profile.phase("screening"):
            self._catch_up()
            for term in self._screening:
                with self._profile.phase(term.name):
                    term.find_potential(electrons)
            self._add_potentials(out)

    def evaluate(self, electrons: Electrons, screening: Array) -> dict[str, float]:
        """As `screen`, and returns the energy of every term. Exact exchange in H becomes that of these electrons."""
        with self._profile.phase("energy"):
            self._catch_up()
            mine = np.empty(len(self.terms))
            for index, term in enumerate(self.terms):
                with self._profile.phase(term.name):
                    mine[index] = term.energy(electrons)
            self._add_potentials(screening)
            energies = self.basis.mesh.world.host_total(mine)
        return {term.name: energy for term, energy in zip(self.terms, energies.tolist(), strict=True)}

    def use_exchange(self, electrons: Electrons, *, on_average: bool = False) -> None:
        """Make exact exchange in H that of these electrons, or the mean of that and what it is."""
        if self.exchange:
            with self._profile.phase(self.exchange.name):
                (self.exchange.average_with if on_average else self.exchange.energy)(electrons)

    def _catch_up(self) -> None:
        """With any part of a move that was put off."""

    def _add_potentials(self, out: Array) -> None:
        out[...] = self._screening[0].potential
        for term in self._screening[1:]:
            out += term.potential

    def forces(self, electrons: Electrons, velocities: Floats | None = None) -> Floats:
        """Follows `evaluate` on the same electrons. `velocities` are as in `set_velocities`."""
        forces = np.zeros((len(self.ions), 3))
        with self._profile.phase("forces"):
            for term in self._on_atoms:
                with self._profile.phase(term.name):
                    forces += term.forces(electrons)
            return self.basis.mesh.world.host_total(forces)

    def stress(self, electrons: Electrons) -> Floats:
        """With ASE's sign, if it `has_stress`. Follows `evaluate` on the same electrons."""
        with self._profile.phase("stress"):
            mine = np.sum([term.strain_derivative(electrons) for term in self.terms], axis=0)
            total = self.basis.mesh.world.host_total(mine)
        return (total + total.T) / (2 * self.basis.cell.volume)

    def use_screening(self, screening: Array, shift: float = 0.0) -> None:
        """`shift` is added to all eigenvalues."""
        backend = self.basis.backend
        with self._profile.phase("set potential"):
            total = backend.scratch("total potential", screening.shape)
            backend.xp.add(screening, self._electrostatic.ionic_potential if self._electrostatic else 0.0, out=total)
            self._add_applied(total)
            if shift:
                total += shift * self._unit_potential()
            for potential, out in zip(total, self._potentials, strict=True):
                self.basis.fields.localise_potential(potential, out)

    def _add_applied(self, total: Array) -> None:
        if self._field is not None:
            backend, (field, centre) = self.basis.backend, self._field
            if self._coordinates is None:
                self._coordinates = backend.xp.stack([self.basis.fields.ramp(axis, centre)[0] for axis in np.eye(3)])
            total += backend.to_device(field) @ self._coordinates

    def _unit_potential(self) -> Array | float:
        return 1.0

    @property
    def is_plain(self) -> bool:
        """Whether `apply` and `polynomial` are, as `OrbitalSpace.each_batch` means it."""
        return not (self.exchange or (self._separable and self._separable.has_kept))

    def each_batch(self, channel: Channel, task: Callable[..., object], *arrays: Array) -> None:
        """For a task that takes the channel and batches, and does nothing to one state but `apply` H."""
        channel.space.each_batch(partial(task, channel), *arrays, is_plain=self.is_plain)

    def apply_to_all(self, channel: Channel, source: Array, out: Array) -> None:
        self.each_batch(channel, self.apply, source, out)

    def polynomial(self, channel: Channel, psi: Array, factors: Sequence[complex]) -> None:
        """As `horner`, on a batch."""
        horner(self.basis.backend, partial(self.apply, channel), psi, factors)

    def apply(
        self, channel: Channel, source: Array, out: Array, scale: complex = 1.0, base: Array | None = None
    ) -> None:
        """out = base + scale H source, for a real or imaginary `scale`. `out` may be `base`."""
        channel.space.apply_local(self._potentials[channel.spin], source, out, scale, base)
        if self._separable:
            self._separable.apply(channel.space, source, out, scale)
        if self.exchange:
            self.exchange.apply(channel, source, out, scale)
