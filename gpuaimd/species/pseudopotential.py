"""A separable norm-conserving pseudopotential or a PAW data set, whatever its origin. Hartree and bohr."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline

from gpuaimd.arrays import Floats

MAX_L = 3


@dataclass(frozen=True)
class Radial:
    """r times a radial function of angular momentum l. `weight` is a projector's energy in the
    Kleinman-Bylander sum, or an orbital's occupation."""

    l: int
    weight: float
    values: Floats


@dataclass(frozen=True, eq=False)
class Augmentation:
    """What a PAW data set has beside a pseudopotential's parts. Waves are r times a radial function, by projector."""

    nuclear_charge: float
    radius: float  # of the sphere
    compensation_width: float  # of the Gaussians exp(-r^2 / width^2)
    waves: Floats
    smooth_waves: Floats
    occupations: Floats
    core_density: Floats  # of all core electrons
    kinetic_differences: Floats
    energy_offset: float  # the core's kinetic energy, less the whole energy of the reference atom


@dataclass(frozen=True, eq=False)
class Pseudopotential:
    """For a PAW data set `local` is the zero potential, and the projectors have the weight 1."""

    element: str
    valence: float
    functional: str  # the one that it was made with; empty if that is not known
    r: Floats
    dr: Floats  # dr/di: the weights of an integral over the mesh
    local: Floats
    projectors: tuple[Radial, ...]
    orbitals: tuple[Radial, ...]
    core_density: Floats | None
    augmentation: Augmentation | None = None

    def radial_charge(self) -> Floats:
        """4 pi r^2 times the valence density of the neutral atom."""
        charge = np.sum([orbital.weight * orbital.values**2 for orbital in self.orbitals], axis=0)
        return charge if self.augmentation else charge * (self.valence / (charge @ self.dr))

    def resample(self, values: Floats, r: Floats) -> Floats:
        """A function on this mesh at other radii. Zero beyond the mesh."""
        return np.where(r <= self.r[-1], CubicSpline(self.r, values)(r), 0.0)

    def short_range_local(self, r: Floats) -> Floats:
        """r V(r) + Z, which vanishes outside the core."""
        return self.resample(self.r * self.local + self.valence, r)

    def extent(self, values: Floats, threshold: float) -> float:
        """The radius beyond which a function stays below the threshold."""
        above = np.flatnonzero(np.abs(values) > threshold)
        return float(self.r[min(above[-1] + 1, len(self.r) - 1)]) if len(above) else 0.0


def diagonal_projectors(ls: Sequence[int], functions: Sequence[Floats], coupling: Floats) -> tuple[Radial, ...]:
    """Rewrite sum_ij |i> coupling_ij <j| as a single sum, with the eigenvectors of each l's block."""
    projectors = []
    for l in sorted(set(ls)):
        members = [index for index, own in enumerate(ls) if own == l]
        energies, vectors = np.linalg.eigh(coupling[np.ix_(members, members)])
        mixed = vectors.T @ np.array([functions[index] for index in members])
        projectors += [Radial(l, float(e), f) for e, f in zip(energies, mixed, strict=True) if e and f.any()]
    return tuple(projectors)
