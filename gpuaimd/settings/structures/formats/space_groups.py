"""The operations of a space group, from its Hermann-Mauguin symbol in any usual setting.

ASE has the standard settings. The others follow by the changes of axes in International Tables for Crystallography,
volume A (2016), section 1.5.4.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np

from gpuaimd.arrays import Floats

TWO_ORIGINS = {48, 50, 59, 68, 70, 85, 86, 88, 125, 126, 129, 130, 133, 134, 137, 138, 141, 142}
TWO_ORIGINS |= {201, 203, 222, 224, 227, 228}  # the cubic ones
RHOMBOHEDRAL = (146, 148, 155, 160, 161, 166, 167)
_BEFORE_GLIDE_E = {39: "A b m 2", 41: "A b a 2", 64: "C m c a", 67: "C m m a", 68: "C c c a"}
# New axes as rows, in terms of the standard ones, and what becomes of the letters of glide planes and centred faces.
_MONOCLINIC = (
    (((-1, 0, -1), (0, 1, 0), (1, 0, 0)), "An"),
    (((0, 0, 1), (0, 1, 0), (-1, 0, -1)), "Ia"),
    (((0, 0, 1), (0, -1, 0), (1, 0, 0)), "Aa"),
    (((1, 0, 0), (0, -1, 0), (-1, 0, -1)), "Cn"),
    (((-1, 0, -1), (0, -1, 0), (0, 0, 1)), "Ic"),
)
_ORTHORHOMBIC = (("bac", 2), ("cab", None), ("cba", 0), ("bca", None), ("acb", 1))  # with the axis that is reversed


@dataclass(frozen=True)
class Operations:
    """Maps x -> R x + t of fractional coordinates: `rotations` is [operation, 3, 3], `translations` [operation, 3]."""

    rotations: Floats
    translations: Floats

    def fit(self, cell: Floats) -> bool:
        """Tell whether the operations keep the lengths and angles of a cell, whose vectors are rows, to 1%."""
        metric = cell @ cell.T
        turned = self.rotations.transpose(0, 2, 1) @ metric @ self.rotations
        lengths = np.sqrt(metric.diagonal())
        return bool(np.all(np.abs(turned - metric) <= 0.02 * np.outer(lengths, lengths)))

    def are_closed(self) -> bool:
        """Tell whether every product of two operations is among them, as in a group."""
        rotations = self.rotations[:, None] @ self.rotations
        translations = np.einsum("aij,bj->abi", self.rotations, self.translations) + self.translations[:, None]
        return _codes(rotations, translations) <= _codes(self.rotations, self.translations)


def _codes(rotations: Floats, translations: Floats) -> set[bytes]:
    """Return a key for each operation, with its translation in 24ths and modulo the lattice."""
    steps = np.rint(24 * translations.reshape(-1, 3)) % 24
    return set(map(bytes, np.hstack([rotations.reshape(-1, 9), steps]).astype(np.int8)))


def find_group(symbol: str) -> tuple[int, Floats] | None:
    """Return a symbol's number, and its axes as rows in terms of the standard ones. None if the symbol is not known."""
    key = _compact(symbol)
    unique_b = re.fullmatch(r"([a-z])1(.+)1", key)
    keys = [key, unique_b[1] + unique_b[2]] if unique_b else [key]
    parts = symbol.split()
    if len(parts) > 2:  # a full symbol names the axes too: F 4/m -3 2/m
        planes = [part.rpartition("/")[2] for part in parts]
        keys += [_compact("".join(planes)), _compact("".join([*parts[:2], *planes[2:]]))]
    return next((_symbols()[key] for key in keys if key in _symbols()), None)


def group_operations(number: int, setting: int, axes: Floats) -> Operations:
    """Return a space group's operations in the `axes` that `find_group` gives.

    `setting` is 1, or 2 for the second origin or for rhombohedral axes.
    """
    from ase.spacegroup import Spacegroup

    rotations, translations = map(np.array, zip(*Spacegroup(number, setting).get_symop(), strict=True))
    inverse = np.linalg.inv(axes.T)
    return Operations(np.rint(inverse @ rotations @ axes.T), translations @ inverse.T)


def _compact(symbol: str) -> str:
    return re.sub(r"[\s_()]", "", symbol).lower()


@cache
def _symbols() -> dict[str, tuple[int, Floats]]:
    """Return the number and the axes of every known symbol, by its compact spelling."""
    from ase.spacegroup import Spacegroup

    table: dict[str, tuple[int, Floats]] = {}
    for number in range(1, 231):
        standard = Spacegroup(number).symbol
        table[_compact(standard)] = (number, np.eye(3))
        for symbol, axes in _other_settings(number, _BEFORE_GLIDE_E.get(number, standard)):
            table.setdefault(_compact(symbol), (number, axes))
    return table


def _other_settings(number: int, symbol: str) -> Iterator[tuple[str, Floats]]:
    """Yield a group's standard symbol and its other ones, each with its axes."""
    yield symbol, np.eye(3)
    if number >= 200:  # older tables have no bar: F m 3 m
        yield symbol.replace("-3", "3"), np.eye(3)
    if 3 <= number <= 15:
        for rows, letters in _MONOCLINIC:
            yield symbol.translate(str.maketrans("Cc", letters)), np.array(rows, float)
    if 16 <= number <= 74:
        for order, reversed_axis in _ORTHORHOMBIC:
            old = ["abc".index(letter) for letter in order]
            lattice, *parts = symbol.translate(str.maketrans(order + order.upper(), "abcABC")).split()
            signs = np.where(np.arange(3) == reversed_axis, -1, 1)
            yield lattice + "".join(parts[axis] for axis in old), signs[:, None] * np.eye(3)[old]
