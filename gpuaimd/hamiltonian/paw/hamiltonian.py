"""The Hamiltonian with projector augmented waves. Its energy is zero for the data sets' reference atoms."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from gpuaimd.arrays import Array, Floats
from gpuaimd.basis.interface import Basis
from gpuaimd.basis.paw.fields import PawFields
from gpuaimd.basis.paw.orbitals import PawOrbitals
from gpuaimd.functionals.functional import Functional
from gpuaimd.hamiltonian.electrons import Channel, Electrons
from gpuaimd.hamiltonian.exchange_correlation import ExchangeCorrelation
from gpuaimd.hamiltonian.hamiltonian import Hamiltonian, Terms
from gpuaimd.hamiltonian.kinetic import Kinetic
from gpuaimd.hamiltonian.paw.compensated import Compensated
from gpuaimd.hamiltonian.paw.one_centre import OneCentre
from gpuaimd.hamiltonian.paw.projector_forces import ForceRule, ProjectorForces
from gpuaimd.hamiltonian.term import ScreeningTerm
from gpuaimd.species.ions import Ions


class _SmoothExchangeCorrelation(ScreeningTerm):
    name = ExchangeCorrelation.name

    def __init__(self, basis: Basis, fields: PawFields, ions: Ions, functional: Functional, spins: int) -> None:
        smooth, self._backend = replace(basis, fields=fields.smooth), basis.backend
        self._term, self._size = ExchangeCorrelation(smooth, ions, functional, spins), fields.smooth.size
        self.potential = basis.backend.zeros((spins, fields.size))

    def move(self, positions: Floats) -> None:
        self._term.move(positions)

    def energy(self, electrons: Electrons) -> float:
        energy = self._term.energy_of(self._backend.xp.ascontiguousarray(electrons.density[:, : self._size]))
        self.potential[:, : self._size] = self._term.potential
        return energy

    def forces(self, electrons: Electrons) -> Floats | float:
        return self._term.forces(electrons)


class PawHamiltonian(Hamiltonian):
    def __init__(self, basis: Basis, ions: Ions, functional: Functional, spins: int, rule: ForceRule) -> None:
        fields, space = basis.fields, basis.spaces[0]
        assert isinstance(fields, PawFields) and isinstance(space, PawOrbitals)
        screening = [
            Compensated(basis, fields, ions),
            _SmoothExchangeCorrelation(basis, fields, ions, functional, spins),
            OneCentre(basis, fields, functional, spins),
        ]
        super().__init__(basis, ions, spins, Terms([Kinetic()], screening))
        self._space, self._rule = space, rule
        self._awaited: Floats | None = None
        self._unit = basis.backend.zeros((fields.size,)) + 1.0
        fields.write_tails(basis.backend.to_device(fields.matrices.tail(lambda sphere: sphere.overlaps)), self._unit)
        self._projector_forces = ProjectorForces(basis, space, fields.matrices, rule)

    def move(self, positions: Floats) -> None:
        with self._profile.phase("move projectors"):
            self._space.overlap.move(positions)
        self._awaited = positions.copy()

    def _catch_up(self) -> None:
        """The terms follow only now: in the middle of a step, H needs nothing but the projectors."""
        if self._awaited is not None:
            super().move(self._awaited)
            self._awaited = None

    def move_past(self, electrons: Electrons, positions: Floats) -> None:
        """It is the smooth orbitals that stay as they are."""
        self._transform(electrons, self._space.overlap.inverse_root)
        self.move(positions)
        self._transform(electrons, self._space.overlap.root)

    def _transform(self, electrons: Electrons, power: Array) -> None:
        for channel in electrons.mine:
            self._space.each_batch(partial(self._space.overlap.transform, power), channel.orbitals)

    @property
    def is_plain(self) -> bool:
        return False

    def _unit_potential(self) -> Array:
        return self._unit

    def polynomial(self, channel: Channel, psi: Array, factors: Sequence[complex]) -> None:
        self._space.polynomial(self._potentials[channel.spin], psi, factors)

    def set_velocities(self, velocities: Floats | None) -> None:
        self._space.set_velocities(velocities)

    def forces(self, electrons: Electrons, velocities: Floats | None = None) -> Floats:
        """Leaves H with the screening of these electrons."""
        backend, mine = self.basis.backend, np.zeros((len(self.ions), 3))
        with self._profile.phase("projector forces"):
            self._add_potentials(screening := backend.scratch("own screening", electrons.density.shape))
            self.use_screening(screening)
            self.set_velocities(velocities if self._rule.velocity_force else None)
            for channel in electrons.mine:
                mine += self._projector_forces.of(channel, self._potentials[channel.spin])
            self.set_velocities(None)
        return super().forces(electrons) + self.basis.mesh.world.host_total(mine)
