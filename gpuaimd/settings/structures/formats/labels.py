"""Elements from the labels, names and type numbers of atoms. A label that leaves a doubt is refused."""

import logging
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from ase import Atoms
from ase.data import atomic_masses, atomic_numbers, covalent_radii
from scipy.spatial import KDTree

from gpuaimd.arrays import Floats
from gpuaimd.errors import InputError
from gpuaimd.settings.structures.formats.source import Source

log = logging.getLogger(__name__)

ISOTOPE_MASSES = {"D": 2.01410177812, "T": 3.0160492779}
_ORGANIC = ("H", "C", "N", "O", "P", "S")
# Symbols that start with an organic element's letter, but that force fields do not use as names of its atoms.
_PLAIN_SYMBOLS = ("Cl", "Cr", "Cu", "Ni", "Si", "Sn", "Sr", "Pt")
_CHARMM_IONS = {"LIT": "Li", "SOD": "Na", "POT": "K", "RUB": "Rb", "CES": "Cs", "CAL": "Ca", "BAR": "Ba", "CLA": "Cl"}
_WATER = re.compile(r"SOL|HOH|DOD|WAT|H2O|TIP\d?P?|T[345]P|SPCE?|OPC|HO[45]")
_BIOPOLYMER = re.compile(
    r"[NC]?(ALA|ARG|AS[NPH]|CY[SXM]|GL[NUYH]|HI[SDEP]|HS[DEP]|ILE|LEU|LY[SN]|MET|PHE|PRO|SER|THR|TRP|TYR|VAL)[ABDEH2]?"
    r"|ACE|NME|[DR][ACGTU][35]?"
)
_VIRTUAL_SITE = re.compile(r"(MW?|EPW?|LP[A-Z]?)\d*")


@dataclass(frozen=True)
class Site:
    """An atom of a force field's file. `stated` is its element if the file gives one, apart from the name."""

    line: int
    name: str
    residue: str
    residue_id: str
    stated: str | None = None


def is_element(symbol: str) -> bool:
    """Whether this is a chemical symbol in its usual letter case, or D or T."""
    return bool(atomic_numbers.get(symbol)) or symbol in ISOTOPE_MASSES


def symbol_of(label: str) -> str | None:
    """The symbol in a label such as `FE`, `C1`, `O_w` or `Fe3+`, or None if its letters are no symbol."""
    match = re.fullmatch(r"([A-Za-z]{1,2})([^A-Za-z].*)?", label)
    return match[1].capitalize() if match and is_element(match[1].capitalize()) else None


def set_elements(atoms: Atoms, symbols: Sequence[str]) -> None:
    """Give the atoms their elements. D and T become hydrogen with the isotope's mass, unless masses are set."""
    atoms.numbers = [1 if symbol in ISOTOPE_MASSES else atomic_numbers[symbol] for symbol in symbols]
    if not atoms.has("masses") and ISOTOPE_MASSES.keys() & set(symbols):
        usual = atomic_masses[atoms.numbers]
        atoms.set_masses([ISOTOPE_MASSES.get(symbol, mass) for symbol, mass in zip(symbols, usual, strict=True)])


def symbols_of_types(source: Source, types: Sequence[int]) -> list[str]:
    """The element that `system.elements` gives to each type number, from 1."""
    if source.elements is None:
        raise InputError(
            f"{source.path} numbers its atom types and names no elements. Give the element of each type from 1, as in "
            'system.elements = ["O", "H"].'
        )
    if min(types) < 1 or max(types) > len(source.elements):
        raise InputError(
            f"{source.path} has atom types from {min(types)} to {max(types)}, but system.elements names types 1 to "
            f"{len(source.elements)}. Give one element for each type from 1."
        )
    if unused := sorted(set(range(1, len(source.elements) + 1)) - set(types)):
        log.warning("%s has no atom of type %d, which system.elements names.", source.path, unused[0])
    return [source.elements[number - 1] for number in types]


def refuse_elements(source: Source) -> None:
    """Refuse `system.elements` for a file that has no atom types for it to name."""
    if source.elements is not None:
        raise InputError(
            f"system.elements is for numbered atom types, but {source.path} names its atoms. Leave it out."
        )


def bonded_as_first_letter(symbols: Sequence[str], positions: Floats) -> list[bool]:
    """For each atom, whether a bond rules out its two-letter symbol and fits the element of the first letter.

    No calcium lies 1.46 A from a nitrogen atom, but the carbon atom that a protein calls CA does.
    """
    result = [False] * len(symbols)
    partners = [index for index, symbol in enumerate(symbols) if symbol in _ORGANIC]
    doubted = [index for index, symbol in enumerate(symbols) if len(symbol) == 2 and symbol[0] in atomic_numbers]
    if not (partners and doubted and np.abs(positions).max() < 1e9):
        return result
    distances, nearest = KDTree(positions[partners]).query(positions[doubted])
    for index, distance, other in zip(doubted, distances, nearest, strict=True):
        symbol = symbols[index]
        partner = symbols[partners[other]]
        short, long = (_radius(reading) + _radius(partner) for reading in (symbol[0], symbol))
        is_inert = symbol in ("He", "Ne") and partner != "H"
        result[index] = bool(0.7 * short < distance < 1.15 * short and (distance < 0.72 * long or is_inert))
    return result


def _radius(symbol: str) -> float:
    return float(covalent_radii[atomic_numbers[symbol]])


def named_atoms(source: Source, sites: Sequence[Site], atoms: Atoms) -> Atoms:
    """The atoms with the elements that their names and residues leave no doubt of, and without virtual sites."""
    refuse_elements(source)
    virtual = [_is_virtual(site) for site in sites]
    if any(virtual):
        names = sorted({site.name for site, is_virtual in zip(sites, virtual, strict=True) if is_virtual})
        log.warning("%s: %d virtual site(s) are left out: %s.", source.path, sum(virtual), ", ".join(names))
        atoms = atoms[~np.array(virtual)]
        sites = [site for site, is_virtual in zip(sites, virtual, strict=True) if not is_virtual]
    sizes = Counter((site.residue, site.residue_id) for site in sites)
    readings = [_readings(site, sizes[site.residue, site.residue_id] == 1) for site in sites]
    longest = [options[-1] if options else "X" for options in readings]
    symbols = []
    for site, options, is_short in zip(sites, readings, bonded_as_first_letter(longest, atoms.positions), strict=True):
        is_ruled_out = is_short and not site.stated and (len(options) == 2 or site.name.isupper())
        if len(options) == (2 if is_ruled_out else 1):
            symbols.append(options[0])
        else:
            doubt = f"may be {options[-1][0]} or {options[-1]}" if options else "tells no element"
            raise InputError(
                f"{source.path}, line {site.line}: the name {site.name!r} in the residue {site.residue!r} {doubt}. "
                "Name the atom by its symbol in the usual letter case, as in C1 or Ca1."
            )
    set_elements(atoms, symbols)
    taken = {
        f"{site.name} is {symbol}": None
        for site, symbol in zip(sites, symbols, strict=True)
        if not site.stated and _letters(site.name) != symbol
    }
    if taken:
        log.info("%s: by names and residues, %s.", source.path, ", ".join(list(taken)[:20]))
    return atoms


def _letters(name: str) -> str:
    return re.split(r"[^A-Za-z]", name.lstrip("0123456789"))[0]


def _is_virtual(site: Site) -> bool:
    name = site.name.upper()
    residue = site.residue.upper()
    if _WATER.fullmatch(residue) and (name == "OM" or _VIRTUAL_SITE.fullmatch(name)):
        return True
    is_dummy_mass = name.startswith(("MC", "MN")) and _BIOPOLYMER.fullmatch(residue)
    return not site.stated and bool(is_dummy_mass or _VIRTUAL_SITE.fullmatch(name))


def _readings(site: Site, is_alone: bool) -> list[str]:
    """The elements that a name may stand for, the shorter symbol first."""
    if site.stated:
        return [site.stated]
    letters = _letters(site.name)
    residue = site.residue.upper()
    first = letters[:1].upper()
    whole = letters.capitalize()
    if _WATER.fullmatch(residue) and first in ("O", "H", "D"):
        return [first]
    if _BIOPOLYMER.fullmatch(residue) and first in _ORGANIC:
        return [first]
    if letters.upper() in _CHARMM_IONS and (is_alone or residue == letters.upper()):
        return [_CHARMM_IONS[letters.upper()]]
    if is_element(whole) and whole not in ISOTOPE_MASSES:
        is_own_residue = _letters(residue) == letters.upper() or (is_alone and residue == "ION")
        if letters == whole or is_own_residue or first not in _ORGANIC or whole in _PLAIN_SYMBOLS:
            return [whole]
        return [first] if atomic_numbers[whole] > atomic_numbers["Bi"] else [first, whole]
    start = letters[:2].capitalize()
    if start in (*_PLAIN_SYMBOLS, "Br") or (letters[:2] == start and start in atomic_numbers and len(start) == 2):
        return [first, start]
    return [first] if first in _ORGANIC or (first in ("F", "D") and len(letters) < 3 and start != "Du") else []
