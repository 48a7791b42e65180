"""The interaction of exact exchange, short_range / r + (long_range - short_range) erf(omega r) / r."""

from itertools import product

import numpy as np
from scipy.special import erf

from gpuaimd.arrays import Floats
from gpuaimd.basis.cell import Cell
from gpuaimd.functionals.functional import ExactExchange

TINY_SQUARE = 1e-60  # added to r^2 or G^2, so that a quotient takes its limit at the origin


def sampled_part(r: Floats, a: float, shares: ExactExchange) -> Floats:
    """Return the smooth part of the interaction at distances r in bohr, which can be sampled on a grid.

    The rest, short_range erfc(a r) / r, is too sharp for a grid, and the caller adds its Fourier transform.
    """
    return (shares.short_range * erf(a * r) + (shares.long_range - shares.short_range) * erf(shares.omega * r)) / r


def periodic_exchange(cell: Cell, squares: Floats, shares: ExactExchange) -> Floats:
    """Return the Fourier transform of the interaction at these values of G^2, in atomic units.

    The value at G = 0 is the one that spares a point charge the interaction with its images: Gygi and Baldereschi,
    Phys. Rev. B 34, 4405 (1986).
    """
    reduced = cell.reduced
    narrow = (reduced.lengths.min() / 12) ** 2  # such Gaussians do not reach their images
    factors = np.full(squares.shape, shares.short_range)
    at_origin = shares.short_range * _singularity_correction(reduced, narrow, 0.0)
    difference = shares.long_range - shares.short_range
    if difference:
        width = 1 / (4 * shares.omega**2)
        factors += difference * np.exp(-width * squares)
        at_origin += difference * _singularity_correction(reduced, max(width, narrow), width)
    return np.where(squares > 1e-20, 4 * np.pi * factors / np.maximum(squares, 1e-20), at_origin)


def _singularity_correction(cell: Cell, summed: float, width: float) -> float:
    """Return the integral less the sum of 4 pi exp(-width G^2) / G^2, worked out with the larger width `summed`."""
    limits = np.ceil(6 / np.sqrt(summed) * cell.lengths / (2 * np.pi)).astype(int)
    millers = np.array(list(product(*(range(-n, n + 1) for n in limits))))
    squares = ((millers @ cell.reciprocal) ** 2).sum(axis=1)
    squares = squares[squares > 0]
    lattice_sum = (np.exp(-summed * squares) / squares).sum()
    return float(cell.volume / np.sqrt(np.pi * summed) - 4 * np.pi * (lattice_sum - summed + width))
