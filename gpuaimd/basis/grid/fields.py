"""Densities and potentials on the grid."""

import numpy as np

from gpuaimd.arrays import Array, Floats, Integers
from gpuaimd.basis.grid.atom_functions import GridAtomFunctions
from gpuaimd.basis.grid.ionic import GridIonicPotential
from gpuaimd.basis.grid.poisson import FreePoisson
from gpuaimd.basis.grid.region import Region
from gpuaimd.basis.interface import AtomFunctions, IonicPotential, Selection
from gpuaimd.compute.links import Link
from gpuaimd.compute.operations import row_products
from gpuaimd.compute.ranks import Ranks
from gpuaimd.compute.shard import Shard
from gpuaimd.species.ions import Ions


class GridFields:
    def __init__(self, region: Region, owners: Integers) -> None:
        self._region, self._backend = region, region.backend
        self.size, self.volume_element = region.size, region.grid.volume_element
        self._poisson = FreePoisson(region, owners)
        self._one_and_r = self._backend.to_device(np.vstack([np.ones(self.size), region.coordinates()]))

    def integrate(self, left: Array, right: Array) -> Floats:
        return self.volume_element * self._region.link.total(row_products(self._backend, left, right))

    def moments(self, density: Array) -> tuple[float, Floats]:
        integrals = self.integrate(density, self._one_and_r)
        return float(integrals[0]), integrals[1:]

    def coulomb_potential(self, density: Array, out: Array) -> None:
        self._poisson.solve(density, out)

    def gradient(self, fields: Array) -> Array:
        out = self._backend.scratch("gradient", (len(fields), 3, self.size))
        self._region.sweep("gradient", fields, self._region.masks, self._region.spacing, out)
        return out

    def divergence(self, vectors: Array) -> Array:
        out = self._backend.scratch("divergence", (len(vectors), self.size))
        self._region.sweep("divergence", vectors, self._region.masks, self._region.spacing, out, fields_per_group=3)
        return out

    def atom_functions(self, ions: Ions, select: Selection) -> AtomFunctions:
        return GridAtomFunctions(self._region, Link(Ranks(), self._backend), ions, select, for_orbitals=False)

    def ionic_potential(self, ions: Ions) -> IonicPotential:
        return GridIonicPotential(self._region, ions)

    def shard(self, fields: Array) -> Shard:
        return self._region.shard(fields, len(fields), slice(0, len(fields)))
