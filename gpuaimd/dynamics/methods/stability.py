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
_TOLERANCE = 1e-13  # of the eigensolver, for each electron
_MOST_ITERATIONS = 25  # of the eigensolver
_SETTLED = 0.02  # the relative change of A's extreme eigenvalues at which Arnoldi's method stops
_SPECTRUM_POINTS = 200  # at which K is sampled between the extremes of A
_LEAST_VECTORS = 4
MOST_VECTORS = 24
_ROUNDING = 1e-11  # of the density's norm


@dataclass(frozen=True)
class Krylov:
    """The response to one motion of unit mass, in the Krylov space that A spans from that motion."""

    matrix: Floats  # A
    source: Floats  # the preconditioned residual that the motion makes
    force_derivatives: Floats  # the change of the force along the motion, by the density
    stiffness: float  # at a fixed deformation density

    @property
    def extremes(self) -> Floats:
        """Return the lowest and the highest eigenvalue of A."""
        values = np.linalg.eigvals(self.matrix).real
        return np.array([values.min(), values.max()])

    @property
    def density_response(self) -> Floats:
        """Return the change of the ground-state density along the motion, in the Krylov basis."""
        return np.linalg.solve(self.matrix, self.source).astype(float)

    @property
    def frequency(self) -> float:
        """Return the motion's angular frequency on the Born-Oppenheimer surface, in atomic units."""
        return float(np.sqrt(abs(self.stiffness - self.force_derivatives @ self.density_response)))

    def frequency_error(self, count: int, mixing: float, omega: float) -> float:
        """Return the relative error of the frequency with `count` SCF iterations in a step: equation (50)."""
        step = np.eye(len(self.matrix)) - mixing * self.matrix
        before_last = np.linalg.matrix_power(step, count - 1)  # the forces are those of the last input
        lag = np.linalg.solve(np.eye(len(step)) - step @ before_last, self.density_response)
        return float(-self.force_derivatives @ before_last @ lag / (2 * omega**2))


@dataclass(frozen=True)
class Verdict:
    """The stability and accuracy of one choice of the iterations, the mixing, omega and the time step."""

    lowest: float  # the extreme eigenvalues of K
    highest: float
    verlet: float  # (omega dt)^2 max(K), which must stay below 4
    adiabatic: float  # omega^2 min(K) over the fastest vibration's square, which must be well above 1: (49)
    frequency_error: float  # relative: (50)
    worst_error: float  # the larger of |frequency_error| and the same error of a random motion

    @property
    def is_stable(self) -> bool:
        """Say whether the auxiliary density stays bounded: K is positive, and Verlet's limit is met."""
        return self.lowest > 0 and self.verlet < 4


@dataclass(frozen=True)
class Dielectric:
    """The measured spectrum of A, and the response to each motion that was probed."""

    lowest: float  # the extreme eigenvalues of A
    highest: float
    frequency: float  # of the fastest vibration
    motions: list[Krylov]

    def verdict(self, count: int, mixing: float, omega: float, timestep: float) -> Verdict:
        """Judge `count` SCF iterations of simple mixing in each step. `omega` and `timestep` are in atomic units."""
        values = 1 - (1 - mixing * np.linspace(self.lowest, self.highest, _SPECTRUM_POINTS)) ** count
        errors = [motion.frequency_error(count, mixing, omega) for motion in self.motions] or [0.0]
        return Verdict(
            lowest=values.min(),
            highest=values.max(),
            verlet=(omega * timestep) ** 2 * values.max(),
            adiabatic=omega**2 * values.min() / max(self.frequency**2, 1e-20),
            frequency_error=errors[-1],
            worst_error=max(map(abs, errors)),
        )


def measure_dielectric(scf: FixedScf, nuclei: Nuclei) -> Generator[None, None, Dielectric]:
    """Measure A about the ground state that `scf` holds, and spoil that state. Yield after each diagonalisation.

    A random motion finds A's extremes. The error is that of the nuclei's motion if they have one, and
    otherwise of the fastest vibration.
    """
    hamiltonian = scf.solver.hamiltonian
    ranks = hamiltonian.basis.mesh.world.ranks
    root_masses = np.sqrt(nuclei.masses)[:, None]
    frequency, mode = ranks.on_root(lambda: fastest_mode(hamiltonian.ions.symbols, nuclei, hamiltonian.basis.cell))
    can_move = nuclei.free.any()
    free = nuclei.free if can_move else ~nuclei.free
    motions = [np.random.default_rng(0).normal(size=free.shape) * free]
    present_motion = root_masses * nuclei.velocities
    if present_motion.any():
        motions.append(present_motion)
    elif mode.any():
        motions.append(mode.reshape(-1, 3))

    probe = _Probe(scf, nuclei.positions)
    spaces = []
    for motion in motions:
        space = yield from probe.krylov(motion / np.linalg.norm(motion) / root_masses)
        spaces.append(space)
    extremes = np.array([space.extremes for space in spaces])
    if hamiltonian.basis.cell.dimensions:
        sloshing = yield from probe.krylov(motions[0], with_small_q=True)
        extremes = np.vstack([extremes, sloshing.extremes])
    frequency = max(frequency, *(space.frequency for space in spaces))
    return Dielectric(float(extremes.min()), float(extremes.max()), frequency, spaces if can_move else [])


class _Probe:
    """Finite differences of the Kohn-Sham map about a ground state."""

    def __init__(self, scf: FixedScf, positions: Floats) -> None:
        self._scf = scf
        self._solver = scf.solver
        self._positions = positions
        self._deformation = scf.solver.deformation(positions)
        self._residual, self._forces = self._respond(positions, self._deformation)

    def _is_rounding(self, change: Densities) -> bool:
        density = self._solver.electrons.densities
        return change.dot(change) <= _ROUNDING**2 * density.dot(density)

    def _respond(self, positions: Floats, deformation: Densities) -> tuple[Densities, Floats]:
        """Return the preconditioned residual and the forces, for these positions and this deformation density."""
        solver = self._solver
        solver.hamiltonian.move(positions)
        density = solver.atoms.at(positions) + deformation
        solver.respond(density, _TOLERANCE * solver.electrons.number, _MOST_ITERATIONS)
        forces = self._scf.outcome(density).forces
        return self._scf.precondition(solver.electrons.densities - density), forces

    def _linear_step(self, vector: Densities) -> float:
        """Return a step along `vector` that is small in the density, and in the potential, which long waves enlarge."""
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

    def _with_small_q(self, vector: Densities) -> Densities:
        """Return the density times the vector over G^4, less what would change the number of electrons."""
        electrons = self._solver.electrons
        densities = electrons.densities
        potential = self._coulomb_potential(self._coulomb_potential(vector.spin_sum()))
        mean = float(electrons.basis.fields.integrate(potential, densities.values).sum() / electrons.number)
        return densities.like(densities.values * (potential - mean))

    def krylov(self, direction: Floats, *, with_small_q: bool = False) -> Generator[None, None, Krylov]:
        """Measure the response to a motion [atom, axis] of the nuclei.

        Neutral atoms hardly excite charge sloshing at small q, but noise does. `with_small_q` adds it to the first
        vector, and then only the matrix of the result has a meaning.
        """
        size = _DISPLACEMENT / np.linalg.norm(direction, axis=1).max()
        residual, forces = self._respond(self._positions + size * direction, self._deformation)
        stiffness = np.vdot(self._forces - forces, direction) / size
        vector = (residual - self._residual) / size
        is_carried = self._is_rounding(size * vector)
        if is_carried:  # a lone atom takes its Gaussians along, so another vector must show A
            vector = self._deformation
            if self._is_rounding(vector):  # the basis leaves the density no freedom
                return Krylov(np.eye(1), np.zeros(1), np.zeros(1), float(stiffness))
        if with_small_q:
            vector = self._with_small_q(vector)
        return (yield from self._arnoldi(vector, direction, float(stiffness), is_source=not is_carried))

    def _arnoldi(
        self, vector: Densities, direction: Floats, stiffness: float, *, is_source: bool
    ) -> Generator[None, None, Krylov]:
        """Span the Krylov space of `vector` until A's extremes settle. `is_source` if the motion made the vector."""
        vectors: list[Densities] = []
        force_derivatives: list[float] = []
        matrix = np.zeros((MOST_VECTORS + 1, MOST_VECTORS))
        length = np.sqrt(vector.dot(vector)) + 1e-100
        source = length if is_source else 0.0
        extremes = np.zeros(2)
        for n in range(1, MOST_VECTORS + 1):
            yield
            vectors.append(vector / length)
            step = self._linear_step(vectors[-1])
            residual, forces = self._respond(self._positions, self._deformation + step * vectors[-1])
            force_derivatives.append(float(np.vdot(forces - self._forces, direction) / step))
            vector = (self._residual - residual) / step
            for row, earlier in enumerate(vectors):
                matrix[row, n - 1] = earlier.dot(vector)
                vector = vector - float(matrix[row, n - 1]) * earlier
            length = np.sqrt(vector.dot(vector))
            matrix[n, n - 1] = length
            found = Krylov(matrix[:n, :n], source * np.eye(n)[0], np.array(force_derivatives), stiffness)
            has_settled = np.allclose(found.extremes, extremes, rtol=_SETTLED, atol=0)
            extremes = found.extremes
            is_noise = length < _SETTLED * abs(extremes[0])
            if (has_settled and n >= _LEAST_VECTORS) or is_noise:
                break
        return found
