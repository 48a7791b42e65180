"""Holonomic constraints by SHAKE and RATTLE, and the mean force along the first of them.

Andersen, J. Comput. Phys. 52, 24 (1983). Sprik and Ciccotti, J. Chem. Phys. 109, 7737 (1998).
"""

from collections.abc import Sequence

import numpy as np

from gpuaimd.arrays import Floats, HostArray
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
_NUDGE = 1e-4  # bohr, for a finite difference
_LEAST_GRADIENT = 1e-6  # beyond these two a coordinate is singular
_MOST_GRADIENT = 1e6
_RANK_TOLERANCE = 1e-4  # for the gradients, scaled to unit length, to count as independent


class Surface:
    """The constraint surface: the positions at which each of the `coordinates` has its value.

    A value may change with time. Vectors here are mass-weighted, and hold the free coordinates alone.
    """

    def __init__(self, nuclei: Nuclei, coordinates: Sequence[Coordinate], values: Sequence[Ramp]) -> None:
        self._free = nuclei.free
        self._coordinates = coordinates
        self._values = values
        self._root_masses = np.sqrt(np.broadcast_to(nuclei.masses[:, None], nuclei.free.shape)[nuclei.free])

    def wanted(self, time: float) -> Floats:
        """Return the value that each coordinate must have at a time."""
        return np.array([value(time) for value in self._values])

    def measure(self, positions: Floats, time: float) -> tuple[Floats, Floats]:
        """Return each coordinate's excess over its value, and the normals: the gradients [constraint, coordinate]."""
        excesses = []
        gradients = []
        for coordinate, wanted in zip(self._coordinates, self.wanted(time), strict=True):
            value, gradient = coordinate(positions)
            excesses.append(coordinate.excess(value, wanted))
            gradients.append(gradient[self._free])
        return np.array(excesses), np.array(gradients) / self._root_masses

    def cartesian(self, vector: HostArray) -> Floats:
        """Convert a mass-weighted vector to displacements [atom, axis]."""
        displacements = np.zeros(self._free.shape)
        displacements[self._free] = vector / self._root_masses
        return displacements

    def placed(self, positions: Floats) -> Floats | None:
        """Return the nearest positions that meet the constraints at time zero.

        Return None if there are none, or if the constraints are not independent there.
        """
        for _ in range(_MOST_ITERATIONS):
            excess, normals = self.measure(positions, 0.0)
            sizes = np.linalg.norm(normals * self._root_masses, axis=1)
            if not np.all((sizes > _LEAST_GRADIENT) & (sizes < _MOST_GRADIENT)):
                return None
            if np.abs(excess).max() < _TOLERANCE:
                rank = np.linalg.matrix_rank(normals * self._root_masses / sizes[:, None], _RANK_TOLERANCE)
                return positions if rank == len(excess) else None
            move = self.cartesian(np.linalg.lstsq(normals, -excess)[0])
            positions = positions + move * _LONGEST_PLACING_MOVE / max(np.abs(move).max(), _LONGEST_PLACING_MOVE)
        return None

    def metric(self, positions: Floats) -> tuple[float, float]:
        """Return the blue-moon weight |Z|^(-1/2), and the derivative of ln |Z|^(1/2) by the first coordinate.

        Z is the matrix of the normals' products with each other.
        """

        def logarithm(at: Floats) -> float:
            normals = self.measure(at, 0.0)[1]
            return float(np.linalg.slogdet(normals @ normals.T)[1]) / 2

        normals = self.measure(positions, 0.0)[1]
        along = self.cartesian(np.linalg.solve(normals @ normals.T, normals)[0])
        step = _NUDGE / np.abs(along).max()
        derivative = (logarithm(positions + step * along) - logarithm(positions - step * along)) / (2 * step)
        return float(np.exp(-logarithm(positions))), float(derivative)


class Rattle(Verlet):
    """Velocity Verlet whose kicks and drifts each end on the constraint surface.

    It sums the work that moving constraints do. With `is_start` it first makes the velocities follow the surface.
    """

    def __init__(self, nuclei: Nuclei, method: Method, surface: Surface, timestep: float, *, is_start: bool) -> None:
        super().__init__(nuclei, method)
        self._surface = surface
        self._timestep = timestep
        self._normals = surface.measure(nuclei.positions, 0.0)[1]
        self._time = 0.0
        self._work = 0.0
        self._impulses = np.zeros(len(self._normals))  # of the constraint forces, over the present step
        self._rates = np.zeros(len(self._normals))  # at which the coordinates change
        if is_start:
            self._follow_surface()
            self._work = 0.0
            self._impulses = 0 * self._impulses

    @property
    def extended_energy(self) -> float:
        return -self._work

    def _weighted_velocities(self) -> Floats:
        return (self._root_masses * self._nuclei.velocities)[self._nuclei.free]

    def _push(self, impulses: HostArray, rates: Floats) -> None:
        """Apply impulses along the normals, which take the coordinates from their last rates of change to `rates`."""
        self._work += float(impulses @ (self._rates + rates)) / 2
        self._impulses += impulses
        self.add_motion(impulses @ self._normals)

    def _present_rates(self) -> Floats:
        half = self._timestep / 2
        wanted = self._surface.wanted
        return (wanted(self._time + half) - wanted(self._time - half)) / self._timestep

    def _follow_surface(self) -> None:
        """Correct the velocities so that each coordinate changes at the rate that its ramp asks for."""
        rates = self._present_rates()
        impulses = np.linalg.solve(self._normals @ self._normals.T, rates - self._normals @ self._weighted_velocities())
        self._push(impulses, rates)

    def open(self, time: float, duration: float) -> None:
        self._impulses = 0 * self._impulses
        self._rates = self._present_rates()
        super().open(time, duration)

    def drift(self, time: float, duration: float) -> None:
        """Drift on to the surface. Newton's method finds the impulses, along the normals at the drift's start."""
        nuclei = self._nuclei
        surface = self._surface
        rates = (surface.wanted(time) - surface.wanted(time - duration)) / duration
        for _ in range(_MOST_ITERATIONS):
            excess, normals = surface.measure(nuclei.positions + duration * nuclei.velocities, time)
            error = np.abs(excess).max()
            if not _TOLERANCE < error < 1:  # converged, or diverging
                break
            impulses = np.linalg.lstsq(normals @ self._normals.T, -excess / duration)[0]
            self._push(impulses, rates)
        if not error <= _TOLERANCE:
            raise NumericalError(
                "The constraints cannot be met. Shorten dynamics.timestep, and see that no angle nears 180 degrees and "
                "no coordination number its limit."
            )
        nuclei.drift(duration)
        self._time = time
        self._normals = normals
        self._rates = rates

    def close(self, time: float, duration: float) -> None:
        super().open(time, duration)
        self._follow_surface()

    def allowed(self, motion: Floats) -> Floats:
        return motion - np.linalg.solve(self._normals @ self._normals.T, self._normals @ motion) @ self._normals

    def observe(self) -> dict[str, float]:
        weight, derivative = self._surface.metric(self._nuclei.positions)
        return {
            "constraint_au": float(self._surface.wanted(self._time)[0]),
            "constraint_force_au": float(self._impulses[0]) / self._timestep,
            "metric_weight": weight,
            "metric_slope": derivative,
            "constraint_work_ha": self._work,
        }

    def state(self) -> State:
        return {"time": self._time, "work": self._work, "impulses": self._impulses}

    def restore(self, saved: Saved) -> None:
        self._time = float(saved.value("time"))
        self._work = float(saved.value("work"))
        self._impulses = saved.value("impulses")
