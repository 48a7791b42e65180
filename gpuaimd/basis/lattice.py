"""Where the points of a field lie: on a regular lattice in a box, of which a basis may use only a part."""

from dataclasses import dataclass, replace

import numpy as np

from gpuaimd.arrays import Floats, Integers
from gpuaimd.basis.cell import Cell
from gpuaimd.compute.parallel.ranks import Ranks

_MOST_RESAMPLING = 30  # times as many points, in a very skewed cell


@dataclass(frozen=True)
class Lattice:
    """The places of this rank's points on a regular lattice of `shape` points. Lengths are in bohr."""

    origin: Floats
    steps: Floats  # rows: from a point to the next one along each axis
    shape: Integers
    indices: Integers  # [axis, point], of this rank's points
    used: Integers  # [point]: False for padding
    cell: Cell

    def points(self) -> Floats:
        """Return the Cartesian coordinates [axis, point] of this rank's points."""
        return self.origin[:, None] + self.steps.T @ self.indices

    def displacements(self, centre: Floats) -> Floats:
        """Return the vectors [axis, point] from a centre, or in a periodic cell from its nearest image."""
        box = replace(self.cell, periodic=np.full(3, bool(self.cell.dimensions)))
        return box.nearest(self.points().T - centre).T

    def gather(self, values: Floats, ranks: Ranks) -> Floats:
        """Collect every rank's values [point] into the whole box [x, y, z] on the root. Elsewhere the box is empty."""
        my_places = np.ravel_multi_index(self.indices[:, self.used], self.shape)
        pieces = ranks.gather((my_places, values[self.used]))
        box = np.zeros(self.shape if ranks.is_root else (0, 0, 0))
        for places, piece in pieces:
            box.flat[places] = piece
        return box

    def in_written_cell(self, box: Floats) -> tuple[Floats, Floats]:
        """Return the steps and the values of a whole `box`, on a grid along the vectors that the user wrote.

        The field is interpolated by its Fourier series, on points that are about as far apart as this lattice's.
        """
        matrix = self.cell.to_written
        if matrix is None:
            return self.steps, box
        vectors = self.cell.as_written(self.cell.vectors)
        counts = np.linalg.norm(vectors, axis=1) / np.linalg.norm(self.steps, axis=1).max()
        counts /= max(1, np.cbrt(counts.prod() / box.size / _MOST_RESAMPLING))
        shape = np.where(self.cell.periodic, np.ceil(counts - 1e-9), self.shape).astype(int)
        millers = np.meshgrid(*(np.rint(np.fft.fftfreq(n) * n).astype(int) for n in box.shape), indexing="ij")
        places = matrix @ np.reshape(millers, (3, -1)) % shape[:, None]
        series = np.zeros(shape, complex)
        np.add.at(series, tuple(places), np.fft.fftn(box, norm="forward").ravel())
        return vectors / shape[:, None], np.fft.ifftn(series, norm="forward").real

    def clearance(self, ranks: Ranks) -> Floats:
        """Return each point's distance [point] from the nearest point that is not in use or is beyond the box."""
        from scipy.ndimage import distance_transform_edt

        inside = np.pad(self.gather(np.ones(len(self.used)), ranks), 1)
        box = ranks.on_root(lambda: distance_transform_edt(inside, np.linalg.norm(self.steps, axis=1)))
        return box[tuple((self.indices + 1) * self.used)]
