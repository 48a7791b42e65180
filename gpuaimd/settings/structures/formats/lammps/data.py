"""LAMMPS data files, as `read_data` takes them and `write_data` leaves them."""

import logging
import re

import numpy as np
from ase import Atoms

from gpuaimd.arrays import Floats
from gpuaimd.errors import InputError
from gpuaimd.settings.numbers import read_number
from gpuaimd.settings.structures.formats.atom_types import AtomType, name_types
from gpuaimd.settings.structures.formats.lammps.atoms import (
    IMAGES,
    AtomTable,
    Box,
    atoms_in_box,
    positive_mass,
    restricted_box,
)
from gpuaimd.settings.structures.formats.lammps.units import unit_style
from gpuaimd.settings.structures.formats.lines import Line, filled_lines, is_whole
from gpuaimd.settings.structures.formats.source import Source
from gpuaimd.settings.structures.size import check_atom_count

log = logging.getLogger(__name__)

_COLUMNS = {
    "atomic": "id type x y z",
    "charge": "id type q x y z",
    "molecular": "id mol type x y z",
    "bond": "id mol type x y z",
    "angle": "id mol type x y z",
    "full": "id mol type q x y z",
    "dipole": "id type q x y z mux muy muz",
    "spin": "id type x y z spx spy spz sp",
    "hybrid": "id type x y z",
}
_COMMON_STYLES = ("atomic", "charge", "molecular", "full")
_READ_SECTIONS = ("atoms", "velocities", "masses", "atom type labels")
_SECTION = re.compile(
    r"atoms|velocities|masses|bonds|angles|dihedrals|impropers|ellipsoids|lines|triangles|bodies|cmap"
    r"|[a-z][a-z0-9]* (coeffs|type labels)"
)
_COUNT = re.compile(
    r"atoms|bonds|angles|dihedrals|impropers|ellipsoids|lines|triangles|bodies|crossterms"
    r"|(atom|bond|angle|dihedral|improper) types|extra \w+ per atom"
)
_BOX_ENTRIES = ("xlo xhi", "ylo yhi", "zlo zhi", "xy xz yz", "avec", "bvec", "cvec", "abc origin")
_UNITS = re.compile(r"\bunits\b\s*[=:]?\s*(real|metal|electron|si|cgs|micro|nano|lj)\b", re.IGNORECASE)


def looks_like_lammps_data(text: str) -> bool:
    """Tell whether a text starts with the header of a LAMMPS data file."""
    head = text[:20_000]
    has_count = re.search(r"^[ \t]*\d+[ \t]+atoms[ \t]*(#|$)", head, re.MULTILINE | re.IGNORECASE)
    return bool(has_count and re.search(r"\d[ \t]+(xlo[ \t]+xhi|avec|atom[ \t]+types)\b", head, re.IGNORECASE))


def read_lammps_data(source: Source) -> Atoms:
    """Read the atoms of a data file in the order of their ids, with masses, velocities, charges and moments."""
    return _Reader(source).read()


class _Reader:
    def __init__(self, source: Source) -> None:
        self._source = source
        self._header: dict[str, Line] = {}
        self._headings: dict[str, Line] = {}
        self._sections: dict[str, list[Line]] = {}
        title, _, body = source.text.partition("\n")
        if re.fullmatch(r"\s*\d+\s+atoms\s*", title):  # the title was left out
            self._split(filled_lines(source.path, source.text, "#"))
        else:
            self._split(filled_lines(source.path, body, "#", 2))
        for name, found in (("line `N atoms`", "atoms" in self._header), ("section Atoms", "atoms" in self._sections)):
            if not found:
                raise InputError(f"{source.path} has no {name}. Check that it is a whole LAMMPS data file.")
        above = source.text.split("\n", self._headings["atoms"].number)[:-1]
        stated = _UNITS.search("\n".join(above))
        self._style = unit_style(stated[1] if stated else None, source.path)
        self._labels = {line.words[1]: line.whole(line.words[0]) for line in self._pairs("atom type labels")}

    def _split(self, lines: list[Line]) -> None:
        """Sort the lines into the entries of the header and the sections."""
        section: list[Line] | None = None
        for line in lines:
            name = " ".join(line.words).lower()
            if _SECTION.fullmatch(name) or (section is not None and re.fullmatch(r"[a-z]+", name)):
                if name in self._sections:
                    line.fail(f"this is a second section {line.text}", "Remove one.")
                section = []
                self._sections[name] = section
                self._headings[name] = line
            elif section is not None:
                section.append(line)
            elif read_number(line.words[0]) is None and not self._header:  # more of the title
                continue
            else:
                entry = " ".join(word for word in name.split() if word.isalpha() and word not in ("nan", "inf"))
                if not (_COUNT.fullmatch(entry) or entry in _BOX_ENTRIES) or entry in self._header:
                    line.fail(f"`{line.text[:60]}` is no entry of the header, or repeats one")
                self._header[entry] = line

    def read(self) -> Atoms:
        table = self._table()
        numbers = [self._type(line, word) for line, word in zip(table.lines, table.words("type"), strict=True)]
        types = name_types(self._source, self._types(set(numbers)))
        atoms = atoms_in_box(table, self._box(), self._style, [types[number].element for number in numbers])
        atoms.set_masses([types[number].final_mass() for number in numbers])
        if "velocities" in self._sections:
            remedy = "To use them, add `units = real` or `units = metal` to its first line."
            atoms.set_velocities(self._style.velocities(self._velocities(table), self._source.path, remedy))
        dropped = [line.text for name, line in self._headings.items() if name not in _READ_SECTIONS]
        if table.has("mux"):
            dropped.append("the atoms' dipoles")
        if table.has("other"):
            dropped.append("the columns of the hybrid style after z")
        if dropped:
            log.warning("%s: the force field is not read. Dropped: %s.", self._source.path, ", ".join(dropped))
        return atoms

    def _numbers(self, entry: str, count: int) -> list[float]:
        if entry not in self._header:
            raise InputError(f"{self._source.path} has no `{entry}` in its header. Give the whole box.")
        line = self._header[entry]
        return line.reals(line.words[: -len(entry.split())], count)

    def _count(self, entry: str) -> int:
        return self._header[entry].whole(self._header[entry].words[0]) if entry in self._header else 0

    def _box(self) -> Box:
        if "avec" in self._header:
            vectors = np.array([self._numbers(entry, 3) for entry in ("avec", "bvec", "cvec")])
            origin = self._numbers("abc origin", 3) if "abc origin" in self._header else [0.0] * 3
            return Box(vectors, np.array(origin))
        bounds = np.array([self._numbers(entry, 2) for entry in _BOX_ENTRIES[:3]])
        tilts = self._numbers("xy xz yz", 3) if "xy xz yz" in self._header else [0.0] * 3
        return restricted_box(self._header["xlo xhi"], bounds, tilts)

    def _per_atom(self, name: str) -> list[Line]:
        lines = self._sections[name]
        if len(lines) != self._count("atoms") or not lines:
            self._headings[name].fail(
                f"this section has {len(lines)} lines, and the header announces {self._count('atoms')} atoms",
                "Check that the file is whole, or mend the count.",
            )
        return lines

    def _table(self) -> AtomTable:
        heading = self._headings["atoms"]
        lines = self._per_atom("atoms")
        check_atom_count(len(lines), str(self._source.path))
        width = len(lines[0].words)
        hint = re.split(r"[\s/]", heading.comment.lower(), maxsplit=1)[0]
        style = hint if hint in _COLUMNS else self._only_style_that_fits(heading, lines)
        names = _COLUMNS[style].split()
        if style == "hybrid":
            names += ["other"] * (width - len(names))
        elif width == len(names) + len(IMAGES):
            names += IMAGES
        return AtomTable(heading, names, lines)

    def _only_style_that_fits(self, heading: Line, lines: list[Line]) -> str:
        remedy = f"Name it, as in `Atoms # full`. The styles on offer are {', '.join(_COLUMNS)}."
        if re.fullmatch(r"[a-z/]+", heading.comment):
            heading.fail(f"the atom style {heading.comment[:40]} is not on offer", remedy)
        styles = [style for style in _COMMON_STYLES if all(self._fits(style, line.words) for line in lines)]
        if self._count("bonds"):
            styles = [style for style in styles if "mol" in _COLUMNS[style]]
        if len(styles) != 1:
            heading.fail(f"the columns fit {' and '.join(styles) or 'no common atom style'}", remedy)
        return styles[0]

    def _fits(self, style: str, words: list[str]) -> bool:
        names = _COLUMNS[style].split()
        if len(words) - len(names) not in (0, len(IMAGES)):
            return False
        row = dict(zip(names, words, strict=False))
        return self._is_type(row["type"]) and all(map(is_whole, [row.get("mol", "0"), *words[len(names) :]]))

    def _is_type(self, word: str) -> bool:
        return word in self._labels or (is_whole(word) and 1 <= int(word) <= (self._count("atom types") or int(word)))

    def _type(self, line: Line, word: str) -> int:
        if not self._is_type(word):
            line.fail(f"{word[:40]!r} is none of the atom types of the header", "Check it, and the atom style.")
        return self._labels[word] if word in self._labels else int(word)

    def _pairs(self, name: str) -> list[Line]:
        """Return the lines of a section that gives one value for each type."""
        for line in self._sections.get(name, []):
            if len(line.words) != 2:
                line.fail(f"a line of {self._headings[name].text} needs a type and one value")
        return self._sections.get(name, [])

    def _types(self, used: set[int]) -> dict[int, AtomType]:
        labels = {number: label for label, number in self._labels.items()}
        types = {number: AtomType(label) for number, label in labels.items()}
        weighed = set()
        for line in self._pairs("masses"):
            number = self._type(line, line.words[0])
            if number in weighed:
                line.fail(f"type {number} has a second mass", "Remove one.")
            weighed.add(number)
            types[number] = AtomType(labels.get(number, line.comment), positive_mass(line, line.words[1], self._style))
        if weighed and used - weighed:
            self._headings["masses"].fail(f"type {min(used - weighed)} has no mass", "Add it.")
        return {number: types.get(number, AtomType()) for number in used}

    def _velocities(self, atoms: AtomTable) -> Floats:
        lines = self._per_atom("velocities")
        further = ["other"] * (len(lines[0].words) - 4) if atoms.has("other") else []
        table = AtomTable(self._headings["velocities"], ["id", "vx", "vy", "vz", *further], lines)
        if table.wholes("id") != atoms.wholes("id"):
            table.heading.fail("the ids of the velocities are not those of the atoms")
        return table.reals("vx", "vy", "vz")
