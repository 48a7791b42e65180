"""XYZ files as programs and people write them. ASE reads the extended form once it is tidied."""

import io
import logging
import re
from pathlib import Path
from typing import Any, NoReturn

from ase import Atoms
from ase.data import atomic_numbers, chemical_symbols

from gpuaimd.errors import InputError
from gpuaimd.settings.numbers import read_number
from gpuaimd.settings.structures.source import Source

log = logging.getLogger(__name__)

ISOTOPE_MASSES = {"D": 2.01410177812, "T": 3.0160492779}
_PLAIN_COLUMNS = "species:S:1:pos:R:3"


def read_xyz(source: Source) -> Atoms:
    """The last frame of an XYZ file."""
    frames = _Reader(source.text, source.path).read()
    if len(frames) > 1:
        log.warning("%s holds %d frames. The last one is used.", source.path, len(frames))
    return frames[-1]


def looks_like_xyz(text: str) -> bool:
    """Whether the text starts with a count, a comment and an atom."""
    lines = text.lstrip().split("\n", 3)
    return len(lines) > 2 and lines[0].strip().isdecimal() and _is_atom(lines[2])


def _symbol(label: str) -> str | None:
    """From a symbol in any case, an atomic number, or a label such as C1 or O_w."""
    if label.isdecimal():
        return chemical_symbols[int(label)] if 0 < int(label[:9]) < len(chemical_symbols) else None
    match = re.fullmatch(r"([A-Za-z]{1,2})([^A-Za-z].*)?", label)
    symbol = match[1].capitalize() if match else ""
    return symbol if atomic_numbers.get(symbol) or symbol in ISOTOPE_MASSES else None


def _is_atom(line: str) -> bool:
    words = line.split()
    return len(words) >= 4 and _symbol(words[0]) is not None and None not in map(read_number, words[1:4])


class _Reader:
    def __init__(self, text: str, path: Path) -> None:
        self._lines, self._path = text.rstrip().split("\n"), path

    def read(self) -> list[Any]:
        frames: list[tuple[int, int]] = []
        row = self._next_filled(0)
        while row < len(self._lines) and (count := self._count(row)):
            if row + 2 + count > len(self._lines):
                if not frames:
                    self._fail(
                        row, f"it announces {count} atoms, but {max(len(self._lines) - row - 2, 0)} lines follow the "
                        "comment line", "Mend the count, or add the comment line, which may be empty.",
                    )  # fmt: skip
                log.warning("%s: the frame from line %d is cut short, and is left out.", self._path, row + 1)
                break
            frames.append((row, count))
            row = self._next_filled(row + 2 + count)
        if not frames:
            self._fail(row, "the number of atoms should stand here", "Start the file with it and a comment line.")
        first, count = frames[-1]
        if first + 2 + count == row < len(self._lines) and _is_atom(self._lines[row]):
            self._fail(row, f"this is an atom beyond the {count} that were announced", "Mend the count.")
        return [*[None] * (len(frames) - 1), self._frame(first, count)]

    def _next_filled(self, row: int) -> int:
        while row < len(self._lines) and not self._lines[row].strip():
            row += 1
        return row

    def _count(self, row: int) -> int:
        match = re.match(r"\s*(\d{1,9})\s*($|\s[^\d\s.+-])", self._lines[row])
        return int(match[1]) if match else 0

    def _frame(self, first: int, count: int) -> Atoms:
        comment = self._lines[first + 1]
        declared = re.search(r'\bProperties\s*=\s*"?((?:\w+:[SRIL]:\d+:?)+)', comment, re.IGNORECASE)
        fields = (declared[1] if declared else _PLAIN_COLUMNS).rstrip(":").split(":")
        columns = list(zip(fields[::3], fields[1::3], map(int, fields[2::3]), strict=False))
        if not {"pos", "positions"} & {name.lower() for name, _, _ in columns}:
            self._fail(first + 1, "Properties has no column pos", f"Start it with {_PLAIN_COLUMNS}.")
        rows = [self._tidy(row, columns) for row in range(first + 2, first + 2 + count)]
        keys = [f"Properties={':'.join(f'{_column_name(name)}:{kind.upper()}:{n}' for name, kind, n in columns)}"]
        for key in ("Lattice", "pbc"):
            if value := re.search(rf"""\b{key}\s*=\s*("[^"]*"|'[^']*'|\[.*?\](?=\s*(\w+\s*=|$))|\S+)""", comment, re.I):
                keys += [f"{key}={value[1]}"] if declared or value[1][0] in "\"'[" else []
        from ase.io.extxyz import read_xyz as read_extended

        atoms = next(read_extended(io.StringIO("\n".join([str(count), " ".join(keys), *(r for r, _ in rows), ""]))))
        if not atoms.has("masses") and any(label in ISOTOPE_MASSES for _, label in rows):
            atoms.set_masses([ISOTOPE_MASSES.get(label or "") for _, label in rows])
        return atoms

    def _tidy(self, row: int, columns: list[tuple[str, str, int]]) -> tuple[str, str | None]:
        """The line with plain symbols and numbers and no further columns, and the symbol as it was meant."""
        words, needed = self._lines[row].split(), sum(width for _, _, width in columns)
        if len(words) < needed:
            self._fail(row, f"an atom needs {needed} columns, and this has {len(words)}", "Part them with spaces.")
        symbol = None
        kinds = [(_column_name(name), kind.upper()) for name, kind, width in columns for _ in range(width)]
        for index, ((name, kind), word) in enumerate(zip(kinds, words, strict=False)):
            if name == "species":
                if (symbol := _symbol(word)) is None:
                    self._fail(row, f"{word!r} is no element", "Give a chemical symbol or an atomic number.")
                words[index] = "H" if symbol in ISOTOPE_MASSES else symbol
            elif kind == "R":
                if (value := read_number(word)) is None:
                    remedy = "Use a decimal point, not a comma." if "," in word else "Mend it."
                    self._fail(row, f"{word!r} is not a finite number", remedy)
                words[index] = repr(value)
        return " ".join(words[:needed]), symbol

    def _fail(self, row: int, cause: str, remedy: str) -> NoReturn:
        raise InputError(f"{self._path}, line {row + 1}: {cause}. {remedy}")


def _column_name(name: str) -> str:
    return name if name == "Z" else name.lower()
