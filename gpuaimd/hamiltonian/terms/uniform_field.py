"""A uniform electric field on an isolated system, in the length gauge."""

from functools import cached_property

import numpy as np

from gpuaimd.arrays import Array, Floats
from gpuaimd.basis.basis import Basis
from gpuaimd.basis.densities import Potentials
from gpuaimd.hamiltonian.term import ExternalPotential


class UniformField(ExternalPotential):
    """V = field . (r - centre). It acts on the orbitals, but is no part of the system's energy.

    The light in `dynamics/fields/light.py` sets `field`, in atomic units, and counts the work that it does.
    """

    name = "electric field"
    follows_atoms = False

    def __init__(self, basis: Basis, centre: Floats) -> None:
        self._basis = basis
        self.centre = centre
        self.field: Floats | None = None

    @cached_property
    def _coordinates(self) -> Array:
        """The fields x, y and z, measured from the centre."""
        return self._basis.backend.xp.stack([self._basis.fields.ramp(axis, self.centre)[0] for axis in np.eye(3)])

    def _potential(self, field: Floats) -> Array:
        return self._basis.backend.to_device(field) @ self._coordinates

    def add_external_potential(self, potentials: Potentials) -> None:
        if self.field is not None:
            potentials.add_local(self._potential(self.field))
