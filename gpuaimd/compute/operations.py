"""Kernels that any basis can use, with their launch sizes worked out."""

from collections.abc import Callable, Sequence
from math import prod

import numpy as np

from gpuaimd.arrays import Array, Floats
from gpuaimd.compute.backend import Backend
from gpuaimd.compute.sources import BRICK

# The values in one work group, as `kernels/fields.h` fixes them.
_PRODUCT_CHUNK = 64 * BRICK
_DENSITY_CHUNK = 16 * BRICK


def row_products(backend: Backend, left: Array, right: Array) -> Array:
    """Return the sum of left * right over the last axis, whose length is a multiple of 64.

    `left` has the shape of `right`, or is a single row. The result has the shape right.shape[:-1].
    """
    rows = prod(right.shape[:-1])
    size = right.shape[-1]
    chunks = -(-size // _PRODUCT_CHUNK)
    partial = backend.scratch("partial products", (*right.shape[:-1], chunks))
    left_step = 1 if left.size > size else 0
    backend.launch("partial_products", rows * chunks, chunks, size, left_step, left, right, partial)
    return partial.sum(axis=-1)


def add_squares(backend: Backend, orbitals: Array, weights: Floats, out: Array) -> None:
    """Add weighted squares of orbitals [state, part, point] to `out` [point], as for a density.

    out += sum over states and parts of weights[state] orbitals[state, part]^2
    """
    states, parts, size = orbitals.shape
    groups = -(-size // _DENSITY_CHUNK) if states else 0
    field_weights = backend.to_device(weights.repeat(parts))
    backend.launch("add_density", groups, states * parts, size, field_weights, orbitals, out)


def as_reals(array: Array) -> Array:
    """Return a view of an array as doubles. A complex array's last axis becomes twice as long."""
    return array.view(np.float64)


def times_i(backend: Backend, orbitals: Array) -> Array:
    """Return i times complex orbitals [..., part, value], as a new array.

    Two parts are the real and the imaginary part. A single part holds complex values, as pairs of doubles.
    """
    if orbitals.shape[-2] == 1:
        return as_reals(1j * orbitals.view(np.complex128))
    return orbitals[..., ::-1, :] * backend.to_device([[-1.0], [1.0]])


def scaled_sum(backend: Backend, base: Array | None, scale: complex, term: Array, out: Array) -> None:
    """Compute out = base + scale term for orbitals [..., part, value], and overwrite `term` on the way.

    `scale` is real or purely imaginary. A `base` of None counts as zero.
    """
    if scale.imag:
        term = times_i(backend, term)
    term *= scale.imag or scale.real
    backend.xp.add(term, 0.0 if base is None else base, out=out)


def horner(backend: Backend, apply: Callable[..., None], psi: Array, factors: Sequence[complex]) -> None:
    """Apply a polynomial in an operator A to the orbitals `psi` in place, by Horner's rule.

    psi <- (1 + f1 A (1 + f2 A (...))) psi, for two or more `factors` f1, f2, ...

    apply(source, out, scale, base) must compute out = base + scale A source.
    """
    work = backend.scratch("orbital work", (2, *psi.shape))
    term = psi
    for order in reversed(range(len(factors))):
        out = work[order % 2] if order else psi
        apply(term, out, factors[order], psi)
        term = out
