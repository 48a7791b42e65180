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
    """`shapes` is [bead, mode]: how each of the inner modes moves the beads."""

    shapes: Floats

    @classmethod
    def staging(cls, beads: int) -> "Modes":
        """Each bead is measured from the line between the first bead and its own successor."""
        bead, mode = np.ogrid[:beads, 1:beads]
        return cls(np.where(bead <= mode, bead / mode, 0.0))

    @classmethod
    def normal(cls, beads: int) -> "Modes":
        angles = 2 * np.pi * np.outer(np.arange(beads), np.arange(1, beads)) / beads
        return cls(np.cos(angles) + np.sin(angles))

    @cached_property
    def springs(self) -> Floats:
        """Each mode's stiffness, over the mass times beads (kT)^2."""
        return ((self.shapes - np.roll(self.shapes, 1, axis=0)) ** 2).sum(axis=0)

    def chain_frequency(self, thermal_energy: float) -> float:
        return float(np.sqrt(len(self.shapes)) * thermal_energy)

    def stiffening(self, thermal_energy: float, frequency: float) -> float:
        """How many times faster than in a free ring the fastest mode is, in a well of this frequency."""
        shares = (self.shapes**2).mean(axis=0) / self.springs
        return float(np.sqrt(1 + shares.max(initial=0) * (frequency / self.chain_frequency(thermal_energy)) ** 2))


class Paths:
    """The inner modes' coordinates [mode, atom, axis]. A free ring's all swing at `frequency`, at the start."""

    def __init__(self, nuclei: Nuclei, modes: Modes, thermal_energy: float, frequency: float) -> None:
        self.nuclei, self.modes = nuclei, modes
        self.stiffnesses = modes.springs[:, None, None] * nuclei.masses[:, None]
        self.masses = self.stiffnesses * (modes.chain_frequency(thermal_energy) / frequency) ** 2
        self.amplitudes, self.velocities = np.zeros((2, len(modes.springs), *nuclei.free.shape))

    def offsets(self) -> Floats:
        """[bead, atom, axis], from the centroids."""
        return np.tensordot(self.modes.shapes - self.modes.shapes.mean(axis=0), self.amplitudes, 1)

    def positions(self) -> Floats:
        return self.nuclei.positions + self.offsets()

    def thermal_motion(self) -> Floats:
        return (np.sqrt(self.masses) * self.velocities)[:, self.nuclei.free].ravel()

    def allowed(self, motion: Floats) -> Floats:
        return motion

    def add_motion(self, change: Floats) -> None:
        weighted = np.zeros(self.velocities.shape)
        weighted[:, self.nuclei.free] = change.reshape(len(weighted), self.nuclei.free.sum())
        self.velocities = self.velocities + weighted / np.sqrt(self.masses)


class Beaded(Protocol):
    bead_forces: Floats  # [bead, atom, axis]


class Ring(Move):
    """The springs are integrated exactly. Along a ramp they change between steps, and that work is counted."""

    def __init__(self, paths: Paths, beads: Beaded, thermal_energy: Ramp) -> None:
        self._paths, self._beads, self._ramp = paths, beads, thermal_energy
        self._thermal_energy, self._work = thermal_energy.first, 0.0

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
        paths, forces = self._paths, self._beads.bead_forces
        pulls = np.tensordot(paths.modes.shapes.T / len(forces), forces, 1)
        paths.velocities = paths.velocities + duration * paths.nuclei.free * pulls / paths.masses

    def drift(self, time: float, duration: float) -> None:
        paths, before = self._paths, self._paths.amplitudes
        frequencies = paths.modes.chain_frequency(self._thermal_energy) * np.sqrt(paths.stiffnesses / paths.masses)
        cosines, sines = np.cos(frequencies * duration), np.sin(frequencies * duration)
        paths.amplitudes = cosines * before + sines * paths.velocities / frequencies
        paths.velocities = cosines * paths.velocities - sines * before * frequencies
        shift = np.tensordot(paths.modes.shapes.mean(axis=0), paths.amplitudes - before, 1)  # staging moves centroids
        paths.nuclei.positions = paths.nuclei.positions + shift

    def observe(self) -> dict[str, float]:
        """Both estimators are of the nuclei's quantum kinetic energy."""
        paths, forces = self._paths, self._beads.bead_forces
        classical = int(paths.nuclei.free.sum()) * self._thermal_energy / 2
        return {
            "ring_ha": self.extended_energy,
            "primitive_kinetic_ha": len(forces) * classical - self._spring_energy(),
            "virial_kinetic_ha": classical - float(np.vdot(paths.offsets(), forces)) / (2 * len(forces)),
        }

    def state(self) -> State:
        """The paths are the beads' to store."""
        return {"thermal_energy": self._thermal_energy, "work": self._work}

    def restore(self, saved: Saved) -> None:
        self._thermal_energy, self._work = float(saved.value("thermal_energy")), float(saved.value("work"))
