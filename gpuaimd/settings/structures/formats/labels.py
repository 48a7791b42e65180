"""The chemical symbols that an atom's label may spell, and the bonds that tell two readings apart."""

import re
from collections.abc import Sequence

import numpy as np
from ase import Atoms
from ase.data import atomic_masses, atomic_numbers, covalent_radii
from scipy.spatial import KDTree

from gpuaimd.arrays import Floats

ISOTOPE_MASSES = {"D": 2.01410177812, "T": 3.0160492779}
# With a second letter, a force field's name for one of these tells a role: CA is an alpha carbon, or calcium.
ORGANIC = ("H", "C", "N", "O", "P", "S")


def is_element(symbol: str) -> bool:
    """Tell whether this is a chemical symbol in its usual letter case, or D or T."""
    return bool(atomic_numbers.get(symbol)) or symbol in ISOTOPE_MASSES


def symbol_of(label: str) -> str | None:
    """Return the symbol in a label such as `FE`, `C1`, `O_w` or `Fe3+`, or None if its letters are no symbol."""
    match = re.fullmatch(r"([A-Za-z]{1,2})([^A-Za-z].*)?", label)
    return match[1].capitalize() if match and is_element(match[1].capitalize()) else None


def leading_letters(label: str) -> str:
    """Return the letters that a label starts with, such as `Fe` of `Fe3+`."""
    return re.split("[^A-Za-z]", label, maxsplit=1)[0]


def spelled_elements(label: str) -> set[str]:
    """Return the elements whose symbols a label starts with, in any letter case."""
    letters = leading_letters(label).capitalize()
    return {symbol for symbol in (letters[:1], letters[:2]) if atomic_numbers.get(symbol)}


def set_elements(atoms: Atoms, symbols: Sequence[str]) -> None:
    """Give the atoms their elements. D and T become hydrogen with the isotope's mass, unless masses are set."""
    atoms.numbers = [1 if symbol in ISOTOPE_MASSES else atomic_numbers[symbol] for symbol in symbols]
    if not atoms.has("masses") and ISOTOPE_MASSES.keys() & set(symbols):
        usual = atomic_masses[atoms.numbers]
        atoms.set_masses([ISOTOPE_MASSES.get(symbol, mass) for symbol, mass in zip(symbols, usual, strict=True)])


def bonded_as_first_letter(symbols: Sequence[str], positions: Floats) -> list[bool]:
    """Tell for each atom whether a bond rules out its two-letter symbol and fits the element of the first letter.

    No calcium lies 1.46 A from a nitrogen atom, but the carbon atom that a protein calls CA does.
    """
    result = [False] * len(symbols)
    partners = [index for index, symbol in enumerate(symbols) if symbol in ORGANIC]
    doubted = [index for index, symbol in enumerate(symbols) if len(symbol) == 2 and symbol[0] in atomic_numbers]
    if not (partners and doubted and np.abs(positions).max() < 1e9):
        return result
    distances, nearest = KDTree(positions[partners]).query(positions[doubted])
    for index, distance, other in zip(doubted, distances, nearest, strict=True):
        symbol = symbols[index]
        partner = symbols[partners[other]]
        short = _radius(symbol[0]) + _radius(partner)  # the bond's usual length, by either reading
        long = _radius(symbol) + _radius(partner)
        is_inert = symbol in ("He", "Ne") and partner != "H"
        result[index] = bool(0.7 * short < distance < 1.15 * short and (distance < 0.72 * long or is_inert))
    return result


def _radius(symbol: str) -> float:
    return float(covalent_radii[atomic_numbers[symbol]])
