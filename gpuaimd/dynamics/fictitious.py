"""Car-Parrinello's orbitals as particles: their masses, and their motion between two kicks."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuaimd.arrays import Array
from gpuaimd.compute.backend import Backend
from gpuaimd.compute.operations import as_reals
from gpuaimd.hamiltonian.electrons import Channel


@dataclass(frozen=True)
class Inertia:
    mass: float
    cutoff: float | None  # the kinetic energy above which the mass grows in proportion
    harmonic: bool  # whether the plane waves above the cutoff are integrated exactly


class FreeFlight:
    """Uniform motion. `soften` is the inverse of the mass's growth, if it has any."""

    def __init__(self, mass: float, timestep: float, soften: Callable[[Array], Array] | None) -> None:
        self._mass, self._timestep, self._soften = mass, timestep, soften
        self.inverse_mass = 1 / mass if soften is None else None  # if it is a number

    def velocities(self, momenta: Array) -> Array:
        return (momenta if self._soften is None else self._soften(momenta)) * (1 / self._mass)

    def remove_reference(self, forces: Array, rows: Array) -> None:
        """Take out of the forces what the flight itself accounts for."""

    def displacement(self, momenta: Array) -> Array:
        """Where the momenta alone lead in a step."""
        return self._timestep * self.velocities(momenta)

    def from_rest(self, rows: Array) -> Array:
        return rows

    def final_momenta(self, rows: Array, momenta: Array) -> Array:
        return momenta


class HarmonicFlight(FreeFlight):
    """A plane wave above the cutoff swings under its kinetic energy, exactly. With masses in proportion to
    that energy, all have one frequency: Tuckerman and Parrinello, J. Chem. Phys. 101, 1316 (1994)."""

    def __init__(
        self, backend: Backend, channel: Channel, inertia: Inertia, timestep: float, soften: Callable[[Array], Array]
    ) -> None:
        super().__init__(inertia.mass, timestep, soften)
        space: Any = channel.space  # plane waves: only they have a diagonal kinetic energy
        kinetic, cutoff = backend.to_host(space.kinetic_diagonal), inertia.cutoff or np.inf
        masses = inertia.mass * np.maximum(1, kinetic / cutoff)
        stiffness = channel.occupations.max() * kinetic * (kinetic > cutoff)
        angles = timestep * np.sqrt(stiffness / masses)
        sweep = timestep * np.sinc(angles / np.pi)
        factors = np.array([stiffness, np.cos(angles), sweep / masses, -stiffness * sweep])
        self._stiffness, self._cosine, self._reach, self._recoil = backend.to_device(factors)

    def remove_reference(self, forces: Array, rows: Array) -> None:
        forces += _scaled(self._stiffness, rows)

    def displacement(self, momenta: Array) -> Array:
        return _scaled(self._reach, momenta)

    def from_rest(self, rows: Array) -> Array:
        return _scaled(self._cosine, rows)

    def final_momenta(self, rows: Array, momenta: Array) -> Array:
        return _scaled(self._cosine, momenta) + _scaled(self._recoil, rows)


def _scaled(factors: Array, rows: Array) -> Array:
    return (factors * as_reals(rows)).view(rows.dtype)
