"""Path integrals: each nucleus as a ring of beads, in staging or normal-mode coordinates.

Tuckerman et al., J. Chem. Phys. 104, 5579 (1996). The run's nuclei carry the centroids and the velocities of the
mode that moves a whole ring. The other modes are here.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from gpuaimd.arrays import Floats
from gpuaimd.compute.shard import Saved, State
from gpuaimd.dynamics.integrator import Move, Ramp
from gpuaimd.dynamics.nuclei import Nuclei


@dataclass(frozen=True)
class Modes:
    """The inner modes of a ring polymer. `shapes` [bead, mode] says how each mode moves the beads."""

    shapes: Floats

    @classmethod
    def staging(cls, beads: int) -> "Modes":
        """Return the staging modes: each bead is measured from the line between the first bead and its successor."""
        bead, mode = np.ogrid[:beads, 1:beads]
        return cls(np.where(bead <= mode, bead / mode, 0.0))

    @classmethod
    def normal(cls, beads: int) -> "Modes":
        """Return the normal modes of a free ring, as a real (Hartley) Fourier series."""
        angles = 2 * np.pi * np.outer(np.arange(beads), np.arange(1, beads)) / beads
        return cls(np.cos(angles) + np.sin(angles))

    @cached_property
    def springs(self) -> Floats:
        """Return each mode's stiffness, in units of M P (kT)^2 for a mass M and P beads."""
        return ((self.shapes - np.roll(self.shapes, 1, axis=0)) ** 2).sum(axis=0)

    def chain_frequency(self, thermal_energy: float) -> float:
        """Return the angular frequency sqrt(P) kT of the springs between P beads, in atomic units."""
        return float(np.sqrt(len(self.shapes)) * thermal_energy)

    def stiffening(self, thermal_energy: float, frequency: float) -> float:
        """Return how many times faster than in a free ring the fastest mode is, in a well of this frequency."""
        shares = (self.shapes**2).mean(axis=0) / self.springs
        return float(np.sqrt(1 + shares.max(initial=0) * (frequency / self.chain_frequency(thermal_energy)) ** 2))


class Paths:
    """The amplitudes and velocities [mode, atom, axis] of the inner modes, in atomic units.

    Their masses make all modes of a free ring oscillate at `frequency`, at the initial kT, `thermal_energy`. This is
    also the `Body` through which a thermostat acts on the modes.
    """

    def __init__(self, nuclei: Nuclei, modes: Modes, thermal_energy: float, frequency: float) -> None:
        self.nuclei = nuclei
        self.modes = modes
        self.stiffnesses = modes.springs[:, None, None] * nuclei.masses[:, None]
        self.masses = self.stiffnesses * (modes.chain_frequency(thermal_energy) / frequency) ** 2
        self.amplitudes = np.zeros((len(modes.springs), *nuclei.free.shape))
        self.velocities = np.zeros_like(self.amplitudes)

    def offsets(self) -> Floats:
        """Return the beads' displacements from the centroids, as [bead, atom, axis]."""
        return np.tensordot(self.modes.shapes - self.modes.shapes.mean(axis=0), self.amplitudes, 1)

    def positions(self) -> Floats:
        """Return the beads' positions, as [bead, atom, axis]."""
        return self.nuclei.positions + self.offsets()

    def thermal_motion(self) -> Floats:
        """Return the mass-weighted velocities of the modes' free coordinates, in one row."""
        return (np.sqrt(self.masses) * self.velocities)[:, self.nuclei.free].ravel()

    def allowed(self, motion: Floats) -> Floats:
        """Return a motion unchanged, since the inner modes have no constraints."""
        return motion

    def add_motion(self, change: Floats) -> None:
        """Add a change to the mass-weighted velocities of the modes' free coordinates."""
        weighted = np.zeros(self.velocities.shape)
        weighted[:, self.nuclei.free] = change.reshape(len(weighted), self.nuclei.free.sum())
        self.velocities = self.velocities + weighted / np.sqrt(self.masses)


class Beaded(Protocol):
    """What the ring needs of the electrons: the forces on each bead."""

    bead_forces: Floats  # [bead, atom, axis]


class Ring(Move):
    """The move of the inner modes: kicks by the beads' forces, and the exact motion under the springs.

    Along a ramp of the temperature the springs change between steps, and that work is counted.
    """

    def __init__(self, paths: Paths, beads: Beaded, thermal_energy: Ramp) -> None:
        self._paths = paths
        self._beads = beads
        self._ramp = thermal_energy
        self._thermal_energy = thermal_energy.first
        self._work = 0.0

    def _spring_energy(self) -> float:
        paths = self._paths
        squares = np.vdot(paths.stiffnesses * paths.amplitudes, paths.amplitudes)
        return float(squares) * paths.modes.chain_frequency(self._thermal_energy) ** 2 / 2

    @property
    def extended_energy(self) -> float:
        motion = self._paths.thermal_motion()
        return float(motion @ motion) / 2 + self._spring_energy() - self._work

    def open(self, time: float, duration: float) -> None:
        self._work -= self._spring_energy()
        self._thermal_energy = self._ramp(time)
        self._work += self._spring_energy()
        self.close(time, duration)

    def close(self, time: float, duration: float) -> None:
        paths = self._paths
        forces = self._beads.bead_forces
        mode_forces = np.tensordot(paths.modes.shapes.T / len(forces), forces, 1)
        paths.velocities = paths.velocities + duration * paths.nuclei.free * mode_forces / paths.masses

    def drift(self, time: float, duration: float) -> None:
        paths = self._paths
        before = self._paths.amplitudes
        frequencies = paths.modes.chain_frequency(self._thermal_energy) * np.sqrt(paths.stiffnesses / paths.masses)
        cosines = np.cos(frequencies * duration)
        sines = np.sin(frequencies * duration)
        paths.amplitudes = cosines * before + sines * paths.velocities / frequencies
        paths.velocities = cosines * paths.velocities - sines * before * frequencies
        shift = np.tensordot(paths.modes.shapes.mean(axis=0), paths.amplitudes - before, 1)  # staging moves centroids
        paths.nuclei.positions = paths.nuclei.positions + shift

    def observe(self) -> dict[str, float]:
        """Return the ring's energy, and the primitive and virial estimators of the quantum kinetic energy."""
        paths = self._paths
        forces = self._beads.bead_forces
        classical = int(paths.nuclei.free.sum()) * self._thermal_energy / 2
        return {
            "ring_ha": self.extended_energy,
            "primitive_kinetic_ha": len(forces) * classical - self._spring_energy(),
            "virial_kinetic_ha": classical - float(np.vdot(paths.offsets(), forces)) / (2 * len(forces)),
        }

    def state(self) -> State:
        """Return the present kT and the ramp's work. `Beads` stores the paths."""
        return {"thermal_energy": self._thermal_energy, "work": self._work}

    def restore(self, saved: Saved) -> None:
        self._thermal_energy = float(saved.value("thermal_energy"))
        self._work = float(saved.value("work"))
