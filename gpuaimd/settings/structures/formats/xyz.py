"""XYZ files as programs and people write them. ASE reads the extended form once it is tidied."""

import io
import re

import numpy as np
from ase import Atoms
from ase.data import atomic_masses, chemical_symbols, covalent_radii
from scipy.spatial import KDTree

from gpuaimd.settings.numbers import read_number
from gpuaimd.settings.structures.formats.atom_types import refuse_elements, symbols_of_types
from gpuaimd.settings.structures.formats.labels import bonded_as_first_letter, set_elements, symbol_of
from gpuaimd.settings.structures.formats.residues import Site, symbols_of_names
from gpuaimd.settings.structures.formats.source import Source
from gpuaimd.settings.structures.formats.xyz_comment import apply_comment, read_logical
from gpuaimd.settings.structures.formats.xyz_remarks import apply_remarks

_PLAIN_COLUMNS = "species:S:1:pos:R:3"
_OTHER_NAMES = {"positions": "pos", "element": "species", "symbols": "species", "numbers": "z", "mass": "masses"}
_OTHER_NAMES |= {"charge": "charges", "magmom": "magmoms"}
# The columns that are used, with ASE's type for each and the widths that it may have.
_USED = {
    "pos": ("R", (3,)),
    "masses": ("R", (1,)),
    "momenta": ("R", (3,)),
    "move_mask": ("L", (1, 3)),
    "initial_magmoms": ("R", (1, 3)),
    "initial_charges": ("R", (1,)),
    "magmoms": ("R", (1, 3)),
    "charges": ("R", (1,)),
}
_LABELS = ("species", "z", "type")
_RESULTS = ("forces", "force", "energies", "stresses", "spread", "tags", "id")  # these do not define a system
_LONGEST_HYDROGEN_BOND = 1.05  # angstrom; no two atoms of another element are this close
# Times the sum of the covalent radii. The triple bond of N2 has 0.77, and the sextuple one of Cr2 has 0.60.
_SHORTEST_LIGHT_BOND = 0.73  # up to calcium
_SHORTEST_HEAVY_BOND = 0.55
_TINKER_ATOM = re.compile(r"\s*1\s+[A-Za-z]\S*(\s+-?\d*\.?\d+){3}\s+\d+(\s+\d+)*\s*")


def read_xyz(source: Source) -> Atoms:
    """Return the last whole frame of a plain, extended, CP2K or i-PI file."""
    lines = source.text.rstrip().split("\n")
    _refuse_tinker(source, lines)
    frames = _frames(source, lines)
    source.warn_of_frames(len(frames))
    first, count = frames[-1]
    rows = range(first + 2, first + 2 + count)
    table = _table(source, lines, rows)
    if "spread" in table and "species" in table and ["X"] in table["species"]:
        source.warn(rows[table["species"].index(["X"])], "the Wannier centres X are left out")
        kept = [index for index, label in enumerate(table["species"]) if label != ["X"]]
        table = {name: [column[index] for index in kept] for name, column in table.items()}
    atoms = _by_ase(source, rows, {name: column for name, column in table.items() if name in _USED})
    apply_comment(source, first + 1, lines[first + 1], atoms)
    for axis, row in enumerate(_vector_rows(lines, rows.stop)):
        atoms.cell[axis] = [_number(source, row, word) for word in lines[row].split()[1:]]
        atoms.pbc[axis] = True
    apply_remarks(source, first + 1, lines[first + 1], atoms, is_only_frame=len(frames) == 1)
    set_elements(atoms, _symbols(source, rows, table, atoms, lines[first + 1]))
    if atoms.has("masses") and re.search(r":mass:", lines[first + 1], re.IGNORECASE):
        _check_mass_unit(source, first + 1, atoms)
    return atoms


def looks_like_xyz(text: str) -> bool:
    """Tell whether the text starts with a count, a comment and an atom."""
    lines = text.lstrip().split("\n", 3)
    has_count = len(lines) > 2 and lines[0].strip().isdecimal()
    return has_count and (_is_atom(lines[2]) or "properties=" in lines[1].lower())


def _refuse_tinker(source: Source, lines: list[str]) -> None:
    """Refuse Tinker's format, which shares the suffix. It numbers its atoms, and has a box or nothing for a comment."""
    row = _next_filled(lines, 0) + 1
    if row < len(lines) and re.fullmatch(r"\s*([\d.]+\s+){5}[\d.]+\s*", lines[row]):
        row += 1
    if row < len(lines) and _TINKER_ATOM.fullmatch(lines[row]):
        remedy = "Convert it to XYZ: a count, a comment line, and then a symbol and three coordinates for each atom."
        source.fail(row, "this is Tinker's format, with numbered atoms and their bonds, which is not read", remedy)


def _is_atom(line: str) -> bool:
    words = line.split()
    is_label = bool(words) and (words[0].isdecimal() or symbol_of(words[0]) is not None)
    return len(words) >= 4 and is_label and None not in map(read_number, words[1:4])


def _count(line: str) -> int:
    """Return the number of atoms that a line announces, or 0 if it starts no frame."""
    match = re.match(r"\s*(\d{1,9})\s*($|\s[^\d\s.+-])", line)
    return int(match[1]) if match else 0


def _next_filled(lines: list[str], row: int) -> int:
    while row < len(lines) and not lines[row].strip():
        row += 1
    return row


def _vector_rows(lines: list[str], row: int) -> range:
    """Return the lines VEC1 to VEC3 below a frame, which give its periodic cell."""
    end = row
    while end < min(row + 3, len(lines)) and re.fullmatch(rf"\s*VEC{end - row + 1}(\s+\S+){{3}}\s*", lines[end]):
        end += 1
    return range(row, end)


def _frames(source: Source, lines: list[str]) -> list[tuple[int, int]]:
    """Return the first row and the number of atoms of each whole frame."""
    frames: list[tuple[int, int]] = []
    row = _next_filled(lines, 0)
    while row < len(lines):
        count = _count(lines[row])
        if not count:
            break
        if row + 2 + count > len(lines):
            if not frames:
                source.fail(
                    row,
                    f"it announces {count} atoms, but {max(len(lines) - row - 2, 0)} lines follow the comment line",
                    "Mend the count, or add the comment line, which may be empty.",
                )
            source.warn(row, "this frame is cut short, and is left out")
            return frames
        frames.append((row, count))
        row = _next_filled(lines, _vector_rows(lines, row + 2 + count).stop)
    if not frames:
        source.fail(row, "the number of atoms should stand here", "Start the file with it and a comment line.")
    if row < len(lines):
        if _is_atom(lines[row]):
            source.fail(row, f"this is an atom beyond the {frames[-1][1]} that were announced", "Mend the count.")
        source.warn(row, "no frame starts here, so the rest is left out")
    return frames


def _table(source: Source, lines: list[str], rows: range) -> dict[str, list[list[str]]]:
    """Return the atoms' words by column, as {name: [atom][word]}, and warn of the columns that are not used."""
    header = rows.start - 1
    declared = re.search(r"""\bProperties\s*=\s*["']?((?:[\w.-]+:[SRIL]:\d{1,4}:?)+)""", lines[header], re.IGNORECASE)
    fields = (declared[1] if declared else _PLAIN_COLUMNS).lower().rstrip(":").split(":")
    names = [_OTHER_NAMES.get(name, name) for name in fields[::3]]
    widths = [int(width) for width in fields[2::3]]
    if "pos" not in names or not set(names) & set(_LABELS) or len(set(names)) < len(names):
        source.fail(
            header, "Properties needs species and pos, and each column once", f"Start it with {_PLAIN_COLUMNS}."
        )
    words = [lines[row].split() for row in rows]
    for row, own in zip(rows, words, strict=True):
        if len(own) < sum(widths):
            source.fail(row, f"an atom needs {sum(widths)} columns, and this has {len(own)}", "Part them with spaces.")
    table = {}
    for name, width, end in zip(names, widths, np.cumsum(widths).tolist(), strict=True):
        if (name in _USED and width not in _USED[name][1]) or (name in _LABELS and width != 1):
            source.fail(header, f"the column {name} cannot be {width} wide", "Mend Properties.")
        table[name] = [own[end - width : end] for own in words]
    hint = "Velocities are read only from a column momenta, in ASE's units"
    unused = [name for name in names if name not in (*_USED, *_LABELS, *_RESULTS)]
    if unused:
        warning = f"the column(s) {', '.join(unused)} are left out"
        if any(name.startswith("vel") for name in unused):
            warning += f". {hint}"
        source.warn(header, warning)
    for row, own in zip(rows, words, strict=True):
        if len(own) > sum(widths):
            source.warn(row, f"the columns after the first {sum(widths)} have no name, and are left out. {hint}")
            break
    return table


def _number(source: Source, row: int, word: str) -> float:
    value = read_number(word)
    if value is None:
        remedy = "Use a decimal point, not a comma." if "," in word else "Mend it."
        source.fail(row, f"{word!r} is not a finite number", remedy)
    return value


def _logical(source: Source, row: int, word: str) -> str:
    value = read_logical(word)
    if value is None:
        source.fail(row, f"{word!r} is neither true nor false", "Give T or F.")
    return "T" if value else "F"


def _by_ase(source: Source, rows: range, table: dict[str, list[list[str]]]) -> Atoms:
    """Return atoms with all that the columns hold, but with no elements yet."""
    from ase.io.extxyz import read_xyz as read_extended

    properties = "".join(f":{name}:{_USED[name][0]}:{len(column[0])}" for name, column in table.items())
    tidied = [str(len(table["pos"])), f"Properties=species:S:1{properties}"]
    for row, *entries in zip(rows, *table.values(), strict=False):
        words = ["X"]
        for name, entry in zip(table, entries, strict=True):
            tidy = _logical if _USED[name][0] == "L" else _number
            words += [str(tidy(source, row, word)) for word in entry]
        tidied.append(" ".join(words))
    return next(read_extended(io.StringIO("\n".join([*tidied, ""]))))


def _symbols(source: Source, rows: range, table: dict[str, list[list[str]]], atoms: Atoms, comment: str) -> list[str]:
    """Return each atom's element, from its symbol, its atomic number or its type number."""
    column = next(name for name in _LABELS if name in table)
    labels = [label for (label,) in table[column]]
    if column != "z" and all(label.isdecimal() and len(label) < 9 for label in labels):
        numbers = [int(label) for label in labels]
        if source.elements or column == "type" or _may_be_types(numbers, atoms, comment):
            return symbols_of_types(source, numbers)
        _check_atomic_numbers(source, rows.start, numbers, atoms)
    if any(map(_is_force_field_name, labels)):
        refuse_elements(source)
        sites = [_site(row, label) for row, label in zip(rows, labels, strict=False)]
        return symbols_of_names(source, sites, atoms.positions)
    symbols = [_symbol(source, row, label) for row, label in zip(rows, labels, strict=False)]
    refuse_elements(source)
    for row, label, is_bonded in zip(rows, labels, bonded_as_first_letter(symbols, atoms.positions), strict=False):
        if is_bonded and label[:2].isupper():
            source.fail(
                row,
                f"{label!r} reads as {label[:2].capitalize()}, but the atom is bonded like {label[0]}",
                "Give chemical symbols in their usual letter case.",
            )
    return symbols


def _is_force_field_name(label: str) -> bool:
    """Tell whether a label is two capitals that spell no element, as OW and HW1 are."""
    return symbol_of(label) is None and re.fullmatch(r"[HCNOPS][A-Z]\d*", label) is not None


def _site(row: int, label: str) -> Site:
    """Return an atom of a file with a force field's names. Only two capitals leave its element in doubt."""
    is_in_doubt = re.match(r"[A-Z]{2}(?![A-Za-z])", label)
    symbol = None if is_in_doubt else symbol_of(label)
    return Site(row + 1, label, residue="", residue_id="", stated=symbol)


def _symbol(source: Source, row: int, label: str) -> str:
    is_number = label.isdecimal() and 0 < int(label[:9]) < len(chemical_symbols)
    symbol = chemical_symbols[int(label[:9])] if is_number else symbol_of(label)
    if symbol is None:
        source.fail(row, f"{label!r} is no element", "Give a chemical symbol or an atomic number.")
    return symbol


def _may_be_types(numbers: list[int], atoms: Atoms, comment: str) -> bool:
    """Tell whether numbers in place of symbols may be atom types rather than atomic numbers.

    Types count up from 0 or 1, as the atomic numbers of real systems hardly do. LAMMPS also signs its comment.
    """
    present = set(numbers)
    if 0 in present or re.search(r"\bAtoms\. Timestep", comment):
        return True
    if present == {1} and np.abs(atoms.positions).max() < 1e9:
        distances = KDTree(atoms.positions).query(atoms.positions, 2)[0][:, 1]
        return bool(np.median(distances) > _LONGEST_HYDROGEN_BOND)
    return max(present) == len(present)


def _check_atomic_numbers(source: Source, row: int, numbers: list[int], atoms: Atoms) -> None:
    """Refuse numbers whose elements would have impossible bonds, as types with a gap do, and warn of doubtful ones."""
    largest = max(numbers)
    if len(numbers) < 2 or largest >= len(chemical_symbols) or np.abs(atoms.positions).max() > 1e9:
        return
    elements = ", ".join(chemical_symbols[number] for number in sorted(set(numbers)))
    remedy = "If they are atom types, give system.elements, with an entry for every type from 1"
    distances, nearest = KDTree(atoms.positions).query(atoms.positions, [2])
    radii = covalent_radii[numbers]
    stretch = distances[:, 0] / (radii + radii[nearest[:, 0]])
    shortest = _SHORTEST_LIGHT_BOND if largest <= 20 else _SHORTEST_HEAVY_BOND
    if np.median(stretch) < shortest:
        cause = f"as atomic numbers the labels mean {elements}, but bonds of {np.median(distances):.2f} A are too short"
        source.fail(row, cause, f"{remedy}. Otherwise give chemical symbols.")
    if largest <= 10 and set(numbers) & {2, 3, 4, 5}:  # common as types, and rare as elements
        source.warn(row, f"the labels are read as the atomic numbers of {elements}. {remedy}")


def _check_mass_unit(source: Source, row: int, atoms: Atoms) -> None:
    """Refuse a column `mass` in QUIP's unit, which is 103.6 times smaller than the dalton of GPUMD and OVITO."""
    if np.all(atoms.get_masses() > 50 * atomic_masses[atoms.numbers]):
        source.fail(row, "the column mass is not in daltons", "Convert it, and name it masses.")
