"""Whether time-reversible dynamics will be stable and accurate: section 4 of Lin, Lu and Shao (2014).

n iterations of simple mixing give K = 1 - (1 - mixing A)^n, where A is the dielectric operator times the
preconditioner. Arnoldi's method, on finite differences of the Kohn-Sham map, needs only A's action, and one
small matrix then serves every n and every mixing.
"""

from collections.abc import Generator
from dataclasses import dataclass

import numpy as np

from gpuaimd.arrays import Array, Floats
from gpuaimd.basis.densities import Densities
from gpuaimd.dynamics.nuclei import Nuclei
from gpuaimd.dynamics.springs import fastest_mode
from gpuaimd.electrons.scf.fixed_scf import FixedScf

_DISPLACEMENT = 5e-3  # bohr
_PERTURBATION = 3e-3  # of the density
_TOLERANCE, _MOST_ITERATIONS = 1e-13, 25  # of the eigensolver; the first is for each electron
_LEAST_VECTORS, _MOST_VECTORS = 4, 24
_ROUNDING = 1e-11  # of the density's norm


@dataclass(frozen=True)
class Krylov:
    """The response to one motion of unit mass, in the space that A spans from it."""

    matrix: Floats  # A
    source: Floats  # the preconditioned residual that the motion makes
    pulls: Floats  # the change of the force along the motion, by the density
    stiffness: float  # at a fixed deformation density

    @property
    def extremes(self) -> Floats:
        values = np.linalg.eigvals(self.matrix).real
        return np.array([values.min(), values.max()])

    @property
    def follower(self) -> Floats:
        """The ground state's change."""
        return np.linalg.solve(self.matrix, self.source).astype(float)

    @property
    def frequency(self) -> float:
        return float(np.sqrt(abs(self.stiffness - self.pulls @ self.follower)))

    def frequency_error(self, count: int, mixing: float, omega: float) -> float:
        step = np.eye(len(self.matrix)) - mixing * self.matrix
        before_last = np.linalg.matrix_power(step, count - 1)  # the forces are those of the last input
        lag = np.linalg.solve(np.eye(len(step)) - step @ before_last, self.follower)
        return float(-self.pulls @ before_last @ lag / (2 * omega**2))


@dataclass(frozen=True)
class Verdict:
    lowest: float  # eigenvalues of K
    highest: float
    verlet: float  # (omega dt)^2 max(K), which must stay below 4
    adiabatic: float  # omega^2 min(K) over the fastest vibration's square, which must be well above 1: (49)
    frequency_error: float  # (50)
    worst_error: float  # the larger of that one's size and a random motion's

    @property
    def is_stable(self) -> bool:
        return self.lowest > 0 and self.verlet < 4


@dataclass(frozen=True)
class Dielectric:
    lowest: float  # eigenvalues of A
    highest: float
    frequency: float  # of the fastest vibration
    motions: list[Krylov]

    def verdict(self, count: int, mixing: float, omega: float, timestep: float) -> Verdict:
        values = 1 - (1 - mixing * np.linspace(self.lowest, self.highest, 200)) ** count
        errors = [motion.frequency_error(count, mixing, omega) for motion in self.motions] or [0.0]
        adiabatic = omega**2 * values.min() / max(self.frequency**2, 1e-20)
        return Verdict(
            values.min(),
            values.max(),
            (omega * timestep) ** 2 * values.max(),
            adiabatic,
            errors[-1],
            max(map(abs, errors)),
        )


def measure_dielectric(scf: FixedScf, nuclei: Nuclei) -> Generator[None, None, Dielectric]:
    """`scf` has a ground state that it may spoil. Yields after each diagonalisation.

    A random motion finds A's extremes. The error is that of the nuclei's motion if they have one, and
    otherwise of the fastest vibration.
    """
    hamiltonian = scf.solver.hamiltonian
    ranks, roots = hamiltonian.basis.mesh.world.ranks, np.sqrt(nuclei.masses)[:, None]
    frequency, mode = ranks.on_root(lambda: fastest_mode(hamiltonian.ions.symbols, nuclei, hamiltonian.basis.cell))
    free = nuclei.free if nuclei.free.any() else ~nuclei.free
    motions = [np.random.default_rng(0).normal(size=free.shape) * free]
    motions += [v.reshape(-1, 3) for v in (roots * nuclei.velocities, mode) if v.any()][:1]
    probe, spaces = _Probe(scf, nuclei.positions), []
    for motion in motions:
        spaces.append((yield from probe.krylov(motion / np.linalg.norm(motion) / roots)))
    extremes = np.array([space.extremes for space in spaces])
    if hamiltonian.basis.cell.dimensions:
        extremes = np.vstack([extremes, (yield from probe.krylov(motions[0], long_waves=True)).extremes])
    frequency = max(frequency, *(space.frequency for space in spaces))
    return Dielectric(float(extremes.min()), float(extremes.max()), frequency, spaces * bool(nuclei.free.any()))


class _Probe:
    def __init__(self, scf: FixedScf, positions: Floats) -> None:
        self._scf, self._solver, self._positions = scf, scf.solver, positions
        self._deformation = scf.solver.deformation(positions)
        self._residual, self._forces = self._respond(positions, self._deformation)

    def _is_rounding(self, change: Densities) -> bool:
        density = self._solver.electrons.densities
        return change.dot(change) <= _ROUNDING**2 * density.dot(density)

    def _respond(self, positions: Floats, deformation: Densities) -> tuple[Densities, Floats]:
        solver = self._solver
        solver.hamiltonian.move(positions)
        density = solver.atoms.at(positions) + deformation
        solver.respond(density, _TOLERANCE * solver.electrons.number, _MOST_ITERATIONS)
        forces = self._scf.outcome(density).forces
        return self._scf.precondition(solver.electrons.densities - density), forces

    def _linear_step(self, vector: Densities) -> float:
        """Small in the density, and in the potential, which a long wave makes large."""
        electrons = self._solver.electrons
        densities = electrons.densities
        potential = self._coulomb_potential(vector.spin_sum())
        squared = float(electrons.basis.fields.integrate(potential**2, densities.values).sum())
        in_potential = np.sqrt(abs(squared) / electrons.number)
        return _PERTURBATION / (1 / np.sqrt(densities.dot(densities)) + 10 * in_potential)

    def _coulomb_potential(self, density: Array) -> Array:
        basis = self._solver.electrons.basis
        potential = basis.backend.zeros(density.shape)
        basis.densities.coulomb_potential(density, potential)
        return potential

    def _with_long_waves(self, vector: Densities) -> Densities:
        """The density times the vector over G^4, less what would change the number of electrons."""
        electrons = self._solver.electrons
        densities = electrons.densities
        potential = self._coulomb_potential(self._coulomb_potential(vector.spin_sum()))
        mean = float(electrons.basis.fields.integrate(potential, densities.values).sum() / electrons.number)
        return densities.like(densities.values * (potential - mean))

    def krylov(self, direction: Floats, *, long_waves: bool = False) -> Generator[None, None, Krylov]:
        """Neutral atoms hardly make long waves, but noise does. With `long_waves` only the matrix has a meaning."""
        size = _DISPLACEMENT / np.linalg.norm(direction, axis=1).max()
        residual, forces = self._respond(self._positions + size * direction, self._deformation)
        stiffness, vector = np.vdot(self._forces - forces, direction) / size, (residual - self._residual) / size
        is_carried = self._is_rounding(size * vector)
        if is_carried:  # a lone atom takes its Gaussians along, so another vector must show A
            vector = self._deformation
            if self._is_rounding(vector):  # the basis leaves the density no freedom
                return Krylov(np.eye(1), np.zeros(1), np.zeros(1), float(stiffness))
        if long_waves:
            vector = self._with_long_waves(vector)
        vectors, pulls, matrix = list[Densities](), list[float](), np.zeros((_MOST_VECTORS + 1, _MOST_VECTORS))
        length = np.sqrt(vector.dot(vector)) + 1e-100
        source = 0.0 if is_carried else length
        extremes = np.zeros(2)
        for n in range(1, _MOST_VECTORS + 1):
            yield
            vectors.append(vector / length)
            step = self._linear_step(vectors[-1])
            residual, forces = self._respond(self._positions, self._deformation + step * vectors[-1])
            pulls.append(float(np.vdot(forces - self._forces, direction) / step))
            vector = (self._residual - residual) / step
            for row, earlier in enumerate(vectors):
                matrix[row, n - 1] = earlier.dot(vector)
                vector = vector - float(matrix[row, n - 1]) * earlier
            matrix[n, n - 1] = length = np.sqrt(vector.dot(vector))
            found = Krylov(matrix[:n, :n], source * np.eye(n)[0], np.array(pulls), float(stiffness))
            has_settled, extremes = np.allclose(found.extremes, extremes, rtol=0.02, atol=0), found.extremes
            if (has_settled and n >= _LEAST_VECTORS) or length < 0.02 * abs(extremes[0]):  # what is left is noise
                break
        return found
