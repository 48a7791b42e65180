"""Uniform electric fields on an isolated system, in the length gauge, and the work that they do."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import cos, pi, sin

import numpy as np

from gpuaimd.arrays import Floats
from gpuaimd.compute.shard import Saved, State
from gpuaimd.dynamics.frame import vector_columns
from gpuaimd.dynamics.nuclei import Nuclei
from gpuaimd.electrons.propagators.propagator import give_momentum
from gpuaimd.hamiltonian.electrons import Electrons
from gpuaimd.hamiltonian.hamiltonian import Hamiltonian
from gpuaimd.hamiltonian.terms.uniform_field import UniformField


@dataclass(frozen=True)
class LaserPulse:
    amplitude: Floats
    frequency: float
    start: float
    duration: float
    phase: float  # of the carrier, at the envelope's peak

    def field(self, time: float) -> Floats:
        """The vector potential has the envelope sin^2, so the field leaves no net impulse."""
        if not 0 < (part := (time - self.start) / self.duration) < 1:
            return np.zeros(3)
        turn = self.frequency * self.duration
        carrier = turn * (part - 0.5) + self.phase
        return self.amplitude * (sin(pi * part) ** 2 * cos(carrier) + pi / turn * sin(2 * pi * part) * sin(carrier))


class Light:
    """The potential is zero at `centre`, and so the dipole here is about that point."""

    def __init__(
        self, hamiltonian: Hamiltonian, electrons: Electrons, nuclei: Nuclei, pulses: Sequence[LaserPulse]
    ) -> None:
        self._hamiltonian, self._electrons, self._nuclei = hamiltonian, electrons, nuclei
        self._term = hamiltonian.find(UniformField)
        self._pulses = pulses
        self._centre = self._term.centre
        self.field, self.work = np.zeros(3), 0.0
        self._last = (np.zeros(3), np.zeros(3))  # the field and the dipole

    def set_time(self, time: float) -> None:
        if self._pulses:
            self.field = np.sum([pulse.field(time) for pulse in self._pulses], axis=0)
            self._term.field = self.field

    @property
    def forces(self) -> Floats:
        return self._hamiltonian.ions.charges[:, None] * self.field

    def add_work(self) -> None:
        """The field times the change of the dipole, by the trapezoid rule. Follows each new density."""
        if self._pulses:
            dipole = self._hamiltonian.ions.charges @ (self._nuclei.positions - self._centre)
            number, moment = self._electrons.densities.moments(self._centre)
            dipole = dipole - moment + number * self._centre
            self.work += float((self.field + self._last[0]) @ (dipole - self._last[1])) / 2
            self._last = (self.field, dipole)

    def kick(self, impulse: Floats) -> None:
        """The field impulse times delta(t)."""
        give_momentum(self._electrons, -impulse, self._centre)
        self._nuclei.kick(self._hamiltonian.ions.charges[:, None] * impulse, 1.0)

    def columns(self) -> dict[str, float | None]:
        return {"field_work_ha": self.work} | (vector_columns("field", self.field) if self._pulses else {})

    def state(self) -> State:
        return {"work": self.work, "last": np.array(self._last)}

    def restore(self, saved: Saved) -> None:
        self.work, self._last = float(saved.value("work")), tuple(saved.value("last"))
