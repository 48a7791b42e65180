"""The likely cause of a trajectory's loss of energy, from the evidence that the run has."""

from collections.abc import Callable
from dataclasses import dataclass
from math import inf, pi

import numpy as np

from gpuaimd.arrays import Floats
from gpuaimd.compute.shard import Saved, State
from gpuaimd.dynamics.frame import Frame
from gpuaimd.dynamics.monitoring.health import CLOSED_GAP, SMEAR, WILD_RESIDUAL, Cause, Health, closed_gap
from gpuaimd.electrons.occupations import NEARLY_EMPTY
from gpuaimd.settings.units import FEMTOSECOND, WAVE_NUMBER

_RECENT = 100  # steps for which a closed gap or a method's trouble stays a suspect
_FEWEST_STEPS_PER_PERIOD = 8  # Verlet's energy then swings by 15% of a vibration's
_LONGEST_MOVE = 0.12  # bohr in a step: three times what an automatic step allows at the start
_ADVISED_STEPS_PER_PERIOD = 20
_ADVISED_MOVE = 0.04
_SUDDEN_FALL = 5e-4  # Ha per atom, in one step
_SUDDENNESS = 10  # times the change of the step before


@dataclass(frozen=True)
class Probes:
    """What can be asked of a run. Positions are in bohr, as [atom, axis]."""

    edge: Callable[[Floats], Cause | None]
    spheres: Callable[[Floats], Cause | None]
    frequency: Callable[[], float]  # the angular frequency of the fastest vibration at the start, in au
    # In Ha. It costs a diagonalisation, and the run cannot go on after it. None if the method needs no gap.
    gap: Callable[[], float] | None


def too_few_states(frame: Frame) -> Cause | None:
    """Describe smeared occupations that reach the highest state."""
    if (frame.observables.get("highest_occupation") or 0.0) <= NEARLY_EMPTY:
        return None
    return Cause("the highest state is still occupied", "Raise system.states")


class Diagnosis:
    """Gathers evidence at each step, and names one cause when it is asked.

    `timestep` is in au. `suspect` is what the settings alone suggest, and `advice` is for a run with no evidence.
    """

    def __init__(self, probes: Probes, timestep: float, suspect: Cause | None, advice: str) -> None:
        self._probes = probes
        self._timestep = timestep
        self._suspect = suspect
        self._advice = advice
        self._gap = inf  # the least one of the last spell in which it was closed
        self._gap_step = 0
        self._trouble: Cause | None = None
        self._trouble_step = 0
        self._velocities: Floats = np.zeros((1, 3))  # of the last sound frame, since a blow-up makes any speed
        self._energies: list[float] = []  # the conserved ones of the last two sound frames

    def note_health(self, step: int, health: Health) -> None:
        """Take the method's report of a step."""
        if health.trouble or step > self._trouble_step + _RECENT:
            self._trouble = health.trouble
            self._trouble_step = step
        if step > self._gap_step + _RECENT:
            self._gap = inf
        if health.gap < min(CLOSED_GAP, self._gap):
            self._gap = health.gap
            self._gap_step = step

    def note_sound(self, frame: Frame) -> None:
        """Take a frame that has passed the monitor's checks."""
        self._velocities = frame.velocities_au
        self._energies = [*self._energies[-1:], frame.observables["conserved_ha"] or 0.0]

    def measure_gap(self, frame: Frame) -> None:
        """Find the gap of a method that carries no empty states. The run cannot go on afterwards."""
        is_tame = (frame.observables.get("scf_residual") or 0.0) < WILD_RESIDUAL
        if self._probes.gap and self._gap >= CLOSED_GAP and is_tame:
            self.note_health(frame.step, Health(self._probes.gap()))

    def explain(self, frame: Frame, *, lag: Cause | None = None) -> str:
        """Return the likely cause and its remedy, as sentences. `lag` describes a loss of adiabaticity."""
        cause = (
            self._fast_vibration()
            or self._closed_gap()
            or too_few_states(frame)
            or self._trouble
            or self._fast_atom()
            or self._suspect
            or self._sudden_fall(frame)
            or self._misplaced_atom(frame.positions_bohr)
            or lag
        )
        return f"The likely cause is that {cause}" if cause else self._advice

    def explain_norm(self) -> str:
        """Return the likely cause of a loss of orthonormality, which only the propagation can bring about."""
        return f"The likely cause is that {self._suspect}" if self._suspect else self._advice

    def behind(self, trouble: Cause) -> Cause:
        """Return the method's trouble, put down to the gap if the gap has closed."""
        gap = self._closed_gap()
        return Cause(f"{trouble.finding}, and {gap.finding}", gap.remedy) if gap else trouble

    def _closed_gap(self) -> Cause | None:
        return closed_gap(self._gap, f"at step {self._gap_step}") if self._gap < CLOSED_GAP else None

    def _misplaced_atom(self, positions: Floats) -> Cause | None:
        if not np.isfinite(positions).all():
            return None
        return self._probes.edge(positions) or self._probes.spheres(positions)

    def _fast_vibration(self) -> Cause | None:
        frequency = self._probes.frequency()
        if frequency * self._timestep * _FEWEST_STEPS_PER_PERIOD < 2 * pi:
            return None
        return Cause(
            f"the time step is too long for the fastest vibration, near {frequency / WAVE_NUMBER:.0f} per cm",
            _shorten(2 * pi / frequency / _ADVISED_STEPS_PER_PERIOD),
        )

    def _fast_atom(self) -> Cause | None:
        speed = float(np.linalg.norm(self._velocities, axis=1).max())
        move = speed * self._timestep
        if move < _LONGEST_MOVE:
            return None
        return Cause(
            f"the time step is too long for the present speeds: an atom moves {move:.2g} bohr in a step",
            _shorten(_ADVISED_MOVE / speed),
        )

    def _sudden_fall(self, frame: Frame) -> Cause | None:
        """Describe a sudden fall of the energy, after a level crossing.

        Occupied orbitals alone can stay on the upper level past a crossing. The gap is wide again when they fall.
        """
        if self._probes.gap is None or len(self._energies) < 2:
            return None
        earlier, last = self._energies
        fall = last - (frame.observables["conserved_ha"] or 0.0)
        if not fall > max(_SUDDEN_FALL * len(frame.positions_bohr), _SUDDENNESS * abs(last - earlier)):
            return None
        return Cause(
            "filled and empty levels have crossed where the gap closed, and the electrons fell to the lower state",
            SMEAR,
        )

    def state(self) -> State:
        """Return the evidence that outlasts a step, for a checkpoint."""
        return {"gap": self._gap, "gap_step": self._gap_step}

    def restore(self, saved: Saved) -> None:
        """Take back what `state` gave."""
        self._gap = float(saved.value("gap"))
        self._gap_step = int(saved.value("gap_step"))


def _shorten(timestep: float) -> str:
    return f"Shorten dynamics.timestep to about {timestep / FEMTOSECOND:.2g} fs"
