"""Checks of a structure's cell and of the distances between its atoms. Lengths are in angstrom here."""

import logging

import numpy as np
from ase import Atoms
from ase.build import bulk
from ase.data import chemical_symbols, covalent_radii, reference_states
from ase.units import Bohr
from scipy.spatial import KDTree

from gpuaimd.arrays import Floats, Integers
from gpuaimd.errors import InputError
from gpuaimd.settings.structures.lattices import is_flat, reduction, with_images

log = logging.getLogger(__name__)

NOBLE_GASES = (2, 10, 18, 36, 54, 86)
THINNEST_CELL = 0.5
_CLOSEST_APPROACH = 0.25
_HYDROGEN_BOND = 0.741  # of H2


def check_cell(atoms: Atoms, origin: str) -> None:
    """Refuse a periodic structure whose lattice is missing or flat. Skewed vectors of a sound lattice pass."""
    if not np.all(np.abs(atoms.cell) < 1e6) or is_flat(atoms.cell.array[atoms.pbc], THINNEST_CELL):
        raise InputError(
            f"{origin} is periodic, but its cell is missing or flat. Give system.cell, or set system.periodic = false."
        )


def check_distances(atoms: Atoms, origin: str) -> None:
    """Refuse atoms that overlap, periodic images included, and warn of coordinates that seem to be in bohr."""
    lattice = atoms.cell.array[atoms.pbc]
    overlap = find_overlap(atoms.positions, lattice, _CLOSEST_APPROACH)
    if overlap:
        first, second, distance = overlap
        raise InputError(
            f"{origin}: atoms {first + 1} and {second + 1} overlap, {distance:.3f} A apart. Remove a "
            "doubled atom, or check that the coordinates are in angstrom."
        )
    bonding = ~np.isin(atoms.numbers, NOBLE_GASES)
    if _seems_in_bohr(atoms.numbers[bonding], atoms.positions[bonding], lattice):
        log.warning(
            "%s: the bonds are about 1.9 times their usual length. Coordinates are read as angstrom; if they "
            "are in bohr, multiply them by 0.529177.",
            origin,
        )


def find_overlap(positions: Floats, lattice: Floats, limit: float) -> tuple[int, int, float] | None:
    """Return two atoms that are nearer than `limit`, and their distance, or None if no two are.

    Periodic images count. The rows of `lattice` are the periodic vectors.
    """
    points, owners, _ = with_images(positions, lattice, limit)
    # A tree is slow on a heap of points in one place, so first look for two in one small cube.
    cubes = np.floor(points * (np.sqrt(3) / limit))
    order = np.lexsort(cubes.T)
    shared = np.flatnonzero(~np.diff(cubes[order], axis=0).any(axis=1))
    if len(shared):
        pairs = np.column_stack([order[shared], order[shared + 1]])
    else:
        pairs = KDTree(points).query_pairs(limit, output_type="ndarray")
    if not len(pairs):
        return None
    distances = np.linalg.norm(points[pairs[:, 0]] - points[pairs[:, 1]], axis=1)
    first, second = sorted(owners[pairs[distances.argmin()]].tolist())
    return first, second, float(distances.min())


def _seems_in_bohr(numbers: Integers, positions: Floats, lattice: Floats) -> bool:
    """Tell whether no atom has a bond as the structure is read, but nearly all would if it were in bohr."""
    if len(numbers) < (1 if len(lattice) else 3):
        return False
    radii, shortest, longest = _usual_bonds(numbers)
    reach = 2 * radii.max() * 1.6 / Bohr
    if len(lattice):  # an atom's own images are two neighbours
        reach = min(reach, 1.001 * float(np.linalg.norm(reduction(lattice)[0] @ lattice)))
    points, owners, _ = with_images(positions, lattice, reach)
    distances, found = KDTree(points).query(points[: len(numbers)], [2, 3], distance_upper_bound=reach)
    partners = owners[np.minimum(found[:, 0], len(owners) - 1)]
    stretch = distances[:, 0] / (radii + radii[partners])
    is_usual = (shortest < stretch * Bohr) & (stretch * Bohr < longest)
    is_paired = distances[:, 1] > 1.5 * distances[:, 0]
    if np.all(numbers == 1):  # atomic hydrogen comes at any density, so only molecules tell
        is_usual &= is_paired
    is_diatomic = len(numbers) == 2 and is_paired.all()  # any length is a point of its curve
    return bool(stretch.min() > 1.3 and is_usual.mean() >= 0.8 and not is_diatomic)


def _usual_bonds(numbers: Integers) -> tuple[Floats, float, float]:
    """Return each atom's radius, and the range of the shortest bonds as a factor on the sum of two radii."""
    elements, kinds = np.unique(numbers, return_inverse=True)
    if elements.tolist() == [1]:
        return np.full(len(numbers), _HYDROGEN_BOND / 2), 0.94, 1.06
    if all(map(_is_simple_metal, elements)):
        return np.array([_metallic_radius(element) for element in elements])[kinds], 0.9, 1.06
    # Multiple and polar bonds are well short of the sum of the covalent radii.
    return covalent_radii[numbers], 0.75 if len(elements) > 1 else 0.88, 1.2


def _is_simple_metal(element: int) -> bool:
    state = reference_states[element] or {}
    return state.get("symmetry") in ("fcc", "bcc", "hcp") and "basis" not in state  # Se and Te are listed as hcp


def _metallic_radius(element: int) -> float:
    """Return half the distance between neighbours in the element's crystal."""
    crystal = bulk(chemical_symbols[element])
    points = with_images(crystal.positions, crystal.cell.array, float(crystal.cell.lengths().min()))[0]
    return float(np.linalg.norm(points[1:] - points[0], axis=1).min() / 2)
