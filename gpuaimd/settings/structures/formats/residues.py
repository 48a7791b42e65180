"""Elements from the names that force fields give to atoms and residues, as in PDB and gro files."""

import logging
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from ase import Atoms
from ase.data import atomic_numbers

from gpuaimd.arrays import Floats
from gpuaimd.errors import InputError
from gpuaimd.settings.structures.formats.atom_types import refuse_elements
from gpuaimd.settings.structures.formats.labels import (
    ISOTOPE_MASSES,
    ORGANIC,
    bonded_as_first_letter,
    is_element,
    leading_letters,
    set_elements,
)
from gpuaimd.settings.structures.formats.source import Source

log = logging.getLogger(__name__)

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


def named_atoms(source: Source, sites: Sequence[Site], atoms: Atoms) -> Atoms:
    """Return the atoms with their elements and without virtual sites. A name that leaves a doubt is refused."""
    refuse_elements(source)
    virtual = [_is_virtual(site) for site in sites]
    if any(virtual):
        names = sorted({site.name for site, is_virtual in zip(sites, virtual, strict=True) if is_virtual})
        log.warning("%s: %d virtual site(s) are left out: %s.", source.path, sum(virtual), ", ".join(names))
        atoms = atoms[~np.array(virtual)]
        sites = [site for site, is_virtual in zip(sites, virtual, strict=True) if not is_virtual]
    set_elements(atoms, symbols_of_names(source, sites, atoms.positions))
    return atoms


def symbols_of_names(source: Source, sites: Sequence[Site], positions: Floats) -> list[str]:
    """Return each site's element, and log those that its name does not spell. `positions` are in angstrom."""
    symbols = _symbols(source, sites, positions)
    inferred = [
        f"{site.name} is {symbol}"
        for site, symbol in zip(sites, symbols, strict=True)
        if not site.stated and _letters(site.name) != symbol
    ]
    if inferred:
        distinct = list(dict.fromkeys(inferred))
        log.info("%s: by names and residues, %s.", source.path, ", ".join(distinct[:20]))
    return symbols


def _symbols(source: Source, sites: Sequence[Site], positions: Floats) -> list[str]:
    """Choose each site's element among the readings of its name. A short bond rules out a two-letter symbol."""
    sizes = Counter((site.residue, site.residue_id) for site in sites)
    readings = [_readings(site, is_alone=sizes[site.residue, site.residue_id] == 1) for site in sites]
    longest = [options[-1] if options else "X" for options in readings]
    symbols = []
    for site, options, is_short in zip(sites, readings, bonded_as_first_letter(longest, positions), strict=True):
        is_longest_ruled_out = is_short and not site.stated and (len(options) == 2 or site.name.isupper())
        left = options[:-1] if is_longest_ruled_out else options
        if len(left) != 1:
            doubt = f"may be {options[-1][0]} or {options[-1]}" if options else "tells no element"
            place = f" in the residue {site.residue!r}" if site.residue else ""
            raise InputError(
                f"{source.path}, line {site.line}: the name {site.name!r}{place} {doubt}. "
                "Name the atom by its symbol in the usual letter case, as in C1 or Ca1."
            )
        symbols.append(left[0])
    return symbols


def _letters(name: str) -> str:
    """Return the first letters of a name, which may start with digits, as 1HB does."""
    return leading_letters(name.lstrip("0123456789"))


def _is_virtual(site: Site) -> bool:
    name = site.name.upper()
    residue = site.residue.upper()
    if _WATER.fullmatch(residue) and (name == "OM" or _VIRTUAL_SITE.fullmatch(name)):
        return True
    is_dummy_mass = name.startswith(("MC", "MN")) and _BIOPOLYMER.fullmatch(residue)
    return not site.stated and bool(is_dummy_mass or _VIRTUAL_SITE.fullmatch(name))


def _readings(site: Site, is_alone: bool) -> list[str]:
    """Return the elements that a name may stand for, the shorter symbol first.

    `is_alone` says that the atom is the only one of its residue, as an ion is.
    """
    if site.stated:
        return [site.stated]
    letters = _letters(site.name)
    residue = site.residue.upper()
    first = letters[:1].upper()
    whole = letters.capitalize()
    if _WATER.fullmatch(residue) and first in ("O", "H", "D"):
        return [first]
    if _BIOPOLYMER.fullmatch(residue) and first in ORGANIC:
        return [first]
    if letters.upper() in _CHARMM_IONS and (is_alone or residue == letters.upper()):
        return [_CHARMM_IONS[letters.upper()]]
    if is_element(whole) and whole not in ISOTOPE_MASSES:
        is_own_residue = _letters(residue) == letters.upper() or (is_alone and residue == "ION")
        if letters == whole or is_own_residue or first not in ORGANIC or whole in _PLAIN_SYMBOLS:
            return [whole]
        return [first] if atomic_numbers[whole] > atomic_numbers["Bi"] else [first, whole]
    start = letters[:2].capitalize()
    if start in (*_PLAIN_SYMBOLS, "Br") or (letters[:2] == start and start in atomic_numbers and len(start) == 2):
        return [first, start]
    is_fluorine_or_deuterium = first in ("F", "D") and len(letters) < 3 and start != "Du"  # Du is a dummy atom
    return [first] if first in ORGANIC or is_fluorine_or_deuterium else []
