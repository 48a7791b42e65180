"""Radial functions made fit for a grid: short in space, and free of the waves that it would alias.

An orbital's components fall off roughly exponentially with the wave number q. A grid with Nyquist
wave number Q confuses q with 2Q - q. So an error in a function's transform costs about exp(-a q / Q),
and what is left of the transform costs exp(-a (2cQ - q) / Q) through aliasing, with c = 1 at first sight. But a soft
orbital is soft because the potential's short waves cancel in it, so it pays to keep more of them. The function
of finite range that minimises the sum of the two costs is a least-squares fit, after King-Smith, Payne and Lin,
Phys. Rev. B 44, 13063 (1991).

A `spacing` is the grid's largest, and all lengths are in bohr.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial.chebyshev import chebvander
from scipy.interpolate import CubicSpline
from scipy.special import erf, erfc, spherical_jn

from gpuaimd.arrays import Floats
from gpuaimd.compute.sources import KINETIC_SHELLS, SPLINE_INTERVALS
from gpuaimd.species.needs import resolving_wave_number
from gpuaimd.species.pseudopotential import Pseudopotential, Radial

Function = Callable[[Floats], Floats]
Transform = Callable[[Function], Floats]  # from u = r f(r) to the Bessel transform of f

_STEEPNESS = 12.0  # a
_MARGIN = 4.0  # spacings by which a function may outgrow its range
_LONGEST_RANGE = 7.0  # bohr; cuts only the orbitals and densities of the first guess
_LONGEST_LOCAL_RANGE = 5.5  # bohr; beyond it, files differ from -Z/r by their rounding alone
_CHARGE_WIDTH = 1.6  # spacings: a Gaussian this wide has nothing left at the Nyquist wave number
CHARGE_REACH = 4.4  # widths


@dataclass(frozen=True)
class Table:
    """A radial function f(r) / r^l, as the cubic spline in r^2 that the kernels evaluate."""

    reach: float  # bohr
    rows: Floats  # [interval, power], and then a row of zeros


def function_reach(pseudo: Pseudopotential, radial: Radial, spacing: float) -> float:
    """Return the reach of `function_table` and of `density_table`."""
    return _extent(pseudo, radial) + _MARGIN * spacing


def filtered_reach(pseudo: Pseudopotential, radial: Radial, spacing: float) -> float:
    """Return the reach of `filtered_table`."""
    body = pseudo.extent(radial.values, 1e-2 * np.abs(radial.values).max())  # the tail is smooth as it is
    return max(_extent(pseudo, radial), min(body, _LONGEST_RANGE) + _MARGIN * spacing)


def short_range_reach(pseudo: Pseudopotential, spacing: float) -> float:
    """Return the reach of `local_table` and of `short_range_table`."""
    extent = min(pseudo.extent(pseudo.r * pseudo.local + pseudo.valence, 1e-5), _LONGEST_LOCAL_RANGE)
    return max(extent + _MARGIN * spacing, CHARGE_REACH * charge_width(spacing))


def function_table(pseudo: Pseudopotential, radial: Radial, spacing: float) -> Table:
    """Return a projector or an atomic orbital, band-limited and corrected for the stencil's kinetic energy."""
    reach = function_reach(pseudo, radial, spacing)

    def spectrum(q: Floats, transform: Transform) -> Floats:
        return _stencil_factor(q * spacing) * transform(lambda r: pseudo.resample(radial.values, r))

    return tabulated(_fit(pseudo, spectrum, radial.l, reach, spacing), reach)


def filtered_table(pseudo: Pseudopotential, radial: Radial, spacing: float) -> Table:
    """Return a band-limited function whose long waves are unchanged, so that PAW keeps its duality and its charges."""
    reach = filtered_reach(pseudo, radial, spacing)
    return filtered(pseudo, lambda r: pseudo.resample(radial.values, r), radial.l, reach, spacing)


def filtered(pseudo: Pseudopotential, r_times_f: Function, l: int, reach: float, spacing: float) -> Table:
    """Return the band-limited fit within `reach` to a function f of angular momentum l, which is given as r f(r)."""
    return tabulated(_fit(pseudo, lambda _, transform: transform(r_times_f), l, reach, spacing), reach)


def density_table(pseudo: Pseudopotential, radial: Radial, spacing: float) -> Table:
    """Return a density, tapered to zero at its reach.

    It is not band-limited: the ripples would make it negative, where no functional is smooth.
    """
    reach = function_reach(pseudo, radial, spacing)

    def density(r: Floats) -> Floats:
        r = np.maximum(r, max(pseudo.r[0], 1e-3))
        taper = np.sin(np.pi / 2 * np.minimum((reach - r) / (_MARGIN * spacing), 1)) ** 2
        return taper * pseudo.resample(radial.values, r) / r

    return tabulated(density, reach)


def _extent(pseudo: Pseudopotential, radial: Radial) -> float:
    """Return the radius beyond which a function is negligible."""
    return min(pseudo.extent(radial.values, 1e-5 * np.abs(radial.values).max()), _LONGEST_RANGE)


def charge_width(spacing: float) -> float:
    """Return w of the Gaussian charge exp(-r^2 / w^2), whose potential carries an ion's long range and needs no fit."""
    return float(np.sqrt(2) * _CHARGE_WIDTH * spacing)


def _short_range(pseudo: Pseudopotential, spacing: float) -> tuple[Function, float]:
    """Return the band-limited local potential less the potential of the Gaussian charge, and its reach."""
    width = charge_width(spacing)
    reach = short_range_reach(pseudo, spacing)

    def spectrum(q: Floats, transform: Transform) -> Floats:
        smooth = -pseudo.valence * np.exp(-((q * width) ** 2) / 4) / q**2
        rest = transform(lambda r: pseudo.short_range_local(r) - pseudo.valence * erfc(r / width))
        return _stencil_factor(q * spacing) * (smooth + rest) - smooth

    return _fit(pseudo, spectrum, 0, reach, spacing), reach


def local_table(pseudo: Pseudopotential, spacing: float) -> Table:
    """Return the whole band-limited local potential of an ion. Beyond the table's reach it is -Z / r."""
    rest, reach = _short_range(pseudo, spacing)
    width = charge_width(spacing)

    def potential(r: Floats) -> Floats:
        nonzero = r + 1e-30
        return rest(r) - pseudo.valence * erf(nonzero / width) / nonzero

    return tabulated(potential, reach)


def short_range_table(pseudo: Pseudopotential, _: Radial, spacing: float) -> Table:
    """Return the band-limited local potential of an ion, less the potential of its Gaussian charge."""
    return tabulated(*_short_range(pseudo, spacing))


def gaussian_charge_table(pseudo: Pseudopotential, _: Radial, spacing: float) -> Table:
    """Return the Gaussian charge of an ion. It is negative, since electrons count as positive."""
    width = charge_width(spacing)
    volume = (np.pi * width**2) ** 1.5
    return tabulated(lambda r: -pseudo.valence * np.exp(-((r / width) ** 2)) / volume, CHARGE_REACH * width)


def unit_charge_table(pseudo: Pseudopotential, _: Radial, spacing: float) -> Table:
    """Return a Gaussian of `charge_width` that holds one electron once it is multiplied by Y_00."""
    width = charge_width(spacing)
    height = np.sqrt(4 * np.pi) / (np.pi * width**2) ** 1.5
    return tabulated(lambda r: height * np.exp(-((r / width) ** 2)), CHARGE_REACH * width)


def _stencil_factor(qh: Floats) -> Floats:
    """Return the square root of the stencil's kinetic energy over the true one, averaged over directions.

    Short waves lower an atom's energy by |V(q)|^2 / T(q), to second order. The stencil's T is too small
    there, and a potential that is weaker by this factor restores the ratio.
    """
    shells = np.arange(1, len(KINETIC_SHELLS) + 1)
    stencil = 6 * (np.sinc(np.outer(qh, shells) / np.pi) - 1) @ KINETIC_SHELLS
    return np.sqrt(stencil / (qh**2 / 2))


def _crossover(pseudo: Pseudopotential, nyquist: float) -> float:
    """Return the c at which the egg-box ripple of C, N and O is least. It is higher for a barely resolved atom."""
    return float(np.interp(resolving_wave_number(pseudo) / nyquist, (0.74, 0.8), (1.2, 1.35)))


def _fit(
    pseudo: Pseudopotential, spectrum: Callable[[Floats, Transform], Floats], l: int, reach: float, spacing: float
) -> Function:
    """Return the band-limited f(r) / r^l that ends smoothly at the reach and is closest to the wanted spectrum."""
    nyquist = np.pi / spacing
    degree = int(0.8 * nyquist * reach) + 6

    def polynomials(r: Floats) -> Floats:
        x2 = (r / reach) ** 2
        return ((1 - x2) ** 2)[:, None] * chebvander(2 * x2 - 1, degree)

    # Gauss-Legendre panels in r, and an even mesh in q.
    nodes, weights = np.polynomial.legendre.leggauss(8)
    panels = max(2 * degree, int(reach / 0.1))
    r = (reach / panels * (np.arange(panels)[:, None] + (nodes + 1) / 2)).ravel()
    dr = np.tile(weights * reach / panels / 2, panels)
    q = np.arange(0.25, 5 * degree, 1.0) / reach
    transform = spherical_jn(l, np.outer(q, r)) * (r * dr)
    # The costs of an error at q and of aliasing, as in this module's docstring.
    keep = np.exp(-_STEEPNESS * q / nyquist)
    remove = np.exp(-_STEEPNESS * np.maximum(2 * _crossover(pseudo, nyquist) - q / nyquist, 0))
    weight = (q + 1 / reach) * np.sqrt(keep + remove)
    target = keep / (keep + remove) * spectrum(q, lambda u: transform @ u(r))
    design = transform @ (r[:, None] ** (l + 1) * polynomials(r))
    coefficients = np.linalg.lstsq(weight[:, None] * design, weight * target, rcond=1e-11)[0]
    return lambda r: polynomials(r) @ coefficients


def tabulated(function: Function, reach: float) -> Table:
    """Return the spline table of a function of r, on knots that are evenly spaced in r^2 up to `reach`."""
    knots = np.arange(SPLINE_INTERVALS + 1)
    spline = CubicSpline(knots, function(reach * np.sqrt(knots / SPLINE_INTERVALS)))
    return Table(reach, np.vstack([spline.c[::-1].T, np.zeros(4)]))
