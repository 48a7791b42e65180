"""The atoms of a run: checked, and put in atomic units."""

import logging
from dataclasses import dataclass

import numpy as np
from ase import Atoms

from gpuaimd.arrays import Floats, Integers
from gpuaimd.errors import InputError
from gpuaimd.settings.structures.geometry import check_cell, check_distances
from gpuaimd.settings.structures.unwrapping import whole_positions
from gpuaimd.settings.units import ANGSTROM, ASE_VELOCITY, DALTON

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Structure:
    symbols: tuple[str, ...]
    masses: Floats
    positions: Floats
    velocities: Floats
    free: Integers  # [atom, axis]: False where the atom is held
    cell: Floats  # rows; along an axis that is not periodic, a box or zero
    periodic: Integers  # three booleans


def check_structure(atoms: Atoms, origin: str, periodic: bool | None) -> Structure:
    """`origin` names the structure in messages."""
    if len(atoms) == 0 or not atoms.numbers.all():
        raise InputError(f"{origin} has no atoms, or a dummy atom X. Give every atom an element.")
    atoms = atoms.copy()
    was_periodic = atoms.pbc.copy()
    atoms.pbc = atoms.pbc if periodic is None else periodic
    check_cell(atoms, origin)
    masses = atoms.get_masses()
    for what, values in (("position", atoms.positions), ("momentum", atoms.get_momenta()), ("mass", masses)):
        bad = ~(np.abs(values) < 1e9).reshape(len(atoms), -1).all(axis=1) | ((what == "mass") & (masses <= 0))
        if bad.any():
            raise InputError(f"{origin}: atom {bad.argmax() + 1} has the {what} {values[bad.argmax()]}. Mend it.")
    _check_occupancies(atoms, origin)
    atoms.positions = whole_positions(atoms.numbers, atoms.positions, atoms.cell.array, atoms.pbc, was_periodic, origin)
    check_distances(atoms, origin)
    if unread := {"vel", "velo", "velocity", "velocities"} & set(atoms.arrays):
        log.warning("%s: the column %s has no known unit and is ignored. Give momenta instead.", origin, *unread)
    free = _free_axes(atoms, origin)
    velocities = free * atoms.get_velocities() * ASE_VELOCITY
    return Structure(
        tuple(atoms.get_chemical_symbols()),
        masses * DALTON,
        atoms.positions * ANGSTROM,
        velocities,
        free,
        atoms.cell.array * ANGSTROM,
        atoms.pbc.copy(),
    )


def _check_occupancies(atoms: Atoms, origin: str) -> None:
    in_cif = [share for site in atoms.info.get("occupancy", {}).values() for share in site.values()]
    for share in (*in_cif, *atoms.arrays.get("occupancy", ())):
        if not isinstance(share, str) and 0 < share < 0.999:  # many PDB writers leave the column at zero
            raise InputError(
                f"{origin} has a site with the partial occupancy {share:g}. Choose one ordered arrangement."
            )


def _free_axes(atoms: Atoms, origin: str) -> Integers:
    free = np.ones((len(atoms), 3), bool)
    for constraint in atoms.constraints:
        kind = type(constraint).__name__
        if kind == "FixAtoms":
            free[constraint.index] = False
        elif kind == "FixCartesian" or (kind == "FixScaled" and atoms.cell.orthorhombic):
            free[constraint.index] &= ~np.asarray(constraint.mask, bool)
        else:
            raise InputError(f"{origin} has a {kind} constraint. Only fixed atoms and Cartesian axes are on offer.")
    return free
