"""Radial functions in reciprocal space."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import erf, spherical_jn

from gpuaimd.arrays import Floats
from gpuaimd.species.pseudopotential import Pseudopotential

# From q^2 to a function's value and its derivative by q^2.
FormFactor = Callable[[Floats], tuple[Floats, Floats]]

_LONGEST_RANGE = 10.0  # bohr; beyond it a file holds only noise, which the integrals would magnify
_STEP = 0.02  # 1/bohr


def form_factor(pseudo: Pseudopotential, l: int, values: Floats, highest: float) -> FormFactor:
    """4 pi / q^l times the integral of r values(r) j_l(q r), up to q = `highest`."""
    weights = _simpson_weights(pseudo)
    used = np.flatnonzero(weights * values[: len(weights)])
    r, q = pseudo.r[used], np.maximum(np.arange(0, highest + 5 * _STEP, _STEP), 1e-6)
    table = 4 * np.pi * spherical_jn(l, np.outer(q, r)) @ (r * values[used] * weights[used]) / q**l
    spline = CubicSpline(q, table, bc_type=((1, 0.0), "not-a-knot"))

    def evaluate(q2: Floats) -> tuple[Floats, Floats]:
        at = np.maximum(np.sqrt(q2), 1e-4)
        return spline(np.sqrt(q2)), spline(at, 1) / (2 * at)

    return evaluate


def short_range_form_factor(pseudo: Pseudopotential, highest: float) -> FormFactor:
    """Of the local potential less that of the Gaussian charge whose transform is exp(-q^2 / 4)."""
    return form_factor(pseudo, 0, pseudo.r * pseudo.local + pseudo.valence * erf(pseudo.r), highest)


@lru_cache(32)
def _simpson_weights(pseudo: Pseudopotential) -> Floats:
    points = min(int(np.searchsorted(pseudo.r, _LONGEST_RANGE, "right")) + 1, len(pseudo.r))
    points -= 1 - points % 2
    weights = np.where(np.arange(points) % 2, 4.0, 2.0)
    weights[[0, -1]] = 1
    return weights * pseudo.dr[:points] / 3
