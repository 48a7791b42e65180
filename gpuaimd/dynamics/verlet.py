"""Velocity Verlet's kicks and drift."""

import numpy as np

from gpuaimd.arrays import Floats
from gpuaimd.dynamics.integrator import Move
from gpuaimd.dynamics.methods.method import Method
from gpuaimd.dynamics.nuclei import Nuclei


class Verlet(Move):
    """To a thermostat it is a body of the nuclei's free coordinates."""

    def __init__(self, nuclei: Nuclei, method: Method) -> None:
        self._nuclei, self._method, self._roots = nuclei, method, np.sqrt(nuclei.masses)[:, None]

    def open(self, time: float, duration: float) -> None:
        self._nuclei.kick(self._method.forces, duration)

    def drift(self, time: float, duration: float) -> None:
        self._nuclei.drift(duration)

    def thermal_motion(self) -> Floats:
        return self.allowed((self._roots * self._nuclei.velocities)[self._nuclei.free])

    def allowed(self, motion: Floats) -> Floats:
        return motion

    def add_motion(self, change: Floats) -> None:
        weighted = np.zeros(self._nuclei.free.shape)
        weighted[self._nuclei.free] = change
        self._nuclei.velocities = self._nuclei.velocities + weighted / self._roots
