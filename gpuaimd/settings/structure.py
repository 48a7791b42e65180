"""The atoms of a run: read through ASE, checked, and put in atomic units."""

import logging
import re
import tempfile
import warnings
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ase.data import covalent_radii
from scipy.spatial import KDTree

from gpuaimd.arrays import Floats, Integers
from gpuaimd.errors import InputError
from gpuaimd.files import decode, read_bytes
from gpuaimd.settings.units import ANGSTROM, ASE_VELOCITY, DALTON
from gpuaimd.settings.xyz import read_xyz

log = logging.getLogger(__name__)

_CLOSEST_APPROACH = 0.25  # angstrom
_NOBLE_GASES = (2, 10, 18, 36, 54, 86)


@dataclass(frozen=True)
class Structure:
    symbols: tuple[str, ...]
    masses: Floats
    positions: Floats
    velocities: Floats
    free: Integers  # [atom, axis]: False where the atom is held
    cell: Floats  # rows; along an axis that is not periodic, a box or zero
    periodic: Integers  # three booleans


def read_atoms(path: Path) -> Atoms:
    raw = read_bytes(path, "structure file")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # ASE's remarks on cell settings and missing fields
            frames = read_xyz(decode(raw), path) if path.suffix.lower() in (".xyz", ".extxyz") else _by_ase(path, raw)
    except InputError:
        raise
    except Exception as error:  # ASE's readers raise whatever their parsing runs into
        raise InputError(
            f"Cannot read the structure file {path} ({type(error).__name__}: {error}). Check that it is whole, "
            "and that its name tells its format, as .xyz, .cif, .pdb and POSCAR do."
        ) from None
    if not frames:
        raise InputError(f"{path} holds no structure. Check that its name tells its format.")
    if len(frames) > 1:
        log.warning("%s holds %d frames. The last one is used.", path, len(frames))
    return frames[-1]


def _by_ase(path: Path, raw: bytes) -> list[Any]:
    from ase.io import formats, read

    kind = formats.filetype(str(path)) if path.suffix.lower() not in (".cif", ".pdb") else None
    is_text = kind is None or not (formats.ioformats[kind].isbinary or formats.get_compression(str(path))[1])
    if not is_text or kind == "db":
        return read(str(path), ":", do_not_split_by_at_sign=True)
    text = re.sub(r"\A\s*\n", "", decode(raw)) if kind is None else decode(raw)
    with tempfile.TemporaryDirectory() as folder:
        tidied = Path(folder, f"structure{path.suffix.lower()}")
        tidied.write_text(text, encoding="ascii", errors="replace")
        frames = read(tidied, ":", format=kind)
    for atoms in frames:
        if np.allclose(atoms.cell.lengths(), 1):  # the PDB format's way to say "no cell"
            atoms.pbc = False
    return frames


def check_structure(atoms: Atoms, origin: str, periodic: bool | None) -> Structure:
    """`origin` names the structure in messages."""
    if len(atoms) == 0 or not atoms.numbers.all():
        raise InputError(f"{origin} has no atoms, or a dummy atom X. Give every atom an element.")
    atoms = atoms.copy()
    atoms.pbc = atoms.pbc if periodic is None else periodic
    spanned = atoms.cell[atoms.pbc]
    if not np.all(np.abs(atoms.cell) < 1e6) or (len(spanned) and np.linalg.svd(spanned)[1].min() < 0.5):
        raise InputError(
            f"{origin} is periodic, but its cell is missing or flat. Give a cell, or set system.periodic = false."
        )
    masses = atoms.get_masses()
    for what, values in (("position", atoms.positions), ("momentum", atoms.get_momenta()), ("mass", masses)):
        bad = ~(np.abs(values) < 1e9).reshape(len(atoms), -1).all(axis=1) | ((what == "mass") & (masses <= 0))
        if bad.any():
            raise InputError(f"{origin}: atom {bad.argmax() + 1} has the {what} {values[bad.argmax()]}. Mend it.")
    _check_occupancies(atoms, origin)
    _check_distances(atoms, origin)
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


def _with_images(atoms: Atoms) -> tuple[Floats, Integers]:
    """Positions in the cell and then in the cells around it, and the atom at each."""
    shifts = np.array(list(product(*((0, -1, 1) if periodic else (0,) for periodic in atoms.pbc)))) @ atoms.cell
    wrapped = atoms.get_positions(wrap=True) if atoms.pbc.any() else atoms.positions
    return (shifts[:, None] + wrapped).reshape(-1, 3), np.tile(np.arange(len(atoms)), len(shifts))


def _check_distances(atoms: Atoms, origin: str) -> None:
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
