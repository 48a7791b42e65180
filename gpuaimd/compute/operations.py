"""Kernels that any basis can use, with their launch sizes worked out."""

from collections.abc import Callable, Sequence
from math import prod

import numpy as np

from gpuaimd.arrays import Array, Floats
from gpuaimd.compute.backend import Backend
from gpuaimd.compute.sources import BRICK


def row_products(backend: Backend, left: Array, right: Array) -> Array:
    """The sum over the last axis of left * right, a multiple of 64 long. `left` may be a single row."""
    rows, size = prod(right.shape[:-1]), right.shape[-1]
    chunks = -(-size // (64 * BRICK))
    partial = backend.scratch("partial products", (*right.shape[:-1], chunks))
    backend.launch("partial_products", rows * chunks, chunks, size, int(left.size > size), left, right, partial)
    return partial.sum(axis=-1)


def add_squares(backend: Backend, orbitals: Array, weights: Floats, out: Array) -> None:
    """out += the sum over states and parts of weights[state] orbitals[state, part]^2."""
    states, parts, size = orbitals.shape
    groups = -(-size // (16 * BRICK)) if states else 0
    backend.launch("add_density", groups, states * parts, size, backend.to_device(weights.repeat(parts)), orbitals, out)


def as_reals(array: Array) -> Array:
    return array.view(np.float64)


def times_i(backend: Backend, orbitals: Array) -> Array:
    """Of complex orbitals [..., part, value]: with two parts, or with one of complex values."""
    if orbitals.shape[-2] == 1:
        return as_reals(1j * orbitals.view(np.complex128))
    return orbitals[..., ::-1, :] * backend.to_device([[-1.0], [1.0]])


def scaled_sum(backend: Backend, base: Array | None, scale: complex, term: Array, out: Array) -> None:
    """out = base + scale term, for orbitals and a real or imaginary scale. Spoils `term`."""
    if scale.imag:
        term = times_i(backend, term)
    term *= scale.imag or scale.real
    backend.xp.add(term, 0.0 if base is None else base, out=out)


def horner(backend: Backend, apply: Callable[..., None], psi: Array, factors: Sequence[complex]) -> None:
    """psi <- (1 + f1 A (1 + f2 A (...))) psi, for two or more factors. `apply` is (source, out, scale, base)."""
    work, term = backend.scratch("orbital work", (2, *psi.shape)), psi
    for order in reversed(range(len(factors))):
        apply(term, out := work[order % 2] if order else psi, factors[order], psi)
        term = out
