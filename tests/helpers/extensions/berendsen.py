"""A new thermostat in one file: the weak coupling of Berendsen et al., J. Chem. Phys. 81, 3684 (1984)."""

from math import exp, sqrt

from gpuaimd.compute.shard import Saved, State
from gpuaimd.dynamics.integrator import Move
from gpuaimd.simulation.builders.thermostats import THERMOSTATS, Bath, ThermostatBuilder


class Berendsen(Move):
    """Scales the velocities so that the kinetic energy relaxes to its thermal value. It is not canonical."""

    def __init__(self, bath: Bath) -> None:
        self._bath = bath
        self._heat_removed = 0.0

    @property
    def extended_energy(self) -> float:
        return self._heat_removed

    def open(self, time: float, duration: float) -> None:
        bath = self._bath
        motion = bath.body.thermal_motion()
        kinetic = float(motion @ motion) / 2
        thermal = bath.degrees_of_freedom * bath.thermal_energy(time) / 2
        relaxed = thermal + (kinetic - thermal) * exp(-duration / bath.time)
        bath.body.add_motion((sqrt(relaxed / kinetic) - 1) * motion)
        self._heat_removed += kinetic - relaxed

    def observe(self) -> dict[str, float]:
        return {self._bath.column: self._heat_removed}

    def state(self) -> State:
        return {"heat_removed": self._heat_removed}

    def restore(self, saved: Saved) -> None:
        self._heat_removed = float(saved.value("heat_removed"))


THERMOSTATS["berendsen"] = ThermostatBuilder(Berendsen, keeps_momentum=True)
