"""Gaussian multipoles. The one with a unit moment of r^l Y_lm is 4 pi / (2l + 1)!! Y_lm(-grad) on a unit Gaussian."""

from functools import cache
from itertools import product

import numpy as np
from scipy.special import factorial2, hyp1f1

from gpuaimd.arrays import Floats, Integers
from gpuaimd.compute.reference_kernels.atom_functions import solid_harmonics
from gpuaimd.species.spheres import COMPENSATED_L, MULTIPOLE_LS

_FIT_POINTS = 40  # random points at which the solid harmonics are fitted by monomials
# The powers of x, y and z in each monomial, [monomial, axis].
_POWERS = np.array([powers for powers in product(range(COMPENSATED_L + 1), repeat=3) if sum(powers) <= COMPENSATED_L])


def _strength(l: Integers | int) -> Floats:
    return 4 * np.pi / factorial2(2 * l + 1)


def _smeared_coulomb(order: int, width: Floats | float, squares: Floats) -> Floats:
    """Return (d/dr / r)^order of erf(r / width) / r, by Boys's function. `squares` are r^2."""
    boys = hyp1f1(order + 0.5, order + 1.5, -squares / width**2) / (2 * order + 1)
    return 2 / (np.sqrt(np.pi) * width) * (-2 / width**2) ** order * boys


def charge(l: int, width: float, r: Floats) -> Floats:
    """Return the density of a unit multipole exp(-r^2 / width^2), divided by r^l Y_lm, at radii r in bohr."""
    return _strength(l) * (2 / width**2) ** l * np.exp(-((r / width) ** 2)) / (np.pi * width**2) ** 1.5


def potential(l: int, width: float, r: Floats) -> Floats:
    """Return the potential of a unit multipole exp(-r^2 / width^2), divided by r^l Y_lm, at radii r in bohr."""
    return _strength(l) * (-1) ** l * _smeared_coulomb(l, width, r**2)


@cache
def _derivatives() -> Floats:
    """Return each multipole as a polynomial in the derivatives by its centre, [lm, monomial]."""
    points = np.random.default_rng(0).normal(size=(3, _FIT_POINTS))
    harmonics = np.arange(len(MULTIPOLE_LS))
    values = np.asarray(solid_harmonics(harmonics, np.broadcast_to(points[:, None], (3, len(harmonics), _FIT_POINTS))))
    monomials = (points ** _POWERS[:, :, None]).prod(axis=1)
    return _strength(MULTIPOLE_LS)[:, None] * np.linalg.lstsq(monomials.T, values.T)[0].T


def _lowered(powers: tuple[int, ...], axis: int) -> tuple[int, ...]:
    return (*powers[:axis], powers[axis] - 1, *powers[axis + 1 :])


def narrowing(vectors: Floats, narrow: Floats, wide: float) -> tuple[Floats, Floats]:
    """Return how much more two narrow multipoles repel than two wide ones [pair, lm, lm], and the gradient of that.

    The gradient [axis, pair, lm, lm] is by the first multipole's position. `vectors` [pair, axis] go from the second to
    the first. A width is the root of the sum of the two multipoles' squared widths. The derivatives follow from the
    recurrence of McMurchie and Davidson, J. Comput. Phys. 26, 218 (1978).
    """
    squares = (vectors**2).sum(axis=1)

    @cache
    def hermite(powers: tuple[int, ...], order: int = 0) -> Floats:
        if not any(powers):
            return _smeared_coulomb(order, narrow, squares) - _smeared_coulomb(order, wide, squares)
        axis = next(axis for axis, power in enumerate(powers) if power)
        once = _lowered(powers, axis)
        twice = _lowered(once, axis)
        lower = (powers[axis] - 1) * hermite(twice, order + 1) if powers[axis] > 1 else 0
        return vectors[:, axis] * hermite(once, order + 1) + lower

    shifts = np.vstack([np.zeros(3, int), np.eye(3, dtype=int)])  # the value, and then the gradient
    wanted = (shifts[:, None, None] + _POWERS[:, None] + _POWERS).reshape(-1, 3).tolist()
    table = np.array([hermite(tuple(powers)) for powers in wanted]).reshape(4, len(_POWERS), len(_POWERS), -1)
    hermite.cache_clear()
    tensors = _derivatives() @ np.moveaxis(table, 3, 1) @ (_derivatives() * (-1.0) ** _POWERS.sum(axis=1)).T
    return tensors[0], tensors[1:]
