"""Classical nuclei and their elementary moves."""

from dataclasses import dataclass, replace

import numpy as np

from gpuaimd.arrays import Floats, Integers

_LEAST_ROTATION = 1e-4  # of the largest rigid motion: a linear molecule has no rotation about its axis


@dataclass
class Nuclei:
    """The masses, positions and velocities of the nuclei, in atomic units."""

    masses: Floats  # [atom]
    positions: Floats  # [atom, axis]
    velocities: Floats  # [atom, axis]
    free: Integers  # [atom, axis]: False where the atom is held
    can_rotate: bool = True  # a periodic system cannot
    keeps_momentum: bool = True  # False under a thermostat that acts on each atom separately
    constraints: int = 0  # the number of holonomic constraints

    def kick(self, forces: Floats, time: float) -> None:
        """Accelerate the free coordinates by forces [atom, axis] for a time: v += F t / M."""
        self.velocities = self.velocities + time * self.free * forces / self.masses[:, None]

    def drift(self, time: float) -> None:
        """Move the nuclei at their present velocities for a time: R += v t."""
        self.positions = self.positions + time * self.velocities

    @property
    def kinetic_energy(self) -> float:
        """Return the kinetic energy, in Ha."""
        return float(np.vdot(self.masses[:, None] * self.velocities, self.velocities)) / 2

    def rigid_motions(self) -> Floats:
        """Return the translations and rotations whose momenta are conserved.

        They are orthonormal, mass-weighted rows [motion, 3 x atoms]. There may be none.
        """
        if not (self.free.all() and self.keeps_momentum) or len(self.masses) == 1:
            return np.zeros((0, self.free.size))
        arms = self.positions - self.masses @ self.positions / self.masses.sum()
        motions = [np.broadcast_to(axis, arms.shape) for axis in np.eye(3)]
        rotation_weight = 1.0 if self.can_rotate else 0.0
        motions += [rotation_weight * np.cross(axis, arms) for axis in np.eye(3)]
        weighted = (np.sqrt(self.masses)[:, None] * motions).reshape(6, -1)
        _, sizes, directions = np.linalg.svd(weighted, full_matrices=False)
        return directions[sizes > _LEAST_ROTATION * sizes[0]]

    def degrees_of_freedom(self) -> int:
        """Count the free coordinates, less the conserved rigid motions and the constraints."""
        return int(self.free.sum()) - len(self.rigid_motions()) - self.constraints

    def thermalise(
        self, thermal_energy: float, random: np.random.Generator, but: int | None = None, normals: Floats | None = None
    ) -> None:
        """Draw Maxwell-Boltzmann velocities at exactly kT = `thermal_energy`, with no net momentum or rotation.

        The atom with the index `but` keeps its velocity. `normals` are the constraints' mass-weighted gradients
        [constraint, free coordinate], along which there is to be no motion.
        """
        if but is not None:
            rest = np.arange(len(self.masses)) != but
            others = Nuclei(
                self.masses[rest], self.positions[rest], self.velocities[rest], self.free[rest], self.can_rotate
            )
            others.thermalise(thermal_energy, random)
            self.velocities = np.insert(others.velocities, but, self.velocities[but], axis=0)
            return
        weighted = (random.standard_normal(self.free.shape) * self.free).ravel()
        rigid = replace(self, keeps_momentum=True).rigid_motions()
        weighted -= rigid @ weighted @ rigid
        if normals is not None:
            weighted[self.free.ravel()] -= np.linalg.lstsq(normals, normals @ weighted[self.free.ravel()])[0]
        if len(self.masses) == 1 or np.abs(weighted).max() < 1e-9:  # a lone atom has no motion but its momentum
            self.velocities = np.zeros_like(self.velocities)
            return
        weighted *= np.sqrt(self.degrees_of_freedom() * thermal_energy / (weighted @ weighted))
        self.velocities = weighted.reshape(-1, 3) / np.sqrt(self.masses)[:, None]
