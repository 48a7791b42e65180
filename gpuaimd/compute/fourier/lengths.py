"""How `kernels/fft_cpu.h` splits a length into passes, and so which lengths are quick."""

from functools import cache

# The largest radices with a butterfly in registers, for the first and last pass and for those between them.
# A larger radix is a plain sum, and must be odd.
_LARGEST_RADIX = 12
_LARGEST_INNER_RADIX = 5
_PASS_COST = 6  # a pass costs about as much as six terms of a plain sum
_SMALL_FACTORS = 2**30 * 3**9 * 5**6 * 7  # its divisors are the lengths with small prime factors only

# The cost, the sum of the radices, and the radices. Of two plans of equal cost, the more even one sorts first.
_Plan = tuple[int, int, tuple[int, ...]]


@cache
def radices(length: int) -> tuple[int, ...]:
    """Return the radices of the two or more passes that transform a line of this length at the least cost."""
    return min(_starting_with(radix, cost, length) for radix, cost in _choices(length, _LARGEST_RADIX))[2]


def _choices(length: int, largest: int) -> list[tuple[int, int]]:
    """Return each radix that a pass can take out of `length`, with its cost."""
    choices = []
    for radix in range(1, length + 1):
        if length % radix != 0:
            continue
        if 1 < radix <= largest:
            choices.append((radix, _PASS_COST))
        elif radix % 2 == 1:
            choices.append((radix, _PASS_COST + 2 * radix))
    return choices


def _starting_with(radix: int, cost: int, length: int) -> _Plan:
    """Return the cheapest plan for `length` whose first pass has this radix and cost."""
    later_cost, later_sum, later_radices = _cheapest_ending(length // radix)
    return cost + later_cost, radix + later_sum, (radix, *later_radices)


@cache
def _cheapest_ending(length: int) -> _Plan:
    """Return the cheapest plan for what is left of a line after its first pass."""
    plans: list[_Plan] = [(cost, n, (n,)) for n, cost in _choices(length, _LARGEST_RADIX) if n == length]
    plans += [_starting_with(n, cost, length) for n, cost in _choices(length, _LARGEST_INNER_RADIX) if n > 1]
    return min(plans)


def quick_even_length(least: int) -> int:
    """Return the even length, from `least` to twice that, for which a three-dimensional FFT is quickest.

    It has small prime factors only, so it suits cuFFT and SciPy too. The cost counts as length^3 times the passes,
    since a longer line also means more lines across it.
    """
    lengths = (n for n in range(least + least % 2, 2 * least + 1, 2) if _SMALL_FACTORS % n == 0)
    return min(lengths, key=lambda n: n**3 * len(radices(n)))
