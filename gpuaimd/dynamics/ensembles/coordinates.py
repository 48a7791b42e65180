"""Internal coordinates, each with its gradient. In a periodic cell they go by the nearest images."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.special import expit

from gpuaimd.arrays import Floats
from gpuaimd.basis.cell import Cell


@dataclass(frozen=True)
class Coordinate(ABC):
    """A function of the vectors that go from the atoms `starts` to the atoms `ends`."""

    cell: Cell
    starts: list[int]
    ends: list[int]
    period: ClassVar[float | None] = None

    def __call__(self, positions: Floats) -> tuple[float, Floats]:
        """Return the value at these positions, and its gradient [atom, axis]."""
        value, derivatives = self._evaluate(self.cell.nearest(positions[self.ends] - positions[self.starts]))
        gradient = np.zeros(positions.shape)
        np.add.at(gradient, self.ends, derivatives)
        np.subtract.at(gradient, self.starts, derivatives)
        return float(value), gradient

    @abstractmethod
    def _evaluate(self, vectors: Floats) -> tuple[float, Floats]:
        """Return the value, and its derivatives by the vectors [vector, axis]."""

    def excess(self, value: float, wanted: float) -> float:
        """Return `value` less `wanted`. For a periodic coordinate the difference goes the short way round."""
        gap = value - wanted
        return gap - self.period * round(gap / self.period) if self.period else gap


class Distance(Coordinate):
    """The length of one vector, in bohr."""

    def _evaluate(self, vectors: Floats) -> tuple[float, Floats]:
        length = float(np.linalg.norm(vectors))
        return length, vectors / length


class Angle(Coordinate):
    """The bond angle between two successive vectors, in radians."""

    def _evaluate(self, vectors: Floats) -> tuple[float, Floats]:
        lengths = np.linalg.norm(vectors, axis=1)[:, None]
        units = vectors / lengths
        cosine = float(np.clip(-units[0] @ units[1], -1, 1))
        sine = max(np.sqrt(1 - cosine**2), 1e-100)
        return np.arccos(cosine), (units[::-1] + cosine * units) / lengths / sine


class Torsion(Coordinate):
    """The dihedral angle of three successive vectors, in radians and with IUPAC's sign.

    The gradient is that of Blondel and Karplus, J. Comput. Chem. 17, 1132 (1996).
    """

    period = 2 * np.pi

    def _evaluate(self, vectors: Floats) -> tuple[float, Floats]:
        first, axis, last = vectors
        normals = np.cross(vectors[:2], vectors[1:])
        length = np.linalg.norm(axis)
        near, far = length * normals / np.maximum((normals**2).sum(axis=1), 1e-100)[:, None]
        middle = -(first @ axis * near + last @ axis * far) / length**2
        return np.arctan2(length * first @ normals[1], normals[0] @ normals[1]), np.array([near, middle, far])


@dataclass(frozen=True)
class Coordination(Coordinate):
    """A coordination number: the sum over the vectors' lengths r of 1 / (1 + exp((r - radius) / width)).

    Sprik, Faraday Discuss. 110, 437 (1998).
    """

    radius: float
    width: float

    def _evaluate(self, vectors: Floats) -> tuple[float, Floats]:
        lengths = np.linalg.norm(vectors, axis=1)
        counts = expit((self.radius - lengths) / self.width)
        return counts.sum(), vectors * (counts * (counts - 1) / self.width / lengths)[:, None]
