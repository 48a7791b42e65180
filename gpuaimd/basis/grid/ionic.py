"""The ions' local potential, summed directly on this rank's points."""

from typing import Any

import numpy as np

from gpuaimd.arrays import Array, Floats
from gpuaimd.basis.grid.band_limit import local_table
from gpuaimd.basis.grid.region import Region
from gpuaimd.species.ions import Ions


class GridIonicPotential:
    def __init__(self, region: Region, ions: Ions) -> None:
        self._region, self._backend, self._atoms = region, region.backend, len(ions)
        tables = [local_table(pseudo, float(region.grid.spacing.max())) for pseudo in ions.species]
        self._species = (
            self._backend.to_device(ions.kinds, np.int32),
            self._backend.to_device([table.rows for table in tables]),
            self._backend.to_device([table.reach**2 for table in tables]),
            self._backend.to_device([pseudo.valence for pseudo in ions.species]),
        )
        self.field = self._backend.zeros((region.size,))

    def move(self, positions: Floats) -> None:
        self._positions = self._backend.to_device(positions)
        self._backend.launch("ionic_potential", len(self._region.bricks), *self._geometry(), self.field)

    def forces(self, density: Array) -> Floats:
        bricks = len(self._region.bricks)
        pulls = self._backend.scratch("ionic forces", (-(-bricks // 64), self._atoms, 3))
        self._backend.launch("ionic_forces", pulls.size // 3, *self._geometry(), bricks, density, pulls)
        return self._region.grid.volume_element * self._region.link.total(pulls.sum(axis=0))

    def _geometry(self) -> tuple[Any, ...]:
        return (self._atoms, self._positions, *self._species, self._region.corners, self._region.spacing)
