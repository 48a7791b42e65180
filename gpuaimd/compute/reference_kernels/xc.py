"""Twins of `kernels/xc.h`, which names the papers. Derivatives are taken by complex steps."""

from math import log, pi

import numpy as np

from gpuaimd.arrays import Array
from gpuaimd.compute.reference_kernels.common import nudged, slope

PZ, PW92, PBE, BLYP = range(4)
VACUUM_DENSITY, SPIN_DENSITY_FLOOR, STEEPEST = 1e-12, 1e-20, 1e5


def _log1p(x: Array) -> Array:
    """NumPy's loses its accuracy near zero for a complex argument."""
    return np.log1p(x.real) + 1j * x.imag / (1 + x.real)


def _cbrt(x: Array) -> Array:
    return np.cbrt(x.real) * (1 + 1j * x.imag / (3 * x.real))


def _pz_phase(rs: Array, gamma: float, beta1: float, beta2: float, *dense: float) -> Array:
    a, b, c, d = dense
    dilute = gamma / (1 + beta1 * np.sqrt(rs) + beta2 * rs)
    return np.where(rs.real < 1, (a + c * rs) * _log1p(rs - 1) + b + d * rs, dilute)


def _pw_phase(rs: Array, a: float, alpha: float, *betas: float) -> Array:
    series = np.polynomial.polynomial.polyval(np.sqrt(rs), [0, *betas])
    return -2 * a * (1 + alpha * rs) * _log1p(1 / (2 * a * series))


def _gas_correlation(model: int, rs: Array, zeta: Array, f: Array) -> Array:
    """Per electron. `zeta` and `f` are None for the unpolarised gas."""
    if model == PZ:
        para = _pz_phase(rs, -0.1423, 1.0529, 0.3334, 0.0311, -0.048, 0.0020, -0.0116)
        if f is None:
            return para
        return para + f * (_pz_phase(rs, -0.0843, 1.3981, 0.2611, 0.01555, -0.0269, 0.0007, -0.0048) - para)
    a = (0.0310907, 0.01554535, 0.0168869) if model == PBE else (0.031091, 0.015545, 0.016887)
    para = _pw_phase(rs, a[0], 0.21370, 7.5957, 3.5876, 1.6382, 0.49294)
    if f is None:
        return para
    curvature = 4 / (9 * (2 ** (1 / 3) - 1)) if model == PBE else 1.709921
    ferro = _pw_phase(rs, a[1], 0.20548, 14.1189, 6.1977, 3.3662, 0.62517)
    stiffness = -_pw_phase(rs, a[2], 0.11125, 10.357, 3.6231, 0.88026, 0.49671) / curvature
    return para + f * (stiffness * (1 - zeta**4) + (ferro - para) * zeta**4)


def _exchange(model: int, n: Array, sigma: Array) -> Array:
    fermi = _cbrt(3 * pi**2 * n)
    slater = -3 / (4 * pi) * fermi * n
    if model == PBE:
        kappa, mu, s2 = 0.804, 0.2195149727645171, sigma / (2 * fermi * n) ** 2
        slater = slater * (1 + mu * s2 / (1 + mu * s2 / kappa))
    if model == BLYP:
        x2 = sigma / 4 / _cbrt(n / 2) ** 8
        x = np.sqrt(x2 + 1e-40)
        correction = 0.0084 * _cbrt(n / 2) ** 4 * x2 / (1 + 0.0252 * x * _log1p(x + x2 / (1 + np.sqrt(1 + x2))))
        slater = slater - correction * (x.real < STEEPEST)
    return np.where(n.real < VACUUM_DENSITY, 0, slater)


def _correlation(model: int, n: Array, sigma: Array, zeta: Array, f: Array, phi: Array) -> Array:
    gas = _gas_correlation(model, _cbrt(3 / (4 * pi * n)), zeta, f)
    if model != PBE:
        return n * gas
    beta, gamma = 0.06672455060314922, (1 - log(2)) / pi**2
    t2 = pi * sigma / (16 * _cbrt(3 * pi**2 * n) * (phi * n) ** 2)
    at2 = beta / gamma * t2 / np.expm1(-gas / (gamma * phi**3))
    return n * (gas + gamma * phi**3 * _log1p(beta / gamma * t2 * (1 + at2) / (1 + at2 + at2**2)))


def _lyp(up: Array, down: Array, uu: Array, ud: Array, dd: Array) -> Array:
    n, fermi = up + down, 0.3 * (3 * pi**2) ** (2 / 3)
    root, u, v = _cbrt(n), up / n, down / n
    damping = 1 / (1 + 0.349 / root)
    delta = (0.2533 + 0.349 * damping) / root
    mixed = 2 * fermi * (_cbrt(2 * up) ** 8 + _cbrt(2 * down) ** 8) + (47 - 7 * delta) / 18 * (uu + 2 * ud + dd)
    mixed = mixed - (2.5 - delta / 18) * (uu + dd) + (11 - delta) / 9 * (u * uu + v * dd)
    gradients = u * v * mixed - 4 / 3 * ud - u**2 * dd - v**2 * uu
    return -0.04918 * damping * (4 * n * u * v + 0.132 * np.exp(-0.2533 / root) / root**5 * gradients)


def _unpolarised(model: int, share: float, n: Array, sigma: Array = 0) -> Array:
    if model == BLYP:
        return share * _exchange(model, n, sigma) + _lyp(n / 2, n / 2, sigma / 4, sigma / 4, sigma / 4)
    return share * _exchange(model, n, sigma) + _correlation(model, n, sigma, None, None, 1.0)


def _polarised(model: int, share: float, up: Array, down: Array, uu: Array = 0, ud: Array = 0, dd: Array = 0) -> Array:
    n = up + down
    plus, minus = _cbrt(2 * up / n), _cbrt(2 * down / n)
    f = (plus**4 + minus**4 - 2) / (2 ** (4 / 3) - 2)
    exchange = share * (_exchange(model, 2 * up, 4 * uu) + _exchange(model, 2 * down, 4 * dd)) / 2
    if model == BLYP:
        return exchange + _lyp(up, down, uu, ud, dd)
    return exchange + _correlation(model, n, uu + 2 * ud + dd, (up - down) / n, f, (plus**2 + minus**2) / 2)


def _evaluate(model: int, share: float, density: Array, sigma: Array, energy: Array, slopes: list[Array]) -> None:
    matter = np.maximum(density, SPIN_DENSITY_FLOOR).sum(0) >= VACUUM_DENSITY
    variables = [*np.maximum(density[:, matter], SPIN_DENSITY_FLOOR)]
    if model >= PBE:
        variables += [*sigma.reshape(-1, len(energy))[:, matter]]
    energy[:] = 0
    for which, derivative in enumerate(slopes[: len(variables)]):
        result = (_unpolarised if len(density) == 1 else _polarised)(model, share, *nudged(variables, which))
        derivative[:] = 0
        energy[matter], derivative[matter] = result.real, slope(result)
        if which < len(density):
            derivative[density[which] <= SPIN_DENSITY_FLOOR] = 0


def xc_unpolarised(
    groups: int, model: int, share: float, size: int, density: Array, sigma: Array, energy: Array,
    by_density: Array, by_sigma: Array,
) -> None:  # fmt: skip
    slopes = [*by_density.reshape(-1, size), *by_sigma.reshape(-1, size)]
    _evaluate(model, share, density.reshape(-1, size), sigma, energy, slopes)


xc_polarised = xc_unpolarised  # the arrays' sizes give the number of spins
