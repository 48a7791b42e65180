"""Velocity Verlet's kicks and drift."""

import numpy as np

from gpuaimd.arrays import Floats
from gpuaimd.dynamics.integrator import Move
from gpuaimd.dynamics.methods.method import Method
from gpuaimd.dynamics.nuclei import Nuclei


class Verlet(Move):
    """The velocity Verlet integrator of the nuclei, under the forces of `method`.

    It is also the `Body` through which a thermostat acts on the nuclei's free coordinates.
    """

    def __init__(self, nuclei: Nuclei, method: Method) -> None:
        self._nuclei = nuclei
        self._method = method
        self._root_masses = np.sqrt(nuclei.masses)[:, None]

    def open(self, time: float, duration: float) -> None:
        self._nuclei.kick(self._method.forces, duration)

    def drift(self, time: float, duration: float) -> None:
        self._nuclei.drift(duration)

    def thermal_motion(self) -> Floats:
        """Return the mass-weighted velocities sqrt(M) v of the free coordinates, in one row."""
        return self.allowed((self._root_masses * self._nuclei.velocities)[self._nuclei.free])

    def allowed(self, motion: Floats) -> Floats:
        """Return the part of a mass-weighted motion that constraints allow. Here that is all of it."""
        return motion

    def add_motion(self, change: Floats) -> None:
        """Add a change to the mass-weighted velocities of the free coordinates."""
        weighted = np.zeros(self._nuclei.free.shape)
        weighted[self._nuclei.free] = change
        self._nuclei.velocities = self._nuclei.velocities + weighted / self._root_masses
