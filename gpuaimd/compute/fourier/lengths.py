"""How `kernels/fft_cpu.h` splits a length into passes, and so which lengths are quick."""

from functools import cache

_LARGEST_RADIX, _LARGEST_INNER_RADIX = 12, 5  # with a butterfly in registers; any other must be odd


@cache
def radices(length: int) -> tuple[int, ...]:
    """Two or more. A pass costs about as much as six terms of a plain sum; of equals, the most even."""

    def choices(rest: int, largest: int) -> list[tuple[int, int]]:
        factors = (n for n in range(1, rest + 1) if rest % n == 0 and (n % 2 or n <= largest))
        return [(n, 6 if 1 < n <= largest else 6 + 2 * n) for n in factors]

    @cache
    def cheapest(rest: int) -> tuple[int, int, tuple[int, ...]]:
        options = [(cost, n, (n,)) for n, cost in choices(rest, _LARGEST_RADIX) if n == rest]
        return min(options + [before(n, cost, rest) for n, cost in choices(rest, _LARGEST_INNER_RADIX) if n > 1])

    def before(radix: int, cost: int, rest: int) -> tuple[int, int, tuple[int, ...]]:
        costs, total, others = cheapest(rest // radix)
        return cost + costs, radix + total, (radix, *others)

    return min(before(n, cost, length) for n, cost in choices(length, _LARGEST_RADIX))[2]


def quick_even_length(least: int) -> int:
    """It has small factors only, so it suits the libraries too. A longer line also means more lines across it."""
    lengths = (n for n in range(least + least % 2, 2 * least + 1, 2) if (2**30 * 3**9 * 5**6 * 7) % n == 0)
    return min(lengths, key=lambda n: n**3 * len(radices(n)))
