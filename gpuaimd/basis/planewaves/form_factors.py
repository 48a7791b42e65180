"""Radial functions in reciprocal space."""

from functools import lru_cache

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import erf, spherical_jn

from gpuaimd.arrays import Floats
from gpuaimd.species.pseudopotential import Pseudopotential

_LONGEST_RANGE = 10.0  # bohr; beyond it a file holds only noise, which the integrals would magnify
_STEP = 0.02  # 1/bohr
_SPARE_POINTS = 30  # so far from a spline's end, where that is leaves no trace


class FormFactor:
    """The Bessel transform of a radial function: 4 pi / q^l times the integral of r values(r) j_l(q r) dr.

    `values` is r f(r) on the pseudopotential's mesh. The spline table in q grows as it is needed.
    """

    def __init__(self, pseudo: Pseudopotential, l: int, values: Floats) -> None:
        self._function = (pseudo, l, values)
        self._reach = -1.0

    def __call__(self, q2: Floats) -> tuple[Floats, Floats]:
        """Return the transform and its derivative by q^2, at these values of q^2 in 1/bohr^2."""
        lengths = np.sqrt(q2)
        highest = lengths.max(initial=0)
        if highest > self._reach:
            self._reach = float(np.ceil(1.05 * highest))  # whole, so that all k-points share a table or two
            pseudo, l, values = self._function
            self._spline = _table(pseudo, l, np.asarray(values, float).tobytes(), self._reach)
        at = np.maximum(lengths, 1e-4)
        return self._spline(lengths), self._spline(at, 1) / (2 * at)


@lru_cache(256)
def _table(pseudo: Pseudopotential, l: int, packed_values: bytes, reach: float) -> CubicSpline:
    """Return the transform as a spline up to q = `reach`. The values come as bytes, so that they can be a cache key."""
    values = np.frombuffer(packed_values)
    weights = _simpson_weights(pseudo)
    used = np.flatnonzero(weights * values[: len(weights)])
    terms = pseudo.r[used] * values[used] * weights[used]
    q = np.maximum(_STEP * np.arange(reach / _STEP + _SPARE_POINTS), 1e-6)
    table = 4 * np.pi * (spherical_jn(l, np.outer(q, pseudo.r[used])) * terms).sum(axis=1) / q**l
    return CubicSpline(q, table, bc_type=((1, 0.0), "not-a-knot"))


def short_range_form_factor(pseudo: Pseudopotential) -> FormFactor:
    """Return the transform of the local potential, less that of a Gaussian charge with the transform exp(-q^2 / 4)."""
    return FormFactor(pseudo, 0, pseudo.r * pseudo.local + pseudo.valence * erf(pseudo.r))


@lru_cache(32)
def _simpson_weights(pseudo: Pseudopotential) -> Floats:
    """Return the weights of Simpson's rule, on an odd number of the mesh's first points."""
    points = min(int(np.searchsorted(pseudo.r, _LONGEST_RANGE, "right")) + 1, len(pseudo.r))
    points -= 1 - points % 2
    weights = np.where(np.arange(points) % 2, 4.0, 2.0)
    weights[[0, -1]] = 1
    return weights * pseudo.dr[:points] / 3
