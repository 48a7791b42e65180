"""Plans for the transforms of `kernels/fft_cpu.h`."""

import ctypes
from functools import cache, lru_cache
from typing import Any

import numpy as np

_LARGEST_RADIX, _LARGEST_INNER_RADIX = 12, 5


@cache
def radices(length: int) -> tuple[int, ...] | None:
    """The fewest passes, and of those the most even. None if the length has no such factors."""

    def inner(rest: int) -> list[tuple[int, ...]]:
        factors = (n for n in range(2, _LARGEST_INNER_RADIX + 1) if rest % n == 0)
        return [()] if rest == 1 else [(n, *others) for n in factors for others in inner(rest // n)]

    ends = [(a, b) for a in range(2, _LARGEST_RADIX + 1) for b in range(a, _LARGEST_RADIX + 1) if length % (a * b) == 0]
    choices = [(a, *middle, b) for a, b in ends for middle in inner(length // (a * b))]
    return min(choices, key=lambda choice: (len(choice), sum(choice)), default=None)


@lru_cache(1024)
def plan_lines(shape: tuple[int, ...], strides: tuple[int, ...], axis: int) -> tuple[Any, Any] | None:
    """The kernel's `plan` and `roots`, if it can take the array."""
    length, others = (
        shape[axis],
        [(n, step // 8) for own, (n, step) in enumerate(zip(shape, strides, strict=True)) if own != axis],
    )
    if len(others) > 2 or not (factors := length and radices(length)):
        return None
    outer, inner = [(1, 0), (1, 0), *others][-2:]
    plan = (*outer, *inner, length, strides[axis] // 8, *factors)
    roots = np.exp(-2j * np.pi * np.fft.fftfreq(length)).view(float)
    return (ctypes.c_longlong * len(plan))(*plan), (ctypes.c_double * len(roots))(*roots)
