"""The element of an atom type, from its label and its mass, or from `system.elements`. Masses are in daltons."""

import logging
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from ase.data import atomic_masses, atomic_numbers, chemical_symbols

from gpuaimd.errors import InputError
from gpuaimd.settings.structures.formats.labels import ISOTOPE_MASSES, ORGANIC, leading_letters, spelled_elements
from gpuaimd.settings.structures.formats.source import Source

log = logging.getLogger(__name__)

# To plutonium. Polonium's weight cannot be told from that of bismuth, which is the one that people simulate.
_WEIGHTS = [(symbol, atomic_masses[atomic_numbers[symbol]]) for symbol in chemical_symbols[1:95] if symbol != "Po"]
_WEIGHTS += [("H", mass) for mass in ISOTOPE_MASSES.values()]


@dataclass(frozen=True)
class AtomType:
    """What a file says of a type of atom. `element` is empty unless it is beyond doubt."""

    label: str = ""
    mass: float | None = None
    element: str = ""

    def identified(self) -> str | None:
        """Return the one element that the label and the mass allow, or None if they allow none or several."""
        if self.element:
            return self.element
        letters = leading_letters(self.label)
        if letters in ISOTOPE_MASSES:
            return "H"
        spelled = spelled_elements(self.label)
        weighed = _elements_of_mass(self.mass) if self.mass else set()
        if len(spelled & weighed) == 1:
            return (spelled & weighed).pop()
        if letters in spelled:
            return letters
        if re.match(r"[CNOS]H\d", self.label, re.IGNORECASE):  # a united atom: CH2 weighs as much as nitrogen
            return None
        if weighed:
            return weighed.pop() if len(weighed) == 1 else None
        if len(letters) > 2:
            return None
        if letters[:1].upper() not in ORGANIC:
            return letters.capitalize() if letters.capitalize() in spelled else None
        return spelled.pop() if len(spelled) == 1 else None

    def final_mass(self) -> float:
        """Return the stated mass, or else that of the isotope that the label names, or else that of `element`."""
        if self.mass:
            return self.mass
        natural = atomic_masses[atomic_numbers[self.element]]
        return ISOTOPE_MASSES.get(leading_letters(self.label), natural) if self.element == "H" else natural

    def warn_of_odd_mass(self, path: Path) -> None:
        """Warn of a stated mass that no isotope of `element` comes near."""
        natural = atomic_masses[atomic_numbers[self.element]]
        if self.mass and abs(self.mass - natural) > max(2.1, 0.1 * natural):
            log.warning(
                "%s: %s has the mass %g, not its natural %.3f. It is used.", path, self.element, self.mass, natural
            )

    def __str__(self) -> str:
        label = f"the label {self.label[:40]!r}" if self.label else "no label"
        mass = f"the mass {self.mass:g}" if self.mass else "no mass"
        return f"{label} and {mass}"


def symbols_of_types(source: Source, types: Sequence[int]) -> list[str]:
    """Return each atom's element by `system.elements`, for a file that gives only its type number, from 1."""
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
    unused = sorted(set(range(1, len(source.elements) + 1)) - set(types))
    if unused:
        log.warning("%s has no atom of type %d, which system.elements names.", source.path, unused[0])
    return [source.elements[number - 1] for number in types]


def refuse_elements(source: Source) -> None:
    """Refuse `system.elements` for a file that has no atom types for it to name."""
    if source.elements is not None:
        raise InputError(
            f"system.elements is for numbered atom types, but {source.path} names its atoms. Leave it out."
        )


def name_types(source: Source, types: Mapping[int, AtomType]) -> dict[int, AtomType]:
    """Return the types, by their numbers from 1, with their elements. `system.elements` overrides the file."""
    # Files that were made for static calculations give every type the mass 1.
    is_weighed = any(kind.mass != 1 for kind in types.values())
    implied = {}
    for number, kind in types.items():
        implied[number] = replace(kind, mass=kind.mass if is_weighed else None).identified()
    named = {}
    for number, kind in sorted(types.items()):
        if source.elements is not None and not 1 <= number <= len(source.elements):
            raise InputError(
                f"{source.path} has the atom type {number}, but system.elements names {len(source.elements)} types. "
                "Give an element for each type, from type 1."
            )
        element = implied[number] if source.elements is None else source.elements[number - 1]
        if element is None:
            raise InputError(
                f"{source.path}: atom type {number} has {kind}, which does not tell its element. Name the element of "
                'each type, from type 1, as in system.elements = ["O", "H"].'
            )
        is_isotope = element in ISOTOPE_MASSES
        named[number] = AtomType(kind.label, ISOTOPE_MASSES.get(element, kind.mass), "H" if is_isotope else element)
    _check_against_file(source.path, {number: kind.element for number, kind in named.items()}, implied)
    for kind in named.values():
        kind.warn_of_odd_mass(source.path)
    return named


def _check_against_file(path: Path, elements: dict[int, str], implied: Mapping[int, str | None]) -> None:
    """Refuse elements that are those of the file in another order, and warn of any other difference."""
    differing = [number for number, element in elements.items() if implied[number] not in (None, element)]
    given = [elements[number] for number in differing]
    stated = [str(implied[number]) for number in differing]
    if differing and sorted(given) == sorted(stated):
        raise InputError(
            f"system.elements has the types of {path} in another order: by the file, type {differing[0]} is "
            f"{stated[0]}, not {given[0]}. Mend the order, or leave system.elements out."
        )
    for number, element, other in zip(differing, given, stated, strict=True):
        log.warning("%s: type %d is %s, as system.elements says. The file suggests %s.", path, number, element, other)


def _elements_of_mass(mass: float) -> set[str]:
    """Return the elements within the mass's rounding, or within the spread of published atomic weights."""
    decimals = len(np.format_float_positional(mass).partition(".")[2])
    tolerance = max(0.012, 8e-4 * mass, 0.5 * 10.0**-decimals)
    return {symbol for symbol, weight in _WEIGHTS if abs(weight - mass) <= tolerance}
