"""Molecules and slabs that a cell's wall has cut, made whole along the axes that are run as open."""

import logging

import numpy as np
from ase.data import atomic_numbers, covalent_radii
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from gpuaimd.arrays import Floats, Integers
from gpuaimd.settings.structures.geometry import NOBLE_GASES, THINNEST_CELL, find_overlap
from gpuaimd.settings.structures.lattices import is_flat, open_parts, reduction, with_images

log = logging.getLogger(__name__)

_BOND = 1.25  # times the sum of the covalent radii
_SHORTEST_BOND = 0.5  # angstrom
_CONTACT = 3.6  # angstrom: layers and molecules this near each other touch
_MOST_BONDS = {"H": 1, "C": 4, "N": 4, "O": 2, "F": 1, "Cl": 1, "Br": 1}  # to each other, in usual molecules
_ROUNDING = 1e-4  # of a fractional coordinate


def whole_positions(
    numbers: Integers,
    positions: Floats,
    cell: Floats,
    periodic: Integers,
    was_periodic: Integers,
    origin: str,
    angstrom: float = 1.0,
) -> Floats:
    """Move the positions [atom, axis] by cell vectors so that no wall across an open axis cuts a molecule or a slab.

    `periodic` has the run's three booleans, and `was_periodic` those of the file or the run that the atoms come from.
    `angstrom` is that length in the unit of `positions` and `cell`, and `origin` names the structure in messages.

    Atoms move only along vectors that were periodic. Any other vector spans a mere box, whose walls part nothing, so
    a bond through such a wall gets a warning. The first atom stays in place.
    """
    vectors = cell / angstrom
    is_open = ~periodic & (np.linalg.norm(vectors, axis=1) > THINNEST_CELL)
    walls = is_open & was_periodic
    shifts = _joining_shifts(numbers, positions / angstrom, vectors, periodic, walls, origin, is_lattice=True)
    if shifts.any():
        log.warning(
            "%s: the cell's wall cuts bonds along an axis that is not periodic. To make the structure whole, %d "
            "atom(s) are moved by cell vectors.",
            origin,
            shifts.any(axis=1).sum(),
        )
        positions = positions + shifts @ cell[walls]
    box = is_open & ~was_periodic
    if _joining_shifts(numbers, positions / angstrom, vectors, periodic, box, origin, is_lattice=False).any():
        log.warning(
            "%s: some atoms would be bonded through the wall of a box that is not periodic. They are run where they "
            "stand. If the wall has cut a molecule or a slab, move its parts together by a vector of the box.",
            origin,
        )
    return positions


def _joining_shifts(
    numbers: Integers,
    points: Floats,
    vectors: Floats,
    periodic: Integers,
    walls: Integers,
    origin: str,
    *,
    is_lattice: bool,
) -> Integers:
    """Return the multiples [atom, wall] of the vectors in `walls` that join what these walls cut. Lengths are in A.

    `is_lattice` says that the vectors were periodic. The shifts are zero if no bond crosses a wall, or if the bonds
    that cross are accidents: they close a molecule on itself, make atoms overlap, or give an atom too many bonds.
    """
    unmoved = np.zeros((len(numbers), walls.sum()), int)
    axes = periodic | walls
    if not walls.any() or is_flat(vectors[axes], THINNEST_CELL):
        return unmoved
    edges = open_parts(vectors[axes], periodic[axes])
    fractions = points @ np.linalg.pinv(edges)
    is_inside = _is_wrapped(fractions)
    # Along an axis that never was periodic, only wrapping cuts a molecule, and wrapping leaves no atom outside.
    if not (is_lattice or is_inside.all()) or _is_crowded(numbers, points, vectors[axes]):
        return unmoved
    first, second, crossings = _bonds(numbers, points, vectors[axes])
    molecules = _components(len(numbers), first, second)
    shifts, is_endless = _unwrapped(molecules, first, second, crossings[:, walls[axes]])
    shifts[is_endless] = 0
    if not (is_lattice and is_inside.all()):
        is_doubtful = np.isin(molecules, molecules[_has_too_many_bonds(numbers, first, second)])
        if shifts[is_doubtful].any() and is_lattice:
            log.warning(
                "%s: some atoms would be bonded through the cell's wall, with more bonds than is usual. They are left "
                "where they are. If the wall has cut a molecule, make it whole in the file.",
                origin,
            )
        shifts[is_doubtful] = 0
    if is_endless.any():
        return shifts
    if not shifts.any():
        _warn_of_parted_layers(fractions[:, is_inside], edges, is_inside, origin)
        return unmoved
    shifts += _gathering(molecules, points + shifts @ edges, edges)
    shifts -= shifts[0].copy()
    return shifts


def _is_wrapped(fractions: Floats) -> Integers:
    """Tell for each axis whether all atoms lie in the cell that starts at the origin, or in the one around it."""
    from_corner = np.abs(fractions - 0.5).max(axis=0)
    around_origin = np.abs(fractions).max(axis=0)
    return np.minimum(from_corner, around_origin) < 0.5 + _ROUNDING


def _is_crowded(numbers: Integers, positions: Floats, lattice: Floats) -> bool:
    """Tell whether atoms would overlap in this lattice. Where none do, each has few enough bonds to list."""
    if is_flat(lattice, covalent_radii[numbers].max()) or find_overlap(positions, lattice, _SHORTEST_BOND):
        return True
    return any(find_overlap(positions[numbers == z], lattice, covalent_radii[z]) for z in np.unique(numbers))


def _bonds(numbers: Integers, positions: Floats, lattice: Floats) -> tuple[Integers, Integers, Integers]:
    """Return bonded atoms i and j, in both orders, and the multiples of the lattice's rows that bring j beside i."""
    radii = _BOND * covalent_radii
    elements = np.setdiff1d(numbers, NOBLE_GASES)
    points, owners, shifts = with_images(positions, lattice, 2 * radii[elements].max(initial=0))
    members = {element: np.flatnonzero(numbers[owners] == element) for element in elements}
    trees = {element: KDTree(points[own]) for element, own in members.items()}
    found = [np.zeros((0, 2), int)]
    for a in elements:
        in_cell = KDTree(points[members[a][members[a] < len(numbers)]])
        for b in elements:
            near = in_cell.sparse_distance_matrix(trees[b], radii[a] + radii[b], output_type="ndarray")
            near = near[near["v"] > 0]
            found.append(np.column_stack([members[a][near["i"]], members[b][near["j"]]]))
    i, j = np.concatenate(found).T
    return owners[i], owners[j], shifts[j] - shifts[i]


def _components(count: int, first: Integers, second: Integers) -> Integers:
    """Label each of `count` atoms with the connected piece that the bonds from `first` to `second` put it in."""
    graph = coo_array((np.ones(len(first), bool), (first, second)), (count, count))
    return np.asarray(connected_components(graph, directed=False)[1])


def _unwrapped(
    molecules: Integers, first: Integers, second: Integers, crossings: Integers
) -> tuple[Integers, Integers]:
    """Return for each atom the shift that makes its molecule whole, and whether that is bonded to its own image."""
    is_cut = crossings.any(axis=1)
    pieces = _components(len(molecules), first[~is_cut], second[~is_cut])
    neighbours: dict[int, dict[int, int]] = {}
    for bond, a, b in np.column_stack([np.arange(len(first)), pieces[first], pieces[second]])[is_cut].tolist():
        neighbours.setdefault(a, {})[b] = bond
    by_piece = np.zeros((pieces.max() + 1, crossings.shape[1]), int)
    for root in sorted(neighbours):
        waiting = [root] if root in neighbours else []
        while waiting:
            piece = waiting.pop()
            for other, bond in neighbours.pop(piece, {}).items():
                if other in neighbours:
                    by_piece[other] = by_piece[piece] + crossings[bond]
                    waiting.append(other)
    shifts = by_piece[pieces]
    is_still_cut = (shifts[second] - shifts[first] != crossings).any(axis=1)
    return shifts, np.isin(molecules, molecules[first[is_still_cut]])


def _has_too_many_bonds(numbers: Integers, first: Integers, second: Integers) -> Integers:
    most = np.zeros(len(covalent_radii), int)
    most[[atomic_numbers[symbol] for symbol in _MOST_BONDS]] = list(_MOST_BONDS.values())
    counted = (most[numbers[first]] > 0) & (most[numbers[second]] > 0)
    return np.bincount(first[counted], minlength=len(numbers)) > most[numbers]


def _gathering(molecules: Integers, positions: Floats, edges: Floats) -> Integers:
    """Return each atom's shift, in multiples of `edges`, that puts the widest gaps between molecules outside."""
    matrix = reduction(edges)
    shifts = []
    for fractions in (positions @ np.linalg.pinv(matrix @ edges)).T:
        centres = np.bincount(molecules, fractions) / np.bincount(molecules)
        around = np.sort(centres % 1)
        gaps = np.diff(around, append=around[0] + 1)
        wall = around[gaps.argmax()] + gaps.max() / 2
        shifts.append(-np.floor(centres - wall).astype(int)[molecules])
    return np.transpose(shifts) @ matrix


def _warn_of_parted_layers(fractions: Floats, edges: Floats, is_inside: Integers, origin: str) -> None:
    """Warn of layers that the wall may have parted: without a bond, they look like fragments meant to be apart."""
    thicknesses = 1 / np.linalg.norm(np.linalg.pinv(edges), axis=0)[is_inside]
    for heights, thickness in zip(np.sort(fractions, axis=0).T, thicknesses, strict=True):
        through_wall = thickness * (1 - np.ptp(heights))
        inner_gap = thickness * np.diff(heights).max(initial=0)
        if through_wall < _CONTACT and inner_gap > 2 * _CONTACT:
            log.warning(
                "%s: two parts are %.1f A apart along an axis that is not periodic, but only %.1f A through the cell's "
                "wall. They are run as they stand. If they belong together, move one by a cell vector.",
                origin,
                inner_gap,
                through_wall,
            )
            return
