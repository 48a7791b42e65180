"""Orbitals on the grid: values at the points, times the square root of the volume element."""

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from gpuaimd.arrays import Array, Floats
from gpuaimd.basis.grid.atom_functions import GridAtomFunctions
from gpuaimd.basis.grid.region import Region
from gpuaimd.basis.interface import AtomFunctions, Selection
from gpuaimd.basis.layout import OrbitalLayout
from gpuaimd.compute.mesh import Mesh
from gpuaimd.compute.shard import Shard
from gpuaimd.compute.sources import BRICK, KINETIC_SHELLS
from gpuaimd.compute.twins.common import inside
from gpuaimd.species.ions import Ions

_PRECONDITIONER_SHIFT = 1.0  # Ha: about the kinetic energy of a valence orbital


class GridOrbitals(OrbitalLayout):
    def __init__(self, region: Region, mesh: Mesh, share_sizes: list[int]) -> None:
        super().__init__(mesh, share_sizes)
        self._region, grid = region, region.grid
        self.dimension = grid.points
        weights = grid.spacing**-2
        self._centre = float(-2 * sum(KINETIC_SHELLS) * weights.sum())
        shells = weights[2] * np.array(KINETIC_SHELLS)
        self._stencil = self._backend.to_device([*shells, *weights[:2] / weights[2], self._centre])
        self._inverse_series = _inverse_series(_PRECONDITIONER_SHIFT, _PRECONDITIONER_SHIFT + grid.kinetic_ceiling)

    def smooth_noise(self, count: int) -> Array:
        region, noise, states = self._region, self.zeros(count), self._mesh.my_states(count)
        r = region.coordinates() - region.grid.origin[:, None]
        envelope = inside(self._backend.to_host(region.masks)).ravel() * np.sqrt(2 / self.dimension)
        longest = np.pi / (region.grid.spacing * region.grid.shape).min()
        r, envelope = self._backend.to_device(r), self._backend.to_device(envelope)
        for row, state in enumerate(range(states.start, states.stop)):
            *wave, phase = np.random.default_rng(state).normal(size=4)
            wave_vector = self._backend.to_device(longest * np.cbrt(4 + 2 * state) * np.array(wave))
            noise[row, 0] = envelope * self._backend.xp.cos(wave_vector @ r + float(3 * phase))
        return noise

    def localise(self, potentials: Array, out: Array | None) -> Array:
        out = self._backend.zeros((len(potentials), self.size)) if out is None else out
        for potential, whole in zip(potentials, out, strict=True):
            self.gather_shares(potential, whole)
        out += self._centre
        return out

    def apply_local(self, potential: Array, source: Array, out: Array, scale: complex, base: Array | None) -> None:
        with self._backend.profile.phase("stencil", 32 * source.size, 39 * source.size):
            self._region.sweep(
                "apply_stencil", source, self._region.masks, self._stencil, potential, scale.imag or scale.real,
                int(scale.imag != 0), int(base is not None), source if base is None else base, out,
            )  # fmt: skip

    def precondition(self, source: Array, out: Array) -> None:
        """A polynomial in T, by Horner's rule: it needs only the stencil, on any layout and device."""
        shift = self._backend.scratch("preconditioner shift", (self.size,))
        shift.fill(_PRECONDITIONER_SHIFT + self._centre)
        for batch in self.batches(source):
            work, term = self._backend.scratch("orbital work", (2, *source[batch].shape)), source[batch]
            for order, ratio in reversed(list(enumerate(self._inverse_series))):
                target = work[order % 2] if order else out[batch]
                self.apply_local(shift, term, target, ratio, source[batch])
                term = target

    def kinetic_energy(self, orbitals: Array, occupations: Floats) -> float:
        energies = self._backend.scratch("kinetic energies", (*orbitals.shape[:2], self.size // BRICK))
        self._region.sweep("kinetic_energies", orbitals, self._stencil, energies)
        by_state = self._backend.to_host(energies.sum(axis=(1, 2)))
        return float(self._mesh.world.host_total(by_state @ occupations[self._mesh.my_states(len(occupations))]))

    def density(self, orbitals: Array, occupations: Floats, out: Array) -> None:
        backend, (states, parts, _) = self._backend, orbitals.shape
        mine = occupations[self._mesh.my_states(len(occupations))]
        weights = backend.to_device(np.repeat(mine, parts) / self._region.grid.volume_element)
        partial = backend.scratch("partial density", (self.size,))
        partial.fill(0)
        with backend.profile.phase("density", 8 * orbitals.size, 3 * orbitals.size):
            groups = -(-self.size // (16 * BRICK)) if states else 0
            backend.launch("add_density", groups, states * parts, self.size, weights, orbitals, partial)
            self.sum_to_shares(partial, out)

    def atom_functions(self, ions: Ions, select: Selection) -> AtomFunctions:
        return GridAtomFunctions(self._region, self._mesh.states, ions, select, for_orbitals=True)

    def shard(self, orbitals: Array, count: int) -> Shard:
        return self._region.shard(orbitals, count, self._mesh.my_states(count))


def _inverse_series(low: float, high: float) -> list[float]:
    """Each power's coefficient over the one before, in the Chebyshev approximation to 1/x on [low, high]."""
    degree = int(np.clip(round(0.9 * np.sqrt(high / low)), 2, 12))  # more would lose digits in this form
    residual = np.array(Chebyshev.basis(degree, (low, high)).convert(kind=Polynomial).coef, float)
    return list(residual[2:] / residual[1:-1])
