"""The input's sections for collisions: the projectile, and corrections of the repulsion at short range."""

from pathlib import Path
from typing import Annotated, Self

from pydantic import BeforeValidator, Field, model_validator

from gpuaimd.errors import InputError
from gpuaimd.files import read_text
from gpuaimd.settings.pair_table import read_pair_table
from gpuaimd.settings.values import Direction, Energy, Finite, Length, Positive, Section, Whole

Element = Annotated[str, BeforeValidator(lambda name: name.strip().capitalize() if isinstance(name, str) else name)]


class Projectile(Section):
    """The [projectile] section: one atom that is shot at the others with a given kinetic energy."""

    atom: Positive | None = None
    energy: Energy
    direction: Direction
    charge: Whole = 0
    path: Length | None = None


def _read_curve(value: object) -> object:
    """Replace a file's name by its rows, so that a checkpoint has them."""
    if not isinstance(value, str):
        return value
    try:
        return read_pair_table(read_text(Path(value), "table"), value)
    except InputError as error:
        raise ValueError(str(error)) from None


class PairCorrection(Section):
    """A [[pair_correction]] section: an added energy between two elements, as rows of angstrom and eV."""

    elements: Annotated[list[Element], Field(min_length=2, max_length=2)]
    table: Annotated[list[Annotated[list[Finite], Field(min_length=2, max_length=2)]], BeforeValidator(_read_curve)]

    @model_validator(mode="after")
    def _is_a_curve(self) -> Self:
        distances = [row[0] for row in self.table]
        if len(distances) < 3 or distances != sorted(set(distances)) or not 0 <= distances[0] < distances[-1] <= 10:
            raise ValueError("needs three or more rows of angstrom and eV, with distances that rise, to 10 A at most.")
        return self
