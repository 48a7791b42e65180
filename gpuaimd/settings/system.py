"""The input's [system] section: the atoms, and their electrons."""

from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from gpuaimd.settings.units import read_quantity
from gpuaimd.settings.values import (
    AUTO,
    WORD,
    Count,
    Occupations,
    Positive,
    PseudopotentialSource,
    Section,
    Temperature,
    Whole,
)


class System(Section):
    structure: str | None = None
    start_from: str | None = None
    periodic: bool | None = None
    xc: Annotated[str, AfterValidator(lambda name: name.strip().upper())] = "LDA"
    pseudopotentials: PseudopotentialSource = "tm"
    charge: Whole = 0
    unpaired_electrons: Annotated[Count | None, AUTO] = None
    electronic_temperature: Temperature = Field(default=read_quantity("0 K", "temperature"))
    states: Annotated[Positive | None, AUTO] = None
    occupations: Occupations | None = None
    state: Annotated[Literal["ground", "s1"], WORD] = "ground"
