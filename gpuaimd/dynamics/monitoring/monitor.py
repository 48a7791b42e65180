"""The monitor: it warns of a trajectory that is going wrong, and stops one that is lost."""

import logging
from collections.abc import Callable
from math import exp, isfinite

import numpy as np

from gpuaimd.compute.shard import Saved, State
from gpuaimd.dynamics.frame import Frame
from gpuaimd.dynamics.monitoring.diagnosis import Diagnosis, Probes, too_few_states
from gpuaimd.dynamics.monitoring.health import Cause, Health
from gpuaimd.errors import NumericalError
from gpuaimd.hamiltonian.terms.open_shells import LEAST_SPLITTING

log = logging.getLogger(__name__)

# Energies are in Ha per atom.
_DRIFT_WARNING = 1e-4
_MOST_DRIFT = 0.1
_LEAST_LOSS = 1e-3  # about kT at room temperature
_LOST_SHARE = 0.1  # of the energy in play
_MEMORY = 1000.0  # fs
_NORM_WARNING = 1e-5
_MOST_NORM_ERROR = 1e-2
_EXCITATION_LIMIT = 0.25  # of the nuclei's greatest kinetic energy
_EXCITATION_STRIDE = 100


class EnergyBalance:
    """Tells a loss of the conserved energy from a slow drift. Energies are in Ha.

    The energy is compared with its own running mean, which forgets over a picosecond. It is lost once it has left that
    mean by 1e-3 Ha for each atom, and also by a tenth of the energy in play. The energy in play is the recent peak of
    the nuclei's kinetic energy plus what fields, thermostats and rings hold or have exchanged.
    """

    def __init__(self) -> None:
        self._time: float | None = None
        self._mean = 0.0
        self._in_play = 0.0

    def is_lost(self, frame: Frame) -> bool:
        """Take a frame, and say whether the energy is lost.

        To take the same frame again, as a resumed run does, changes nothing.
        """
        conserved = frame.observables["conserved_ha"] or 0.0
        potential = frame.observables["potential_ha"] or 0.0
        kinetic = frame.observables["kinetic_ha"] or 0.0
        if self._time is None:
            self._time = frame.time_fs
            self._mean = conserved
        kept = exp((self._time - frame.time_fs) / _MEMORY)
        self._time = frame.time_fs
        self._mean += (1 - kept) * (conserved - self._mean)
        self._in_play = max(kept * self._in_play, kinetic + abs(conserved - potential - kinetic))
        limit = max(_LEAST_LOSS * len(frame.positions_bohr), _LOST_SHARE * self._in_play)
        return abs(conserved - self._mean) > limit

    def state(self) -> State:
        """Return what is needed to stop a resumed run at the same step."""
        return {"time": self._time, "mean": self._mean, "in_play": self._in_play}

    def restore(self, saved: Saved) -> None:
        """Take back what `state` gave."""
        self._time = float(saved.value("time")) if "time" in saved else None
        self._mean = float(saved.value("mean"))
        self._in_play = float(saved.value("in_play"))


class Monitor:
    """Checks each frame of a trajectory. It warns once of each kind of trouble.

    `excitation` estimates the energy above the ground state, in Ha, for electrons that should stay in it.
    With `may_drift` only a drift of 0.1 Ha for each atom stops the run.
    """

    def __init__(
        self,
        first_energy: float,
        probes: Probes,
        diagnosis: Diagnosis,
        *,
        excitation: Callable[[], float] | None = None,
        may_drift: bool = False,
    ) -> None:
        self._first_energy = first_energy
        self._probes = probes
        self._diagnosis = diagnosis
        self._excitation = excitation
        self._may_drift = may_drift
        self._balance = EnergyBalance()
        self._said: set[str] = set()
        self._most_kinetic = 0.0
        self._frames = 0
        self._lag: Cause | None = None

    def note(self, step: int, health: Health) -> None:
        """Take the method's report of a step, before that step's frame."""
        self._diagnosis.note_health(step, health)
        if health.revision and "revision" not in self._said:
            self._said.add("revision")
            log.info("At step %d %s. The run does the same again whenever it must.", step, health.revision)
        if health.trouble and "trouble" not in self._said:
            self._warn("trouble", step, self._diagnosis.behind(health.trouble))

    def checked(self, frame: Frame) -> Frame:
        """Check a frame and return it. Raise NumericalError before a useless frame can be written."""
        values = {name: value for name, value in frame.observables.items() if value is not None}
        if not isfinite(sum(values.values()) + np.vdot(frame.positions_bohr, frame.forces_ha_bohr)):
            raise self.overflow(frame.step, frame)
        self._check_norm(frame, values)
        self._check_adiabaticity(frame.step, values)
        self._check_energy(frame, values["conserved_ha"] - self._first_energy)
        if frame.step:  # the ground state has had its own warning
            self._warn("states", frame.step, too_few_states(frame))
        if values.get("singlet_triplet_ha", 1.0) < LEAST_SPLITTING:
            self._warn("triplet", frame.step, "the singlet has met the triplet: its open shells have parted.")
        for topic, probe in (("edge", self._probes.edge), ("spheres", self._probes.spheres)):
            if topic not in self._said:
                self._warn(topic, frame.step, probe(frame.positions_bohr))
        self._diagnosis.note_sound(frame)
        return frame

    def overflow(self, step: int, frame: Frame) -> NumericalError:
        """Return the error for a step whose numbers are not finite. `frame` is the latest frame of the run."""
        return _unstable(step, f"its numbers overflowed. {self._diagnosis.explain(frame, lag=self._lag)}")

    def _check_norm(self, frame: Frame, values: dict[str, float]) -> None:
        norm = max(abs(values.get("norm_error", 0.0)), abs(values.get("orthonormality_error", 0.0)))
        if norm <= _NORM_WARNING:
            return
        text = f"the orbitals are {norm:.1e} from orthonormal."
        if norm > _MOST_NORM_ERROR:
            raise _unstable(frame.step, f"{text} {self._diagnosis.explain_norm()}")
        self._warn("norm", frame.step, f"{text} {self._diagnosis.explain_norm()}")

    def _check_energy(self, frame: Frame, drift: float) -> None:
        per_atom = abs(drift) / len(frame.positions_bohr)
        is_lost = self._balance.is_lost(frame) and not self._may_drift
        text = f"the energy has drifted by {drift:.1e} Ha."
        if is_lost or per_atom > _MOST_DRIFT:
            self._diagnosis.measure_gap(frame)
            raise _unstable(frame.step, f"{text} {self._diagnosis.explain(frame, lag=self._lag)}")
        if per_atom > _DRIFT_WARNING and "energy" not in self._said:
            self._warn("energy", frame.step, f"{text} {self._diagnosis.explain(frame, lag=self._lag)}")

    def _check_adiabaticity(self, step: int, values: dict[str, float]) -> None:
        self._most_kinetic = max(self._most_kinetic, values["kinetic_ha"])
        self._frames += 1
        if self._lag:
            return
        fictitious = values.get("fictitious_kinetic_ha", 0.0)
        if fictitious > self._most_kinetic / 2 + 1e-6 and "electron_thermostat_ha" not in values:
            self._lag = Cause(
                f"the electrons' fictitious kinetic energy is {fictitious:.1e} Ha, over half of the nuclei's: "
                "adiabaticity is being lost, as it is when the gap narrows",
                "Lower dynamics.electron_mass, set dynamics.electron_kinetic_energy, or use born-oppenheimer",
            )
        elif self._excitation and self._frames % _EXCITATION_STRIDE == 0:
            excess = self._excitation()
            if excess > _EXCITATION_LIMIT * self._most_kinetic + 1e-5:
                self._lag = Cause(
                    f"the electrons are leaving the ground state: they are about {excess:.1e} Ha above it, and the "
                    f"nuclei have had {self._most_kinetic:.1e} Ha",
                    'Give a lower number for dynamics.mu: "auto" knows only the gap and the vibrations at the start',
                )
        self._warn("adiabaticity", step, self._lag)

    def _warn(self, topic: str, step: int, message: Cause | str | None) -> None:
        if message and topic not in self._said:
            self._said.add(topic)
            log.warning("At step %d %s", step, message)

    def state(self) -> State:
        """Return what is needed to stop a resumed run at the same step. A warning may then come once more."""
        return {
            "balance": self._balance.state(),
            "diagnosis": self._diagnosis.state(),
            "most_kinetic": self._most_kinetic,
            "has_revised": int("revision" in self._said),
        }

    def restore(self, saved: Saved) -> None:
        """Take back what `state` gave."""
        self._balance.restore(saved.part("balance"))
        self._diagnosis.restore(saved.part("diagnosis"))
        self._most_kinetic = float(saved.value("most_kinetic"))
        if saved.value("has_revised"):
            self._said.add("revision")


def _unstable(step: int, text: str) -> NumericalError:
    return NumericalError(f"The dynamics became unstable at step {step}: {text}")
