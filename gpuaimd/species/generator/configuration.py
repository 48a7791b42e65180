"""Electron configurations of neutral atoms."""

from typing import NamedTuple


class Shell(NamedTuple):
    """The electrons that share the principal quantum number n and the angular momentum l."""

    n: int
    l: int
    electrons: float


_QUANTUM_NUMBERS = [(n, l) for n in range(1, 8) for l in range(min(n, 4))]
_MADELUNG_ORDER = sorted(_QUANTUM_NUMBERS, key=lambda nl: (sum(nl), nl[0]))  # by n + l, and then by n


def ground_configuration(atomic_number: int) -> list[Shell]:
    """Return the occupied shells of a neutral atom by Madelung's rule, from the innermost outward."""
    shells = []
    left = atomic_number
    for n, l in _MADELUNG_ORDER:
        capacity = 4 * l + 2
        if left > 0:
            shells.append(Shell(n, l, min(left, capacity)))
            left -= capacity
    return sorted(shells)


def outer_shells(atomic_number: int, electrons: float) -> list[Shell]:
    """Return the shells that hold a neutral atom's outermost `electrons`, from the innermost outward."""
    shells: list[Shell] = []
    for shell in reversed(ground_configuration(atomic_number)):
        if electrons > 0:
            shells.insert(0, shell._replace(electrons=min(electrons, shell.electrons)))
            electrons -= shell.electrons
    return shells
