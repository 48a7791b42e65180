"""How heavy the electrons may be made, from their response to two small displacements of the nuclei.

Electrons that follow a vibration add s * inertia / (1 - s / resonance) to its mass, in proportion. For fast
Ehrenfest dynamics s is mu^2, and for Car-Parrinello dynamics it is the orbitals' mass.
"""

from collections.abc import Generator
from dataclasses import dataclass
from enum import Enum
from functools import partial

import numpy as np

from gpuaimd.arrays import Array, Floats
from gpuaimd.dynamics.nuclei import Nuclei
from gpuaimd.dynamics.springs import fastest_mode
from gpuaimd.electrons.response import drag, inverse_form
from gpuaimd.electrons.scf.ground_state import GroundState
from gpuaimd.electrons.subspace import Rows, Subspaces
from gpuaimd.hamiltonian.electrons import Electrons

_DISPLACEMENT = 0.02  # bohr, of the atom that moves most
_MARGIN = 0.85  # for other modes and geometries than those probed
_NO_GAP = 1e-3  # Ha
_SLANT = (0.48, 0.6, 0.64)  # a unit vector that lies along no usual axis of symmetry
_LEAST_NORM = 1e-3  # of a direction that is worth probing
_MOST_ITERATIONS = 40  # of conjugate gradients


class Obstacle(Enum):
    """Why the electrons' response sets no bound. The values are clauses for a message."""

    NO_VIBRATION = "nothing vibrates"
    NO_EMPTY_STATE = "the basis has no empty state"
    NO_GAP = "there is no gap above the filled states"


@dataclass(frozen=True)
class Adiabaticity:
    """The electrons' response to the vibrations, in atomic units, and the bounds that follow from it."""

    gap: float
    frequency: float  # angular, of the fastest vibration
    ehrenfest_inertia: float
    car_parrinello_inertia: float
    capacity: float  # the most electrons that a state holds

    def mu(self, error: float) -> float:
        """Return the largest mu of Ehrenfest dynamics that lowers a frequency by at most the fraction `error`."""
        return float(np.sqrt(_largest(error, self.ehrenfest_inertia, (self.gap / self.frequency) ** 2)))

    def electron_mass(self, error: float) -> float:
        """Return the largest Car-Parrinello mass that lowers a frequency by at most the fraction `error`."""
        return _largest(error, self.car_parrinello_inertia, self.capacity * self.gap / self.frequency**2)


def _largest(error: float, inertia: float, resonance: float) -> float:
    """Return the s that lowers a frequency by the fraction `error`, but keeps the electrons at least twice as fast."""
    added = _MARGIN * ((1 - error) ** -2 - 1)
    return min(added / (inertia + added / resonance), resonance / 4)


def probe(
    ground_state: GroundState, displaced: GroundState, nuclei: Nuclei, mass_cutoff: float | None
) -> Generator[None, None, Adiabaticity | Obstacle]:
    """Measure the electrons' response to small displacements, or return the obstacle to doing so.

    `displaced` is a solver with empty states, and the generator yields after each of its iterations. `ground_state` is
    left as it was. `mass_cutoff` is that of Car-Parrinello's preconditioned mass, in Ha.
    """
    hamiltonian = ground_state.hamiltonian
    occupation_rule = ground_state.occupation_rule
    ranks = hamiltonian.basis.mesh.world.ranks
    cell = hamiltonian.basis.cell
    frequency, mode = ranks.on_root(lambda: fastest_mode(hamiltonian.ions.symbols, nuclei, cell))
    directions = ranks.on_root(lambda: _directions(mode, nuclei, hamiltonian.ions.charges))
    if occupation_rule.temperature or occupation_rule.chosen or ground_state.gap() < _NO_GAP:
        return Obstacle.NO_GAP
    if not directions:
        return Obstacle.NO_VIBRATION
    backend = hamiltonian.basis.backend
    backend.release_scratch()  # the eigensolver's, which the first guess does not use
    spaces = Subspaces(ground_state.electrons.occupied())
    forces = hamiltonian.forces(ground_state.electrons)
    changes = []
    last = None
    gap = ground_state.gap()
    for direction in directions:
        size = _DISPLACEMENT / np.linalg.norm(direction, axis=1).max()
        positions = nuclei.positions + size * direction
        if last is None:
            displaced.start(positions)
        else:
            displaced.restart(positions, displaced.deformation(last))
        for _ in displaced.iterate():
            yield
        backend.release_scratch()
        curvature = np.vdot(forces - hamiltonian.forces(displaced.electrons), direction) / size
        frequency = max(frequency, np.sqrt(abs(curvature)))
        gap = min(gap, displaced.gap())
        last = positions
        if gap >= _NO_GAP:
            changes.append([rows / size for rows in _change(spaces, displaced.electrons)])
    hamiltonian.move(nuclei.positions)
    ground_state.use_own_density()
    if gap < _NO_GAP:
        return Obstacle.NO_GAP
    if np.isinf(gap):
        return Obstacle.NO_EMPTY_STATE
    for direction, change in zip(directions, changes, strict=True):
        for rows, old in zip(change, spaces.read(), strict=True):
            rows += spaces.without(hamiltonian.carried(old, direction), old)
    ehrenfest = max(drag(hamiltonian, spaces, rows) for rows in changes)
    car_parrinello = max(_fictitious_inertia(spaces, rows, mass_cutoff) for rows in changes)
    return Adiabaticity(gap, float(frequency), ehrenfest, car_parrinello, occupation_rule.capacity)


def _directions(mode: Floats, nuclei: Nuclei, charges: Floats) -> list[Floats]:
    """Return the motions [atom, axis] to probe, each of unit mass.

    They are the fastest mode, and a slanting move of the atom that has the most electrons for its mass.
    """
    single = np.zeros(nuclei.free.shape)
    if len(charges) > 1:
        single[np.argmax(nuclei.free.any(axis=1) * charges / nuclei.masses)] = _SLANT
    weighted = (single * nuclei.free).ravel()
    rigid = nuclei.rigid_motions()
    directions = []
    for vector in (mode, weighted - rigid @ weighted @ rigid):
        norm = np.linalg.norm(vector)
        if norm > _LEAST_NORM:
            directions.append((vector / norm).reshape(-1, 3) / np.sqrt(nuclei.masses)[:, None])
    return directions


def _change(spaces: Subspaces, displaced: Electrons) -> Rows:
    """Project the orbitals on the displaced ones, and return the part that lies outside their own span."""
    pairs = zip(spaces.read(), Subspaces(displaced.occupied()).read(), strict=True)
    return [spaces.without(spaces.combine(spaces.gram(old, new), new), old) for old, new in pairs]


def _fictitious_inertia(spaces: Subspaces, change: Rows, mass_cutoff: float | None) -> float:
    """Return the mass that Car-Parrinello orbitals of unit mass add to a motion that changes them at this rate."""
    dot = partial(spaces.dot, occupied=False)
    if mass_cutoff is None:
        return 2 * dot(change, change)
    inverse_masses = spaces.preconditioners(mass_cutoff)

    def precondition(vector: Rows) -> list[Array]:
        return [inverse_mass(rows) for inverse_mass, rows in zip(inverse_masses, vector, strict=True)]

    return 2 * inverse_form(precondition, list, dot, change, _MOST_ITERATIONS)
