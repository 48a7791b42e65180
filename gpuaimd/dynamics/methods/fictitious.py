"""The fictitious masses of the orbitals in Car-Parrinello dynamics."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, cast

import numpy as np

from gpuaimd.arrays import Array
from gpuaimd.compute.operations import as_reals
from gpuaimd.electrons.subspace import Subspaces
from gpuaimd.hamiltonian.electrons import Channel

InverseMass = Callable[[Array], Array]  # applies the inverse mass to orbitals, in units of 1 / `Inertia.mass`


class _DiagonalKinetic(Protocol):
    """A space of orbitals in which the kinetic energy is diagonal, as it is in plane waves."""

    @property
    def kinetic_diagonal(self) -> Array: ...


@dataclass(frozen=True)
class Inertia:
    """The orbitals' fictitious mass, in atomic units, and its preconditioning (Fourier acceleration)."""

    mass: float
    cutoff: float | None  # the kinetic energy above which the mass grows in proportion
    harmonic: bool  # whether a plane wave's swing under its kinetic energy is integrated exactly

    def inverse_masses(self, spaces: Subspaces, timestep: float) -> list[InverseMass | None]:
        """Return for each channel the operator `mass` times the inverse mass, or None if that is the identity."""
        if self.cutoff is None:
            return [None] * len(spaces.channels)
        if not self.harmonic:
            return [*spaces.preconditioners(self.cutoff)]
        return [self._harmonic(spaces, channel, timestep) for channel in spaces.channels]

    def _harmonic(self, spaces: Subspaces, channel: Channel, timestep: float) -> InverseMass:
        """Build the harmonic reference integrator, in Gautschi's form: Numer. Math. 3, 381 (1961).

        For m x'' = -m w^2 x + g with g constant over a step, the exact recurrence is Verlet's for the whole
        force with the inverse mass times sinc^2(w dt / 2). Unlike a split into kicks and exact swings, this
        leaves the ground state at rest. Only plane waves have the diagonal kinetic energy that it needs.
        """
        space = cast(_DiagonalKinetic, channel.space)  # the input is refused in any other basis
        occupation = channel.occupations.max()
        kinetic = spaces.backend.to_host(space.kinetic_diagonal)
        softness = 1 / np.maximum(1, kinetic / self.cutoff)
        angles = timestep * np.sqrt(occupation * kinetic * softness / self.mass)
        factors = spaces.backend.to_device(softness * np.sinc(angles / (2 * np.pi)) ** 2)
        return lambda rows: (factors * as_reals(rows)).view(rows.dtype)
