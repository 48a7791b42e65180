"""Uniform electric fields on an isolated system, in the length gauge, and the work that they do."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import cos, pi, sin

import numpy as np

from gpuaimd.arrays import Floats
from gpuaimd.compute.shard import Saved, State
from gpuaimd.dynamics.frame import vector_columns
from gpuaimd.dynamics.nuclei import Nuclei
from gpuaimd.electrons.propagators.exponential import give_momentum
from gpuaimd.hamiltonian.electrons import Electrons
from gpuaimd.hamiltonian.hamiltonian import Hamiltonian
from gpuaimd.hamiltonian.terms.uniform_field import UniformField


@dataclass(frozen=True)
class LaserPulse:
    """A linearly polarised pulse, in atomic units."""

    amplitude: Floats  # [axis], of the electric field
    frequency: float  # angular, of the carrier
    start: float
    duration: float
    phase: float  # of the carrier, at the envelope's peak

    def field(self, time: float) -> Floats:
        """Return the electric field [axis] at a time.

        It is the vector potential that has the envelope sin^2, so the field leaves no net impulse.
        """
        elapsed = (time - self.start) / self.duration
        if not 0 < elapsed < 1:
            return np.zeros(3)
        total_phase = self.frequency * self.duration
        carrier = total_phase * (elapsed - 0.5) + self.phase
        from_carrier = sin(pi * elapsed) ** 2 * cos(carrier)
        from_envelope = pi / total_phase * sin(2 * pi * elapsed) * sin(carrier)
        return self.amplitude * (from_carrier + from_envelope)


class Light:
    """The laser pulses and kicks of real-time TDDFT, and the work that they have done, in atomic units.

    The potential is zero at the centre of the Hamiltonian's `UniformField`, so the dipole here is about that point.
    """

    def __init__(
        self, hamiltonian: Hamiltonian, electrons: Electrons, nuclei: Nuclei, pulses: Sequence[LaserPulse]
    ) -> None:
        self._hamiltonian = hamiltonian
        self._electrons = electrons
        self._nuclei = nuclei
        self._term = hamiltonian.find(UniformField)
        self._pulses = pulses
        self._centre = self._term.centre
        self.field = np.zeros(3)
        self.work = 0.0
        self._last_field = np.zeros(3)
        self._last_dipole = np.zeros(3)

    def set_time(self, time: float) -> None:
        """Give the Hamiltonian the field of all pulses at this time."""
        if self._pulses:
            self.field = np.sum([pulse.field(time) for pulse in self._pulses], axis=0)
            self._term.field = self.field

    @property
    def forces(self) -> Floats:
        """Return the field's forces Z E on the ions, as [atom, axis]."""
        return self._hamiltonian.ions.charges[:, None] * self.field

    def add_work(self) -> None:
        """Add the field times the change of the dipole, by the trapezoid rule. Call this after each new density."""
        if self._pulses:
            dipole = self._hamiltonian.ions.charges @ (self._nuclei.positions - self._centre)
            number, moment = self._electrons.densities.moments(self._centre)
            dipole = dipole - moment + number * self._centre
            self.work += float((self.field + self._last_field) @ (dipole - self._last_dipole)) / 2
            self._last_field = self.field
            self._last_dipole = dipole

    def kick(self, impulse: Floats) -> None:
        """Apply the field E(t) = impulse delta(t) to the electrons and the nuclei."""
        give_momentum(self._electrons, -impulse, self._centre)
        self._nuclei.kick(self._hamiltonian.ions.charges[:, None] * impulse, 1.0)

    def columns(self) -> dict[str, float | None]:
        """Return the observables: the work, and the field if there are pulses."""
        columns: dict[str, float | None] = {"field_work_ha": self.work}
        if self._pulses:
            columns |= vector_columns("field", self.field)
        return columns

    def state(self) -> State:
        """Return the work and the last field and dipole, for a checkpoint."""
        return {"work": self.work, "last": np.array([self._last_field, self._last_dipole])}

    def restore(self, saved: Saved) -> None:
        """Take back what `state` gave."""
        self.work = float(saved.value("work"))
        self._last_field, self._last_dipole = saved.value("last")
