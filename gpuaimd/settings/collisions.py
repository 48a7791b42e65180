"""The input's sections for collisions: the projectile, and corrections of the repulsion at short range."""

import re
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, model_validator

from gpuaimd.errors import InputError
from gpuaimd.files import read_text
from gpuaimd.settings.numbers import read_number
from gpuaimd.settings.values import Direction, Energy, Finite, Length, Positive, Section, Whole

Element = Annotated[str, BeforeValidator(lambda name: name.strip().capitalize() if isinstance(name, str) else name)]


class Projectile(Section):
    atom: Positive | None = None
    energy: Energy
    direction: Direction
    charge: Whole = 0
    path: Length | None = None


def _read_curve(value: Any) -> Any:
    """A file's rows take its name's place, so that a checkpoint has them."""
    if not isinstance(value, str):
        return value
    try:
        text = read_text(Path(value), "table")
    except InputError as error:
        raise ValueError(str(error)) from None
    if unit := re.search(r"\b(bohr|hartree|ha|ry|nm|pm|kev|kj|kcal)\b", text, re.IGNORECASE):
        raise ValueError(f"{value} speaks of {unit[0]}, but is read as angstrom and eV. Convert it.")
    rows: list[list[float | None]] = []
    for number, line in enumerate(text.splitlines(), 1):
        words = re.findall(r'[^\s,;"]+', re.sub(r"#(?![A-Z/0]{3}).*", "", line))  # #N/A is no comment
        row = list(map(read_number, words))
        if not row or (not rows and set(row) == {None}):  # a heading
            continue
        if len(row) != 2 or None in row:
            raise ValueError(
                f"line {number} of {value} is not two numbers, a distance and an energy, with decimal points."
            )
        rows.append(row)
    return rows


class PairCorrection(Section):
    elements: Annotated[list[Element], Field(min_length=2, max_length=2)]
    table: Annotated[list[Annotated[list[Finite], Field(min_length=2, max_length=2)]], BeforeValidator(_read_curve)]

    @model_validator(mode="after")
    def _is_a_curve(self) -> Self:
        distances = [row[0] for row in self.table]
        if len(distances) < 3 or distances != sorted(set(distances)) or not 0 <= distances[0] < distances[-1] <= 10:
            raise ValueError("needs three or more rows of angstrom and eV, with distances that rise, to 10 A at most.")
        return self
