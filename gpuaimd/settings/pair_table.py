"""A pair correction's table: distances in angstrom and energies in eV, from a text file or a spreadsheet."""

import csv
import re
from dataclasses import dataclass

from gpuaimd.errors import InputError
from gpuaimd.settings.numbers import numbers_among, read_number

_DISTANCE_WORDS = {"r", "rij", "d", "dist", "distance", "distances", "sep", "separation", "radius", "length"}
_ENERGY_WORDS = {"e", "de", "v", "dv", "u", "epot", "energy", "energies", "potential", "pot", "phi", "correction"}
_OTHER_WORDS = {"force", "forces", "dr", "gradient", "derivative", "slope", "error", "err", "std", "sigma"}
_FOREIGN_UNIT = re.compile(
    r"(?<![a-z])(bohrs?|hartrees?|m?ha|m?ry|rydbergs?|nm|pm|[km]ev|kj|kcal|kelvin|a\.u|cm\^?-1)(?![a-z])"
    r"|(?<=[(\[/_])(?-i:au|a0|Eh|J|m)(?![a-z])|(?<=[(\[/])(?-i:K)(?![a-z])",
    re.IGNORECASE,
)
_COMMENT = re.compile(r"#(?![A-Z/0]{3}).*")  # a spreadsheet's #N/A or #DIV/0! is no comment
_REMEDY = 'Name one column "distance" and one "energy" in a header, or keep only those two.'


@dataclass(frozen=True)
class _Header:
    """The header's index among the lines, its names, and the indices of the distance and the energy."""

    row: int
    names: list[str]
    columns: tuple[int, int]

    @property
    def width(self) -> int:
        """The number of columns."""
        return len(self.names)


def read_pair_table(text: str, origin: str) -> list[list[float]]:
    """Return the rows of a distance and an energy in a file's text. `origin` names the file in messages.

    A header chooses the columns by name. Without a header there must be two.
    """
    lines = text.split("\n")
    start = next((row for row, line in enumerate(lines) if _is_data(line)), len(lines))
    first_data = _COMMENT.sub("", lines[start]) if start < len(lines) else ""
    header = _find_header(lines[:start], len(_cells(first_data)), origin)
    rows: list[list[float]] = []
    for row, line in enumerate(lines):
        content = _COMMENT.sub("", line)
        words = re.findall(r'[^\s,;"]+', content)
        is_heading = not rows and ((header and row <= header.row) or not numbers_among(words))
        if header and row >= header.row and header.width > 2 and (words or row == header.row):
            cells = header.names if row == header.row else _cells(content, header.width)
            if len(cells) == header.width:
                words = [cells[column] for column in header.columns]
                comment = "" if row == header.row else line.removeprefix(content)
                line = " ".join(words) + comment  # the units of the other columns do not matter
            elif not is_heading:
                raise InputError(
                    f"line {row + 1} of {origin} has {len(cells)} columns, and the header has {header.width}. Give "
                    "each row all columns, with decimal points."
                )
        elif header and header.columns == (1, 0):
            words.reverse()
        unit = _FOREIGN_UNIT.search(line)
        if unit:
            raise InputError(f"{origin} speaks of {unit[0]}, but is read as angstrom and eV. Convert it.")
        if is_heading or not words:
            continue
        numbers = numbers_among(words)
        if not len(words) == len(numbers) == 2:
            remedy = f" {_REMEDY}" if len(words) > 2 and not header else ""
            raise InputError(
                f"line {row + 1} of {origin} is not two numbers, a distance and an energy, with decimal points.{remedy}"
            )
        rows.append(numbers)
    return rows


def _is_data(line: str) -> bool:
    """Tell whether two or more of a line's cells are numbers, be it with a decimal comma."""
    content = _COMMENT.sub("", line)
    return sum(read_number(cell.replace(",", ".")) is not None for cell in _cells(content)) >= 2


def _cells(line: str, width: int | None = None) -> list[str]:
    """Split a line into cells, by a delimiter that gives `width` of them if there is one."""
    unquoted = re.sub(r'"[^"]*"', "", line)
    delimiters = [mark for mark in ";\t," if mark in unquoted]
    if not delimiters:
        return _split(line, None, width)
    # A note may hold another delimiter, and aligned columns may be parted by several tabs.
    readings = [_split(line, delimiter, width) for delimiter in delimiters]
    if delimiters == ["\t"] and len(readings[0]) > (width or 0):
        readings.append(_split(line, None, width))
    return next((cells for cells in readings if len(cells) == width), readings[0])


def _split(line: str, delimiter: str | None, width: int | None) -> list[str]:
    """Split a line at a delimiter, or at white space for None. Empty cells at its end, beyond `width`, are dropped."""
    if delimiter is None:  # a unit in brackets, or after a slash, belongs to the name before it
        cells = re.findall(r'"[^"]*"|[^\s(\[]+(?:\s*[(\[][^)\]]{0,40}[)\]]|\s+/\s+\S+)*', line)
    else:
        try:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            cells = [line]
    cells = [cell.strip().strip('",').strip() for cell in cells]
    while cells and not cells[-1] and len(cells) > (width or 0):
        cells.pop()
    return cells


def _role(name: str) -> str:
    """Tell what a column's name says that it holds: "distance", "energy", "other", or "" if it does not say."""
    words = re.findall(r"[a-z]+", re.sub(r"[(\[].*", "", name.lower()))
    if _OTHER_WORDS & set(words) or words == ["f"]:
        return "other"
    if _ENERGY_WORDS & set(words):
        return "energy"
    return "distance" if _DISTANCE_WORDS & set(words) else ""


def _find_header(lines: list[str], width: int, origin: str) -> _Header | None:
    """Find the last line above the data that names the columns. `width` counts the cells of the first row."""
    for row, line in reversed(list(enumerate(lines))):
        names = _cells(line.lstrip("# "))
        if "\t\t" in line:  # aligned columns
            names = [name for name in names if name]
        roles = list(map(_role, names))
        is_prose = len(names) != width and (width == 2 or not re.search("[;\t,]", line))
        if is_prose or "distance" not in roles:
            continue
        if roles.count("distance") == roles.count("energy") == 1:
            return _Header(row, names, (roles.index("distance"), roles.index("energy")))
        if len(names) == width and (width > 2 or roles == ["distance", "other"]):
            found = [f"{roles.count(role)} for the {role}" for role in ("distance", "energy")]
            raise InputError(
                f"the header of {origin}, in line {row + 1}, has the columns {', '.join(names)[:200]}: "
                f"{' and '.join(found)}. {_REMEDY}"
            )
    return None
