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


class Obstacle(Enum):
    """Why the electrons' response sets no bound. The values are clauses for a message."""

    NO_VIBRATION = "nothing vibrates"
    NO_EMPTY_STATE = "the basis has no empty state"
    NO_GAP = "there is no gap above the filled states"


@dataclass(frozen=True)
class Adiabaticity:
    gap: float
    frequency: float  # of the fastest vibration
    ehrenfest_inertia: float
    car_parrinello_inertia: float
    capacity: float  # of a state

    def mu(self, error: float) -> float:
        return float(np.sqrt(_largest(error, self.ehrenfest_inertia, (self.gap / self.frequency) ** 2)))

    def electron_mass(self, error: float) -> float:
        return _largest(error, self.car_parrinello_inertia, self.capacity * self.gap / self.frequency**2)


def _largest(error: float, inertia: float, resonance: float) -> float:
    """The s that lowers a frequency by this fraction, but with the electrons at least twice as fast as it."""
    added = _MARGIN * ((1 - error) ** -2 - 1)
    return min(added / (inertia + added / resonance), resonance / 4)


def probe(
    ground_state: GroundState, displaced: GroundState, nuclei: Nuclei, mass_cutoff: float | None
) -> Generator[None, None, Adiabaticity | Obstacle]:
    """Yields after each iteration of `displaced`, a solver with empty states. Leaves `ground_state` as it was."""
    hamiltonian, occupation_rule = ground_state.hamiltonian, ground_state.occupation_rule
    ranks, cell = hamiltonian.basis.mesh.world.ranks, hamiltonian.basis.cell
    frequency, mode = ranks.on_root(lambda: fastest_mode(hamiltonian.ions.symbols, nuclei, cell))
    directions = ranks.on_root(lambda: _directions(mode, nuclei, hamiltonian.ions.charges))
    if occupation_rule.temperature or occupation_rule.chosen or ground_state.gap() < _NO_GAP:
        return Obstacle.NO_GAP
    if not directions:
        return Obstacle.NO_VIBRATION
    spaces, forces = Subspaces(ground_state.electrons.occupied()), hamiltonian.forces(ground_state.electrons)
    changes, last, gap = [], None, ground_state.gap()
    for direction in directions:
        size = _DISPLACEMENT / np.linalg.norm(direction, axis=1).max()
        positions = nuclei.positions + size * direction
        displaced.start(positions) if last is None else displaced.restart(positions, displaced.deformation(last))
        for _ in displaced.iterate():
            yield
        curvature = np.vdot(forces - hamiltonian.forces(displaced.electrons), direction) / size
        frequency, gap, last = max(frequency, np.sqrt(abs(curvature))), min(gap, displaced.gap()), positions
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
    car_parrinello = max(_fictitious(spaces, rows, mass_cutoff) for rows in changes)
    return Adiabaticity(gap, float(frequency), ehrenfest, car_parrinello, occupation_rule.capacity)


def _directions(mode: Floats, nuclei: Nuclei, charges: Floats) -> list[Floats]:
    """Of unit mass: the fastest mode, and a slanting move of the atom with the most electrons for its mass."""
    single, rigid = np.zeros(nuclei.free.shape), nuclei.rigid_motions()
    single[np.argmax(nuclei.free.any(axis=1) * charges / nuclei.masses)] = (0.48, 0.6, 0.64)
    weighted = (single * nuclei.free).ravel() * (len(charges) > 1)
    vectors = [v / np.linalg.norm(v) for v in (mode, weighted - rigid @ weighted @ rigid) if np.linalg.norm(v) > 1e-3]
    return [vector.reshape(-1, 3) / np.sqrt(nuclei.masses)[:, None] for vector in vectors]


def _change(spaces: Subspaces, displaced: Electrons) -> Rows:
    """The part of the orbitals' projection on the displaced ones that is new."""
    pairs = zip(spaces.read(), Subspaces(displaced.occupied()).read(), strict=True)
    return [spaces.without(spaces.combine(spaces.gram(old, new), new), old) for old, new in pairs]


def _fictitious(spaces: Subspaces, change: Rows, mass_cutoff: float | None) -> float:
    dot = partial(spaces.dot, occupied=False)
    if mass_cutoff is None:
        return 2 * dot(change, change)
    softeners = spaces.preconditioners(mass_cutoff)

    def soften(vector: Rows) -> list[Array]:
        return [softener(rows) for softener, rows in zip(softeners, vector, strict=True)]

    return 2 * inverse_form(soften, list, dot, change, 40)
