"""The cell and the units in the comment line of an extended XYZ frame, or of one that i-PI wrote."""

import re

import numpy as np
from ase import Atoms, units

from gpuaimd.settings.numbers import numbers_among, read_number
from gpuaimd.settings.structures.formats.source import Source

_LOGICALS = {"T": True, "TRUE": True, "1": True, "F": False, "FALSE": False, "0": False}
_IPI_LENGTHS = {"angstrom": 1.0, "ase": 1.0, "atomic_unit": units.Bohr, "bohr": units.Bohr, "nanometer": units.nm}
_IPI_CELL = re.compile(r"CELL[(\[{](abcABC|GENH|H)[)\]}]\s*:?(.*)", re.IGNORECASE)


def apply_comment(source: Source, row: int, comment: str, atoms: Atoms) -> None:
    """Give the atoms the cell and i-PI's units from the comment in the file's `row`, from 0."""
    _apply_lattice(source, row, comment, atoms)
    _apply_ipi(source, row, comment, atoms)


def read_logical(word: str) -> bool | None:
    """Return the value of a logical word of extended XYZ, or None if the word is neither true nor false."""
    return _LOGICALS.get(word.upper())


def _words(comment: str, key: str) -> list[str] | None:
    """Return the words of an extended XYZ key's value, which is quoted, bracketed or bare. None without the key."""
    value = rf"""\b{key}\s*=\s*("[^"]*"|'[^']*'|\{{[^}}]*\}}|\[[^=]*\]|[^=]*?(?=\s+\w+\s*=|$))"""
    match = re.search(value, comment, re.IGNORECASE)
    return re.findall(r"""[^\s,"'\[\]{}]+""", match[1]) if match else None


def _apply_lattice(source: Source, row: int, comment: str, atoms: Atoms) -> None:
    words = _words(comment, "Lattice")
    is_extended = bool(re.search(r"""\bProperties\s*=|\b(Lattice|pbc)\s*=\s*["'\[{]""", comment, re.IGNORECASE))
    if words is not None:
        numbers = [read_number(word) for word in words]
        if len(numbers) == 9 and None not in numbers:
            atoms.cell = np.reshape(np.array(numbers), (3, 3))
            atoms.pbc = True
        elif is_extended:
            source.fail(row, "Lattice needs nine numbers with decimal points", "Give three vectors, one after another.")
        else:
            source.warn(row, "Lattice is not nine numbers, and is left out")
    flags = _words(comment, "pbc")
    if words is None and flags is not None:
        _apply_cell_key(source, row, comment, atoms)
    if flags is not None and (is_extended or atoms.cell.any()):
        periodic = [read_logical(flag) for flag in flags]
        if len(periodic) not in (1, 3) or None in periodic:
            source.fail(row, "pbc needs three flags", 'Write it like pbc="T T F".')
        atoms.pbc = periodic


def _apply_cell_key(source: Source, row: int, comment: str, atoms: Atoms) -> None:
    """Apply `cell=` or `box=`, which has three lengths, those and three angles, or three vectors."""
    words = _words(comment, "(?:cell|box)") or []
    numbers = numbers_among(words)
    if len(numbers) < len(words):
        return
    if len(numbers) == 9:
        atoms.cell = np.reshape(numbers, (3, 3))
    elif len(numbers) == 6:
        atoms.cell = source.cell(row, numbers)
    elif len(numbers) == 3:
        atoms.cell = np.diag(numbers)


def _apply_ipi(source: Source, row: int, comment: str, atoms: Atoms) -> None:
    """Apply i-PI's cell, as in `CELL(abcABC): a b c alpha beta gamma`, and units, as in `positions{angstrom}`."""
    cell = _IPI_CELL.search(comment)
    stated = {name.lower(): unit.lower() for name, unit in re.findall(r"(\w+)\{(\w*)\}(?!\s*:)", comment)}
    of_cell = stated.pop("cell", None)
    of_atoms = stated.pop("positions", None) or stated.pop("x_centroid", None)
    if not (cell or of_atoms):
        return
    if stated and not of_atoms:
        source.fail(row, f"this file holds {min(stated)}, and no positions", "Give i-PI's file of positions.")
    unit = of_atoms or of_cell or "angstrom"
    for name in (unit, of_cell or unit):
        if name not in _IPI_LENGTHS:
            source.fail(row, f"{name!r} is no known unit of length", f"Use one of {', '.join(_IPI_LENGTHS)}.")
    atoms.positions *= _IPI_LENGTHS[unit]
    if not cell:
        return
    if not (of_atoms and of_cell):
        source.warn(row, f"positions{{...}} or cell{{...}} is missing, so both are read in {unit}")
    form = cell[1].upper()
    size = 6 if form == "ABCABC" else 9
    numbers = numbers_among(cell[2].split()[:size])
    if len(numbers) < size:
        source.fail(row, f"CELL({cell[1]}) needs {size} numbers", "Give them with decimal points.")
    vectors = source.cell(row, numbers) if size == 6 else np.reshape(numbers, (3, 3))
    # The columns of H are the lattice vectors, and so are the rows of GENH.
    atoms.cell = (vectors.T if form == "H" else vectors) * _IPI_LENGTHS[of_cell or unit]
    atoms.pbc = True
