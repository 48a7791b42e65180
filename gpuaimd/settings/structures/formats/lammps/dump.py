"""LAMMPS dumps in text, of the styles `atom` and `custom`."""

import logging
import re
from dataclasses import replace

import numpy as np
from ase import Atoms

from gpuaimd.errors import InputError
from gpuaimd.settings.structures.formats.atom_types import AtomType, name_types
from gpuaimd.settings.structures.formats.lammps.atoms import AtomTable, Box, atoms_in_box, positive_mass, restricted_box
from gpuaimd.settings.structures.formats.lammps.units import UnitStyle, unit_style
from gpuaimd.settings.structures.formats.lines import Line, filled_lines, is_whole
from gpuaimd.settings.structures.formats.source import Source
from gpuaimd.settings.structures.size import check_atom_count

log = logging.getLogger(__name__)

_KNOWN_COLUMN = re.compile(r"id|type|typelabel|element|mass|q|[xyz]s?u?|i[xyz]")
_COLUMN_GROUPS = (("vx", "vy", "vz"), ("spx", "spy", "spz", "sp"))  # each is read whole or not at all
_BOUNDARY = re.compile(r"pp|[fsm]{2}")

_Items = dict[str, list[Line]]  # an item's heading, and then its lines


def looks_like_lammps_dump(text: str) -> bool:
    """Tell whether a text starts as a LAMMPS dump does."""
    return re.search(r"^[ \t]*ITEM:[ \t]+(TIMESTEP|NUMBER OF ATOMS)\b", text[:2000], re.MULTILINE) is not None


def read_lammps_dump(source: Source) -> Atoms:
    """Read a dump's last whole frame in the order of the ids, with masses, velocities, charges and moments."""
    items = _last_frame(source)
    stated = re.search(r"ITEM:\s+UNITS\W+(\S+)", source.text[:2000])  # only the first frame has it
    style = unit_style(stated[1] if stated else None, source.path)
    heading, *lines = items["ATOMS"]
    check_atom_count(len(lines), str(source.path))
    table = AtomTable(heading, heading.text.lower().split()[2:], lines)
    if len(set(table.names)) < len(table.names):
        heading.fail("two columns have the same name")
    symbols, masses = _symbols_and_masses(source, table, style)
    box, is_tight = _box(items["BOX BOUNDS"])
    atoms = atoms_in_box(table, box, style, symbols)
    atoms.cell[is_tight] = 0  # a shrink-wrapped wall touches the atoms, and is no box for their electrons
    atoms.set_masses(masses)
    if table.has("vx", "vy", "vz"):
        remedy = "To use them, put the two lines `ITEM: UNITS` and `real` (or `metal`) at its top."
        atoms.set_velocities(style.velocities(table.reals("vx", "vy", "vz"), source.path, remedy))
    grouped = {name for group in _COLUMN_GROUPS if table.has(*group) for name in group}
    dropped = [name for name in table.names if not (_KNOWN_COLUMN.fullmatch(name) or name in grouped)]
    if dropped:
        log.warning("%s: the columns %s are dropped.", source.path, ", ".join(dropped))
    return atoms


def _last_frame(source: Source) -> _Items:
    starts = [match.start() for match in re.finditer(r"ITEM:[ \t]+NUMBER[ \t]+OF[ \t]+ATOMS", source.text)]
    if not starts:
        raise InputError(f"{source.path} has no `ITEM: NUMBER OF ATOMS`. Check that it is a LAMMPS dump in text.")
    frames = len(starts)
    items = _items(source, starts[-1], len(source.text))
    if frames > 1 and _is_cut_short(items):
        log.warning("%s: the last frame is cut short, and is left out.", source.path)
        frames -= 1
        items = _items(source, starts[-2], starts[-1])
    elif frames > 1 and not source.text[-1].isspace():
        log.warning("%s ends without a newline. Check that its last number is whole.", source.path)
    heading = items["NUMBER OF ATOMS"][0]
    if _is_cut_short(items) or len(items["ATOMS"]) != _count(items) + 1 or len(items["ATOMS"]) == 1:
        heading.fail("this frame lacks its box, or has not as many atoms as it announces", "Check that it is whole.")
    source.warn_of_frames(frames)
    return items


def _items(source: Source, start: int, end: int) -> _Items:
    items: _Items = {}
    lines: list[Line] = []
    for line in filled_lines(source.path, source.text[start:end], "#", source.text.count("\n", 0, start) + 1):
        if line.text.startswith("ITEM"):
            name = re.match(r"ITEM: (NUMBER OF ATOMS|BOX BOUNDS|ATOMS)\b", " ".join(line.words))
            lines = []
            items.setdefault(name[1] if name else "other", lines)
        lines.append(line)
    if "NUMBER OF ATOMS" not in items:
        lines[0].fail("this item is damaged")
    return items


def _count(items: _Items) -> int:
    line = items["NUMBER OF ATOMS"][-1]
    return line.whole(line.text)


def _is_cut_short(items: _Items) -> bool:
    if "ATOMS" not in items or "BOX BOUNDS" not in items:
        return True
    heading, *lines = items["ATOMS"]
    return not lines or len(lines) < _count(items) or len(lines[-1].words) < len(heading.words) - 2


def _box(item: list[Line]) -> tuple[Box, list[bool]]:
    """Return the box, and whether each axis is shrink-wrapped."""
    heading, *lines = item
    words = heading.text.lower().split()[3:]
    flags = [word for word in words if _BOUNDARY.fullmatch(word)]
    shape = " ".join(word for word in words if word not in flags)
    widths = {"": 2, "xy xz yz": 3, "abc origin": 4}
    if shape not in widths or len(flags) not in (0, 3) or len(lines) != 3:
        heading.fail("the box needs three boundary flags such as pp, and three lines")
    if not flags:
        log.warning("%s has no boundary flags, and is read as periodic.", heading.path)
        flags = ["pp"] * 3
    values = np.array([line.reals(line.words, widths[shape]) for line in lines])
    if shape == "abc origin":
        box = Box(values[:, :3], values[:, 3])
    else:
        tilts = values[:, 2].tolist() if shape else [0.0] * 3
        xy, xz, yz = tilts
        # A dump gives the bounds of the upright box that holds the tilted one.
        overhang = [[min(0, xy, xz, xy + xz), max(0, xy, xz, xy + xz)], [min(0, yz), max(0, yz)], [0, 0]]
        box = restricted_box(heading, values[:, :2] - overhang, tilts)
    periodic = tuple(flag == "pp" for flag in flags)
    is_tight = [flag not in ("pp", "ff") for flag in flags]
    return replace(box, periodic=periodic), is_tight


def _symbols_and_masses(source: Source, table: AtomTable, style: UnitStyle) -> tuple[list[str], list[float]]:
    count = len(table.lines)
    has_numbers = table.has("type") and all(map(is_whole, table.words("type")))
    label_columns = ("element", "typelabel") if has_numbers else ("element", "typelabel", "type")
    named = [name for name in label_columns if table.has(name)]
    labels = table.words(named[0]) if named else [""] * count
    masses: list[float | None] = [None] * count
    if table.has("mass"):
        masses = [positive_mass(line, word, style) for line, word in zip(table.lines, table.words("mass"), strict=True)]
    # Without `dump_modify element`, LAMMPS calls every atom C.
    if set(labels) == {"C"} and (table.has("mass") or (has_numbers and len(set(table.wholes("type"))) > 1)):
        labels = [""] * count
    kinds = list(map(AtomType, labels, masses))
    if has_numbers:
        numbers = table.wholes("type")
    elif named or table.has("mass"):
        order = {kind: number for number, kind in enumerate(dict.fromkeys(kinds), 1)}
        numbers = [order[kind] for kind in kinds]
    else:
        table.heading.fail("no column tells the atoms' elements", "Dump type, element or mass too.")
    types: dict[int, AtomType] = {}
    for line, number, kind in zip(table.lines, numbers, kinds, strict=True):
        first = types.setdefault(number, kind)
        if first != kind and source.elements is None and first.identified() != kind.identified():
            line.fail(f"this atom has {kind}, but another of type {number} has {first}")
    types = name_types(source, types)
    symbols = [types[number].element for number in numbers]
    return symbols, [mass or types[number].final_mass() for mass, number in zip(masses, numbers, strict=True)]
