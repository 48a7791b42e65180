"""The interaction of exact exchange, short_range / r + (long_range - short_range) erf(omega r) / r."""

from itertools import product

import numpy as np
from scipy.special import erf

from gpuaimd.arrays import Floats
from gpuaimd.basis.cell import Cell
from gpuaimd.functionals.functional import ExactExchange


def sampled_part(r: Floats, a: float, shares: ExactExchange) -> Floats:
    """All but short_range erfc(a r) / r, which is too sharp for a grid and is added as its transform."""
    return (shares.short_range * erf(a * r) + (shares.long_range - shares.short_range) * erf(shares.omega * r)) / r


def periodic_exchange(cell: Cell, squares: Floats, shares: ExactExchange) -> Floats:
    """The transform at these G^2. At G = 0 it is what spares a point charge the interaction with its images.

    Gygi and Baldereschi, Phys. Rev. B 34, 4405 (1986).
    """
    reduced = cell.reduced
    narrow = (reduced.lengths.min() / 12) ** 2  # such Gaussians do not reach their images
    factors, origin = np.full(squares.shape, shares.short_range), shares.short_range * _probe(reduced, narrow, 0.0)
    if difference := shares.long_range - shares.short_range:
        width = 1 / (4 * shares.omega**2)
        factors += difference * np.exp(-width * squares)
        origin += difference * _probe(reduced, max(width, narrow), width)
    return np.where(squares > 1e-20, 4 * np.pi * factors / np.maximum(squares, 1e-20), origin)


def _probe(cell: Cell, summed: float, width: float) -> float:
    """The integral less the sum of 4 pi exp(-width G^2) / G^2, worked out with the larger width `summed`."""
    limits = np.ceil(6 / np.sqrt(summed) * cell.lengths / (2 * np.pi)).astype(int)
    squares = ((np.array(list(product(*(range(-n, n + 1) for n in limits)))) @ cell.reciprocal) ** 2).sum(axis=1)
    lattice_sum = (np.exp(-summed * squares[squares > 0]) / squares[squares > 0]).sum()
    return float(cell.volume / np.sqrt(np.pi * summed) - 4 * np.pi * (lattice_sum - summed + width))
