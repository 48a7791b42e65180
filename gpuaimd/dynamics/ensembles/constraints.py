"""Holonomic constraints by SHAKE and RATTLE, and the mean force along the first of them.

Andersen, J. Comput. Phys. 52, 24 (1983). Sprik and Ciccotti, J. Chem. Phys. 109, 7737 (1998).
"""

from collections.abc import Sequence

import numpy as np

from gpuaimd.arrays import Array, Floats
from gpuaimd.compute.shard import Saved, State
from gpuaimd.dynamics.ensembles.coordinates import Coordinate
from gpuaimd.dynamics.integrator import Ramp
from gpuaimd.dynamics.methods.method import Method
from gpuaimd.dynamics.nuclei import Nuclei
from gpuaimd.dynamics.verlet import Verlet
from gpuaimd.errors import NumericalError

_TOLERANCE = 1e-12
_MOST_ITERATIONS = 200
_LONGEST_PLACING_MOVE = 0.1  # bohr
_NUDGE = 1e-4  # bohr


class Surface:
    """Where the coordinates have their values. Vectors here are mass-weighted, and of the free axes alone."""

    def __init__(self, nuclei: Nuclei, coordinates: Sequence[Coordinate], values: Sequence[Ramp]) -> None:
        self._free, self._coordinates, self._values = nuclei.free, coordinates, values
        self._roots = np.sqrt(np.broadcast_to(nuclei.masses[:, None], nuclei.free.shape)[nuclei.free])

    def wanted(self, time: float) -> Floats:
        return np.array([value(time) for value in self._values])

    def measure(self, positions: Floats, time: float) -> tuple[Floats, Floats]:
        """The coordinates' excess over their values, and their gradients as rows."""
        found = [coordinate(positions) for coordinate in self._coordinates]
        triples = zip(self._coordinates, found, self.wanted(time), strict=True)
        excess = [coordinate.excess(value, wanted) for coordinate, (value, _), wanted in triples]
        return np.array(excess), np.array([gradient[self._free] for _, gradient in found]) / self._roots

    def cartesian(self, vector: Array) -> Floats:
        displacements = np.zeros(self._free.shape)
        displacements[self._free] = vector / self._roots
        return displacements

    def placed(self, positions: Floats) -> Floats | None:
        """The nearest point at the start. None if there is none, or the constraints are not independent there."""
        for _ in range(_MOST_ITERATIONS):
            excess, normals = self.measure(positions, 0.0)
            sizes = np.linalg.norm(normals * self._roots, axis=1)
            if not np.all((sizes > 1e-6) & (sizes < 1e6)):
                return None
            if np.abs(excess).max() < _TOLERANCE:
                rank = np.linalg.matrix_rank(normals * self._roots / sizes[:, None], 1e-4)
                return positions if rank == len(excess) else None
            move = self.cartesian(np.linalg.lstsq(normals, -excess)[0])
            positions = positions + move * _LONGEST_PLACING_MOVE / max(np.abs(move).max(), _LONGEST_PLACING_MOVE)
        return None

    def metric(self, positions: Floats) -> tuple[float, float]:
        """The weight |Z|^(-1/2) of a sample, and the derivative of ln |Z|^(1/2) by the first coordinate."""

        def logarithm(at: Floats) -> float:
            normals = self.measure(at, 0.0)[1]
            return float(np.linalg.slogdet(normals @ normals.T)[1]) / 2

        normals = self.measure(positions, 0.0)[1]
        along = self.cartesian(np.linalg.solve(normals @ normals.T, normals)[0])
        step = _NUDGE / np.abs(along).max()
        slope = (logarithm(positions + step * along) - logarithm(positions - step * along)) / (2 * step)
        return float(np.exp(-logarithm(positions))), float(slope)


class Rattle(Verlet):
    """Each kick and each drift ends on the surface."""

    def __init__(self, nuclei: Nuclei, method: Method, surface: Surface, timestep: float, *, is_start: bool) -> None:
        super().__init__(nuclei, method)
        self._surface, self._timestep, self._normals = surface, timestep, surface.measure(nuclei.positions, 0.0)[1]
        self._time = self._work = 0.0
        self._impulses, self._rates = np.zeros((2, len(self._normals)))
        if is_start:
            self._follow_surface()
            self._work, self._impulses = 0.0, 0 * self._impulses

    @property
    def extended_energy(self) -> float:
        return -self._work

    def _weighted(self) -> Floats:
        return (self._roots * self._nuclei.velocities)[self._nuclei.free]

    def _push(self, impulses: Array, rates: Floats) -> None:
        """The coordinates are to go from their last rates of change to these."""
        self._work += float(impulses @ (self._rates + rates)) / 2
        self._impulses += impulses
        self.add_motion(impulses @ self._normals)

    def _present_rates(self) -> Floats:
        half, wanted = self._timestep / 2, self._surface.wanted
        return (wanted(self._time + half) - wanted(self._time - half)) / self._timestep

    def _follow_surface(self) -> None:
        rates = self._present_rates()
        impulses = np.linalg.solve(self._normals @ self._normals.T, rates - self._normals @ self._weighted())
        self._push(impulses, rates)

    def open(self, time: float, duration: float) -> None:
        self._impulses, self._rates = 0 * self._impulses, self._present_rates()
        super().open(time, duration)

    def drift(self, time: float, duration: float) -> None:
        """Newton's method, for the impulses along the normals at the drift's start."""
        nuclei, surface = self._nuclei, self._surface
        rates = (surface.wanted(time) - surface.wanted(time - duration)) / duration
        for _ in range(_MOST_ITERATIONS):
            excess, normals = surface.measure(nuclei.positions + duration * nuclei.velocities, time)
            if not _TOLERANCE < (error := np.abs(excess).max()) < 1:
                break
            impulses = np.linalg.lstsq(normals @ self._normals.T, -excess / duration)[0]
            self._push(impulses, rates)
        if not error <= _TOLERANCE:
            raise NumericalError(
                "The constraints cannot be met. Shorten dynamics.timestep, and see that no angle nears 180 degrees and "
                "no coordination number its limit."
            )
        nuclei.drift(duration)
        self._time, self._normals, self._rates = time, normals, rates

    def close(self, time: float, duration: float) -> None:
        super().open(time, duration)
        self._follow_surface()

    def allowed(self, motion: Floats) -> Floats:
        return motion - np.linalg.solve(self._normals @ self._normals.T, self._normals @ motion) @ self._normals

    def observe(self) -> dict[str, float]:
        weight, slope = self._surface.metric(self._nuclei.positions)
        return {
            "constraint_au": float(self._surface.wanted(self._time)[0]),
            "constraint_force_au": float(self._impulses[0]) / self._timestep,
            "metric_weight": weight,
            "metric_slope": slope,
            "constraint_work_ha": self._work,
        }

    def state(self) -> State:
        return {"time": self._time, "work": self._work, "impulses": self._impulses}

    def restore(self, saved: Saved) -> None:
        self._time, self._work = float(saved.value("time")), float(saved.value("work"))
        self._impulses = saved.value("impulses")
