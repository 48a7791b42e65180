"""Classical nuclei and their elementary moves."""

from dataclasses import dataclass, replace

import numpy as np

from gpuaimd.arrays import Floats, Integers


@dataclass
class Nuclei:
    masses: Floats
    positions: Floats
    velocities: Floats
    free: Integers  # [atom, axis]: False where the atom is held
    can_rotate: bool = True  # a periodic system cannot
    keeps_momentum: bool = True  # under a thermostat that acts on atoms apart, it does not
    constraints: int = 0

    def kick(self, forces: Floats, time: float) -> None:
        self.velocities = self.velocities + time * self.free * forces / self.masses[:, None]

    def drift(self, time: float) -> None:
        self.positions = self.positions + time * self.velocities

    @property
    def kinetic_energy(self) -> float:
        return float(np.vdot(self.masses[:, None] * self.velocities, self.velocities)) / 2

    def rigid_motions(self) -> Floats:
        """Orthonormal mass-weighted translations and rotations, if their momenta are conserved."""
        if not (self.free.all() and self.keeps_momentum) or len(self.masses) == 1:
            return np.zeros((0, self.free.size))
        arms = self.positions - self.masses @ self.positions / self.masses.sum()
        motions = [np.broadcast_to(axis, arms.shape) for axis in np.eye(3)]
        motions += [self.can_rotate * np.cross(axis, arms) for axis in np.eye(3)]
        _, sizes, directions = np.linalg.svd((np.sqrt(self.masses)[:, None] * motions).reshape(6, -1), False)
        return directions[sizes > 1e-4 * sizes[0]]  # a linear molecule has no rotation about its axis

    def degrees_of_freedom(self) -> int:
        return int(self.free.sum()) - len(self.rigid_motions()) - self.constraints

    def thermalise(
        self, thermal_energy: float, random: np.random.Generator, but: int | None = None, normals: Floats | None = None
    ) -> None:
        """Maxwell-Boltzmann velocities at exactly this kT, with no net momentum or rotation, for all `but` one.

        `normals` are the constraints' mass-weighted gradients, along the free axes.
        """
        if but is not None:
            rest = np.arange(len(self.masses)) != but
            others = Nuclei(
                self.masses[rest], self.positions[rest], self.velocities[rest], self.free[rest], self.can_rotate
            )
            others.thermalise(thermal_energy, random)
            self.velocities = np.insert(others.velocities, but, self.velocities[but], axis=0)
            return
        weighted, rigid = (
            (random.standard_normal(self.free.shape) * self.free).ravel(),
            replace(self, keeps_momentum=True).rigid_motions(),
        )
        weighted -= rigid @ weighted @ rigid
        if normals is not None:
            weighted[self.free.ravel()] -= np.linalg.lstsq(normals, normals @ weighted[self.free.ravel()])[0]
        if len(self.masses) == 1 or np.abs(weighted).max() < 1e-9:  # a lone atom has no motion but its momentum
            self.velocities = np.zeros_like(self.velocities)
            return
        weighted *= np.sqrt(self.degrees_of_freedom() * thermal_energy / (weighted @ weighted))
        self.velocities = weighted.reshape(-1, 3) / np.sqrt(self.masses)[:, None]
