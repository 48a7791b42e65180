"""Quantities with units. Inside the program everything is in Hartree atomic units."""

import re
import unicodedata
from math import radians

from ase import units as ase_units

from gpuaimd.errors import InputError
from gpuaimd.settings.numbers import NUMBER, read_number

# Each constant is that unit in atomic units: multiply by it on the way in, and divide on the way out.
ANGSTROM = 1 / ase_units.Bohr
ELECTRONVOLT = 1 / ase_units.Hartree
KELVIN = ase_units.kB * ELECTRONVOLT
FEMTOSECOND = ase_units.fs / ase_units.AUT
DALTON = ase_units._amu / ase_units._me
ASE_VELOCITY = ANGSTROM * ase_units.AUT
WAVE_NUMBER = ase_units.invcm * ELECTRONVOLT  # 1/cm, as an angular frequency
SPEED_OF_LIGHT = 1 / ase_units.alpha
GIGAPASCAL = ase_units.GPa * ELECTRONVOLT / ANGSTROM**3
_VOLT_PER_METRE = ELECTRONVOLT / (1e10 * ANGSTROM)
_WATT_PER_CM2 = 2e4 * _VOLT_PER_METRE**2 / (ase_units._eps0 * ase_units._c)  # as the square of the peak field

# For each kind of quantity: the units that messages offer, each with its size and its further spellings.
_UNITS: dict[str, dict[str, tuple[float, str]]] = {
    "length": {
        "bohr": (1.0, "bohrs a0 au"),
        "A": (ANGSTROM, "ang angstrom angstroms angstroem"),
        "nm": (10 * ANGSTROM, "nanometer nanometre"),
        "pm": (ANGSTROM / 100, "picometer picometre"),
    },
    "time": {
        "fs": (FEMTOSECOND, "femtosecond femtoseconds"),
        "as": (FEMTOSECOND / 1000, "attosecond attoseconds"),
        "ps": (1000 * FEMTOSECOND, "picosecond picoseconds"),
        "au": (1.0, "aut"),
    },
    "energy": {
        "Ha": (1.0, "hartree hartrees eh au"),
        "mHa": (1e-3, "millihartree"),
        "Ry": (0.5, "ryd rydberg rydbergs"),
        "eV": (ELECTRONVOLT, "electronvolt"),
        "meV": (ELECTRONVOLT / 1000, ""),
        "keV": (1000 * ELECTRONVOLT, ""),
        "K": (KELVIN, "kelvin"),
        "/cm": (WAVE_NUMBER, "1/cm cm-1 cm^-1"),
    },
    "temperature": {
        "K": (KELVIN, "kelvin"),
        "eV": (ELECTRONVOLT, "electronvolt"),
        "meV": (ELECTRONVOLT / 1000, ""),
        "Ha": (1.0, "hartree hartrees eh au"),
        "mHa": (1e-3, "millihartree"),
        "Ry": (0.5, "ryd rydberg rydbergs"),
    },
    "pressure": {
        "GPa": (GIGAPASCAL, ""),
        "MPa": (GIGAPASCAL / 1000, ""),
        "kbar": (GIGAPASCAL / 10, ""),
        "bar": (GIGAPASCAL / 1e4, ""),
        "atm": (1.01325e-4 * GIGAPASCAL, ""),
        "au": (1.0, "ha/bohr3 ha/bohr^3"),
    },
    "angle": {"deg": (radians(1), "degree degrees \N{DEGREE SIGN}"), "rad": (1.0, "radian radians")},
    "mass": {"au": (1.0, "me")},
    "force": {"eV/A": (ELECTRONVOLT / ANGSTROM, "ev/ang ev/angstrom"), "Ha/bohr": (1.0, "au"), "Ry/bohr": (0.5, "")},
    "wave number": {"au": (1.0, "/bohr 1/bohr bohr-1 bohr^-1"), "/A": (1 / ANGSTROM, "1/a a-1 a^-1 /ang /angstrom")},
    "electric field": {
        "V/A": (1e10 * _VOLT_PER_METRE, "v/ang v/angstrom"),
        "V/nm": (1e9 * _VOLT_PER_METRE, ""),
        "V/m": (_VOLT_PER_METRE, ""),
        "au": (1.0, ""),
    },
    "intensity": {"W/cm2": (_WATT_PER_CM2, "w/cm^2"), "TW/cm2": (1e12 * _WATT_PER_CM2, "tw/cm^2")},
    "wall time": {  # in seconds
        "s": (1.0, "sec second seconds"),
        "min": (60.0, "m minute minutes"),
        "h": (3600.0, "hr hour hours"),
        "d": (86400.0, "day days"),
    },
}
_QUANTITY = re.compile(rf"({NUMBER})\s*(.*)", re.ASCII | re.DOTALL)
_SLURM_TIME = re.compile(r"(?:(?:(\d{1,9})-)?(\d{1,9}):)?(\d{1,9}):(\d{1,9})", re.ASCII)
_SLURM_SECONDS = (86400, 3600, 60, 1)  # in each field of that pattern


def _sizes_by_spelling(units: dict[str, tuple[float, str]]) -> dict[str, float]:
    sizes: dict[str, float] = {}
    for name, (size, spellings) in units.items():
        sizes |= dict.fromkeys([name.lower(), *spellings.split()], size)
    return sizes


_FACTORS = {kind: _sizes_by_spelling(units) for kind, units in _UNITS.items()}


class Quantity(float):
    """A value in atomic units that remembers how it was written, so that it is stored without rounding."""

    text: str


def read_quantity(text: object, kind: str) -> Quantity:
    """Read a number with a unit, such as "0.5 fs". `kind` is what it measures, such as "time".

    The message of an InputError is worded to follow the name of the key.
    """
    offered = list(_UNITS[kind])
    if isinstance(text, Quantity):
        text = text.text
    written = str(text).strip().replace("\N{MINUS SIGN}", "-")
    if re.match(r"[+-]?\d*,\d", written):
        raise InputError(f'"{written}" has a comma in its number. Use a decimal point, and no separators.')
    match = _QUANTITY.fullmatch(written)
    number = read_number(match[1]) if match else None
    if match is None or number is None:
        raise InputError(f'"{written}" is not a finite number with a unit. Write it like "1.5 {offered[0]}".')
    # Without its accents, the sign for angstrom is a plain A.
    unit = "".join(c for c in unicodedata.normalize("NFKD", match[2]) if not unicodedata.combining(c))
    if unit == "MeV":
        raise InputError(f'"{written}" would be read as meV, since letter case is ignored. Write it in keV or meV.')
    unit = unit.lower().replace("a.u.", "au").strip()
    if not unit:
        raise InputError(f'{written} has no unit. Write it like "{written} {offered[0]}", in {", ".join(offered)}.')
    if unit not in _FACTORS[kind]:
        other = next((f"a unit of {name}" for name, factors in _FACTORS.items() if unit in factors), "no known unit")
        raise InputError(f'"{match[2]}" is {other}. Use a unit of {kind}: {", ".join(offered)}.')
    if number and not 1e-30 < abs(number) < 1e30:
        raise InputError(f'"{written}" is out of all range. Check its exponent.')
    quantity = Quantity(number * _FACTORS[kind][unit])
    quantity.text = written
    return quantity


def read_option(option: str, text: str, kind: str, *, zero_allowed: bool = False) -> Quantity:
    """Read the positive quantity of a command-line option. Messages start with the name `option`."""
    try:
        quantity = read_quantity(text, kind)
    except InputError as error:
        raise InputError(f"{option}: {error}") from None
    if quantity < 0 or (quantity == 0 and not zero_allowed):
        raise InputError(f'{option}: "{text}" is not allowed. Give a positive {kind}.')
    return quantity


def read_wall_time(text: str) -> float:
    """Return the seconds in "90 min", in a bare number, or in Slurm's [[days-]hours:]minutes:seconds."""
    clock = _SLURM_TIME.fullmatch(text.strip())
    if clock:
        return float(sum(int(field or 0) * size for field, size in zip(clock.groups(), _SLURM_SECONDS, strict=True)))
    try:
        seconds = read_number(text.strip()) or float(read_quantity(text, "wall time"))
    except InputError as error:
        raise InputError(f"--walltime: {error}") from None
    if seconds <= 0:
        raise InputError(f'--walltime: "{text}" leaves no time. Give the length of the job, such as "12 h".')
    return seconds
