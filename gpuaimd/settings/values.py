"""The kinds of value that the input's keys take."""

import re
from functools import partial
from math import hypot
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, PlainSerializer, PlainValidator

from gpuaimd.errors import InputError
from gpuaimd.settings.numbers import read_number
from gpuaimd.settings.units import Quantity, read_quantity


def _quantity(kind: str, zero_allowed: bool, value: Any) -> Quantity:
    quantity = _signed_quantity(kind, value)
    if quantity < 0 or (quantity == 0 and not zero_allowed):
        raise ValueError(f'"{quantity.text}" is not allowed. Give a positive {kind}.')
    return quantity


def _signed_quantity(kind: str, value: Any) -> Quantity:
    try:
        return read_quantity(value, kind)
    except InputError as error:
        raise ValueError(str(error)) from None


def listed(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


def _word(value: Any) -> Any:
    return value.strip().lower().replace("_", "-").replace(" ", "-") if isinstance(value, str) else value


def _automatic(value: Any) -> Any:
    return None if _word(value) == "auto" else value


def _number(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("is true or false, where a number is needed.")
    if isinstance(value, str) and "," in value:
        raise ValueError(f'"{value}" has a comma in its number. Use a decimal point, and no separators.')
    return value


def _pseudopotentials(value: Any) -> str | dict[str, str]:
    def source(entry: Any) -> str:
        if not isinstance(entry, str):
            raise ValueError('must be "tm", "gth", "paw", a folder, or a table such as { C = "C.upf" }.')
        return _word(entry) if _word(entry) in ("tm", "gth", "paw") else entry

    if isinstance(value, dict):
        return {str(element).strip().capitalize(): source(entry) for element, entry in value.items()}
    return source(value)


def _per_cent(value: Any) -> Any:
    if isinstance(_number(value), str) and value.endswith("%") and (number := read_number(value[:-1].strip())):
        return number / 100
    return value


def _axis(value: Any) -> Any:
    return [float(axis == _word(value)) for axis in "xyz"] if _word(value) in ("x", "y", "z") else value


def _not_zero(vector: list[float]) -> list[float]:
    if hypot(*vector) < 1e-9:
        raise ValueError('has no length. Give "x", "y", "z" or three numbers, such as [1, 1, 0].')
    return vector


def _by_spin(value: Any) -> Any:
    return [value] if isinstance(value, list) and not any(isinstance(entry, list) for entry in value) else value


def _within_capacity(spins: list[list[float]]) -> list[list[float]]:
    if max(map(max, spins)) > 2 / len(spins) or not sum(spins[0]) > 0 or sum(spins[0]) < sum(spins[-1]):
        raise ValueError(
            "must be one list of numbers up to 2, or two lists of numbers up to 1 with the fuller spin first."
        )
    return spins


def _cube(value: Any) -> str:
    name = str(value).lower().replace(" ", "")
    if not re.fullmatch(r"density|spin|homo(-\d{1,9})?|lumo(\+\d{1,9})?|[1-9]\d{0,9}", name, re.ASCII):
        raise ValueError(
            f'has {value!r}. Give "density", "spin", "homo", "homo-1", "lumo" or a state\'s number, from 1.'
        )
    return name


_AS_WRITTEN = PlainSerializer(lambda quantity: quantity.text)
Length = Annotated[float, PlainValidator(partial(_quantity, "length", False)), _AS_WRITTEN]
Time = Annotated[float, PlainValidator(partial(_quantity, "time", False)), _AS_WRITTEN]
Energy = Annotated[float, PlainValidator(partial(_quantity, "energy", False)), _AS_WRITTEN]
Temperature = Annotated[float, PlainValidator(partial(_quantity, "temperature", True)), _AS_WRITTEN]
Pressure = Annotated[float, PlainValidator(partial(_signed_quantity, "pressure")), _AS_WRITTEN]
Mass = Annotated[float, PlainValidator(partial(_quantity, "mass", False)), _AS_WRITTEN]
WallTime = Annotated[float, PlainValidator(partial(_quantity, "wall time", False)), _AS_WRITTEN]
Delay = Annotated[float, PlainValidator(partial(_quantity, "time", True)), _AS_WRITTEN]
Force = Annotated[float, PlainValidator(partial(_quantity, "force", False)), _AS_WRITTEN]
WaveNumber = Annotated[float, PlainValidator(partial(_quantity, "wave number", False)), _AS_WRITTEN]
Kerker = Annotated[
    float,
    PlainValidator(lambda value: _quantity("wave number", True, "0 au" if value is False else value)),
    _AS_WRITTEN,
]
ElectricField = Annotated[float, PlainValidator(partial(_quantity, "electric field", False)), _AS_WRITTEN]
Intensity = Annotated[float, PlainValidator(partial(_quantity, "intensity", False)), _AS_WRITTEN]
Finite = Annotated[float, Field(gt=-1e9, lt=1e9, allow_inf_nan=False), BeforeValidator(_number)]
Direction = Annotated[
    list[Finite], Field(min_length=3, max_length=3), BeforeValidator(_axis), AfterValidator(_not_zero)
]
Occupations = Annotated[
    list[Annotated[list[Annotated[Finite, Field(ge=0)]], Field(min_length=1)]],
    Field(min_length=1, max_length=2),
    BeforeValidator(_by_spin),
    AfterValidator(_within_capacity),
]
Cube = Annotated[str, PlainValidator(_cube)]
PseudopotentialSource = Annotated[Any, PlainValidator(_pseudopotentials)]
Whole = Annotated[int, Field(ge=-(2**62), le=2**62), BeforeValidator(_number)]
Count = Annotated[int, Field(ge=0, le=2**62), BeforeValidator(_number)]
Positive = Annotated[int, Field(ge=1, le=2**62), BeforeValidator(_number)]
Real = Annotated[float, Field(gt=0, lt=1e9, allow_inf_nan=False), BeforeValidator(_number)]
Fraction = Annotated[float, Field(gt=0, le=0.2, allow_inf_nan=False), BeforeValidator(_per_cent)]
Triple = Annotated[list[Positive], Field(min_length=3, max_length=3)]
WORD, AUTO = BeforeValidator(_word), BeforeValidator(_automatic)


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, validate_default=True)
