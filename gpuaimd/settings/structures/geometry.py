"""Checks of a structure's cell and of the distances between its atoms."""

import logging
from itertools import product

import numpy as np
from ase import Atoms
from ase.data import covalent_radii
from scipy.spatial import KDTree

from gpuaimd.arrays import Floats, Integers
from gpuaimd.errors import InputError

log = logging.getLogger(__name__)

_CLOSEST_APPROACH = 0.25  # angstrom
_NOBLE_GASES = (2, 10, 18, 36, 54, 86)


def check_cell(atoms: Atoms, origin: str) -> None:
    spanned = atoms.cell[atoms.pbc]
    if not np.all(np.abs(atoms.cell) < 1e6) or (len(spanned) and np.linalg.svd(spanned)[1].min() < 0.5):
        raise InputError(
            f"{origin} is periodic, but its cell is missing or flat. Give a cell, or set system.periodic = false."
        )


def _with_images(atoms: Atoms) -> tuple[Floats, Integers]:
    """Positions in the cell and then in the cells around it, and the atom at each."""
    shifts = np.array(list(product(*((0, -1, 1) if periodic else (0,) for periodic in atoms.pbc)))) @ atoms.cell
    wrapped = atoms.get_positions(wrap=True) if atoms.pbc.any() else atoms.positions
    return (shifts[:, None] + wrapped).reshape(-1, 3), np.tile(np.arange(len(atoms)), len(shifts))


def check_distances(atoms: Atoms, origin: str) -> None:
    points, owners = _with_images(atoms)
    if len(points) == 1:
        return
    own = np.arange(len(atoms))
    distances, pairs = KDTree(points).query(points[own], 2)
    distances, nearest = distances[:, 1], owners[np.where(pairs[:, 0] == own, pairs[:, 1], pairs[:, 0])]
    if distances.min() < _CLOSEST_APPROACH:
        first, second = sorted((distances.argmin(), nearest[distances.argmin()]))
        raise InputError(
            f"{origin}: atoms {first + 1} and {second + 1} overlap, {distances.min():.3f} A apart. Remove a "
            "doubled atom, or check that the coordinates are in angstrom."
        )
    stretch = distances / (covalent_radii[atoms.numbers] + covalent_radii[atoms.numbers[nearest]])
    if stretch.min() > 1.4 and np.median(stretch) < 2.4 and not np.isin(atoms.numbers, _NOBLE_GASES).all():
        log.warning(
            "%s: the bonds are about %.1f times their usual length. Coordinates are read as angstrom; if they "
            "are in bohr, multiply them by 0.529177.", origin, np.median(stretch),
        )  # fmt: skip
