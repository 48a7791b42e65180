"""Electron configurations of neutral atoms."""

from typing import NamedTuple


class Shell(NamedTuple):
    n: int
    l: int
    electrons: float


_MADELUNG_ORDER = sorted(((n, l) for n in range(1, 8) for l in range(min(n, 4))), key=lambda s: (sum(s), s[0]))


def ground_configuration(atomic_number: int) -> list[Shell]:
    """By Madelung's rule, listed from the innermost shell outward."""
    shells, left = [], atomic_number
    for n, l in _MADELUNG_ORDER:
        if left > 0:
            shells.append(Shell(n, l, min(left, 4 * l + 2)))
            left -= 4 * l + 2
    return sorted(shells)


def outer_shells(atomic_number: int, electrons: float) -> list[Shell]:
    """The shells that hold the outermost `electrons`."""
    shells: list[Shell] = []
    for shell in reversed(ground_configuration(atomic_number)):
        if electrons > 0:
            shells.insert(0, shell._replace(electrons=min(electrons, shell.electrons)))
            electrons -= shell.electrons
    return shells
