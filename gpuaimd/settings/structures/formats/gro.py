"""GROMACS's gro files: fixed columns in nm and nm/ps, of any precision, with a box below the atoms."""

import re

import numpy as np
from ase import Atoms, units

from gpuaimd.settings.numbers import numbers_among, read_number
from gpuaimd.settings.structures.formats.residues import Site, named_atoms
from gpuaimd.settings.structures.formats.source import Source

_FIRST_NUMBER = 20  # the column after the residue's number and name and the atom's name and number
_BOX_ORDER = (0, 4, 8, 1, 2, 3, 5, 6, 7)  # where the box's numbers go in the matrix whose rows are its vectors


def looks_like_gro(text: str) -> bool:
    """Tell whether the text starts with a title, a count and an atom in the format's columns."""
    return bool(re.match(r".*\n *\d+ *\n[ \d]{4}\d.{10}[ \d]{4}\d( *-?\d+\.\d+){3}", text))


def read_gro(source: Source) -> Atoms:
    """Return the last frame, with its velocities and box. Elements come from the names of atoms and residues."""
    lines = source.text.rstrip().split("\n")
    first, count = _last_frame(source, lines)
    rows = range(first + 2, first + 2 + count)
    values = [_numbers(source, row, lines[row]) for row in rows]
    for row, numbers in zip(rows, values, strict=True):
        if len(numbers) != len(values[0]):
            source.fail(row, "only some atoms have a velocity", "Give one to all or to none.")
    table = np.array(values)
    atoms = Atoms(positions=table[:, :3] * units.nm)
    if table.shape[1] == 6:
        atoms.new_array("gro_velocities", table[:, 3:] * units.nm / (1000 * units.fs))
    box = [read_number(word) for word in lines[rows.stop].split()]
    if len(box) not in (3, 9) or None in box:
        source.fail(rows.stop, "the box should stand here, as 3 or 9 numbers", "Mend it, or the number of atoms.")
    cell = np.zeros(9)
    cell[list(_BOX_ORDER[: len(box)])] = box
    atoms.cell = cell.reshape(3, 3) * units.nm
    atoms.pbc = atoms.cell.lengths() > 0
    sites = [Site(row + 1, lines[row][10:15].strip(), lines[row][5:10].strip(), lines[row][:5]) for row in rows]
    atoms = named_atoms(source, sites, atoms)
    if atoms.has("gro_velocities"):  # ASE keeps momenta, which need the elements' masses
        atoms.set_velocities(atoms.arrays.pop("gro_velocities"))
    return atoms


def _last_frame(source: Source, lines: list[str]) -> tuple[int, int]:
    """Return the row of the last whole frame's title, and its number of atoms."""
    frames: list[tuple[int, int]] = []
    row = 0
    while row < len(lines):
        announced = re.fullmatch(r"\s*(\d{1,9})\s*", "".join(lines[row + 1 : row + 2]))
        count = int(announced[1]) if announced else 0
        if not count or row + 3 + count > len(lines):
            if not frames:
                cause = f"{count} atoms and a box do not follow" if count else "the number of atoms should stand here"
                source.fail(row + 1, cause, "A gro file has a title, a count, the atoms and a box.")
            source.warn(row, "no whole frame starts here, so the rest is left out")
            break
        frames.append((row, count))
        row += 3 + count
    source.warn_of_frames(len(frames))
    return frames[-1]


def _numbers(source: Source, row: int, line: str) -> list[float]:
    """Read an atom's three or six numbers. They may touch, so their width is that between two decimal points."""
    text = line[_FIRST_NUMBER:].rstrip()
    points = [match.start() for match in re.finditer(r"\.", text)]
    width = points[1] - points[0] if len(points) > 1 else 8
    columns = [text[start : start + width].strip() for start in range(0, len(text), width)]
    for words in (text.split(), columns):
        numbers = numbers_among(words)
        if len(numbers) == len(words) and len(words) in (3, 6) and line[15:_FIRST_NUMBER].strip().isdecimal():
            return numbers
    source.fail(row, "this is no atom with 3 or 6 numbers from column 21", "Keep the format's fixed columns.")
