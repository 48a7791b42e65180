"""The input's sections for statistical ensembles: thermostat, barostat, constraints and path integral."""

from math import pi
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from gpuaimd.errors import InputError
from gpuaimd.settings.collisions import Element
from gpuaimd.settings.numbers import read_number
from gpuaimd.settings.units import read_quantity
from gpuaimd.settings.values import (
    AUTO,
    WORD,
    Energy,
    Length,
    Positive,
    Pressure,
    Real,
    Section,
    Temperature,
    Time,
    listed,
)

_ATOMS = {"distance": 2, "angle": 3, "torsion": 4}


class Thermostat(Section):
    """The section [thermostat], for the canonical ensemble (NVT). `builders/thermostats.py` has the kinds."""

    kind: Annotated[str, WORD] = "nose-hoover"
    temperature: Temperature
    final_temperature: Temperature | None = None
    ramp_time: Annotated[Time | None, AUTO] = None
    time: Annotated[Time | None, AUTO] = None

    @property
    def last_temperature(self) -> float:
        """The temperature at which the ramp ends, in Ha."""
        return self.temperature if self.final_temperature is None else self.final_temperature


class Barostat(Section):
    """The section [barostat], for constant pressure (NPT with a thermostat)."""

    pressure: Pressure = Field(default=read_quantity("0 GPa", "pressure"))
    cell: Annotated[Literal["isotropic", "flexible"], WORD] = "isotropic"
    inertia: Real = 1.0


class Constraint(Section):
    """One section [[constraint]]: an internal coordinate that is held, or moved along a ramp."""

    kind: Annotated[Literal["distance", "angle", "torsion", "coordination"], WORD]
    atoms: Annotated[list[Positive], Field(min_length=1), BeforeValidator(listed)]
    value: Any = None
    final_value: Any = None
    ramp_time: Annotated[Time | None, AUTO] = None
    neighbours: Annotated[list[Positive | Element], Field(min_length=1), BeforeValidator(listed)] | None = None
    radius: Length | None = None
    width: Length = Field(default=read_quantity("0.1 A", "length"))

    @model_validator(mode="after")
    def _is_whole(self) -> Self:
        if len(set(self.atoms)) < len(self.atoms) or len(self.atoms) != _ATOMS.get(self.kind, len(self.atoms)):
            raise ValueError(
                f"has the atoms {self.atoms}. Give a {self.kind} {_ATOMS.get(self.kind, 'only')} different ones."
            )
        if [key is not None for key in (self.neighbours, self.radius)] != [self.kind == "coordination"] * 2:
            raise ValueError("takes neighbours and radius if its kind is coordination, and only then. Mend that.")
        for value in (self.value, self.final_value):
            self.in_atomic_units(value)  # which refuses a wrong one
        return self

    def in_atomic_units(self, value: Any) -> float | None:
        """Return a value of this kind of coordinate in bohr, in radians or as a plain number. None stays None."""
        if value is None:
            return None
        try:
            dimension = {"distance": "length", "coordination": None}.get(self.kind, "angle")
            number = read_quantity(value, dimension) if dimension else read_number(str(value))
        except InputError as error:
            raise ValueError(str(error)) from None
        if number is None or (self.kind != "torsion" and not 0 < number < (pi - 0.01 if self.kind == "angle" else 1e4)):
            raise ValueError(f"has the value {value!r}. Give a positive one, and for an angle under 179 degrees.")
        return float(number)


class PathIntegral(Section):
    """The section [path_integral], for path-integral molecular dynamics (PIMD)."""

    beads: Annotated[Positive, Field(le=4096)]
    coordinates: Annotated[Literal["normal-modes", "staging"], WORD] = "normal-modes"
    centroid: bool = False
    mode_frequency: Annotated[Energy | None, AUTO] = None

    @model_validator(mode="after")
    def _has_a_centroid(self) -> Self:
        if self.centroid and self.coordinates == "staging":
            raise ValueError('has centroid dynamics in staging coordinates. Use coordinates = "normal-modes".')
        return self
