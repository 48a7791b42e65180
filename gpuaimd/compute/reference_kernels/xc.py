"""Reference kernels for `kernels/xc.h`, which names the papers. Derivatives are taken by complex steps.

Energies are per volume unless a docstring says otherwise, in atomic units. sigma is |grad n|^2, and uu, ud and dd are
the products of the gradients of the two spins' densities.
"""

from math import log, pi
from typing import TypeAlias

import numpy as np

from gpuaimd.arrays import HostArray
from gpuaimd.compute.reference_kernels.common import complex_step_derivative, with_complex_step

PZ, PW92, PBE, BLYP = range(4)  # the models; those from PBE on use the gradient
VACUUM_DENSITY = 1e-12  # below this total density, the energy and its derivatives are zero
SPIN_DENSITY_FLOOR = 1e-20  # a spin's density is raised to this
STEEPEST = 1e5  # |grad n| / n^(4/3), which no true tail reaches: beyond it, Becke's correction is dropped

_Value: TypeAlias = HostArray | float  # at each point, or the same at all
_Polarisation: TypeAlias = tuple[HostArray, HostArray]  # zeta, and the spin interpolation f(zeta)


def _log1p(x: HostArray) -> HostArray:
    """Return log(1 + x) for a complex step. NumPy's loses its accuracy near zero for a complex argument."""
    return np.log1p(x.real) + 1j * x.imag / (1 + x.real)


def _cbrt(x: HostArray) -> HostArray:
    """Return the cube root for a complex step, which NumPy's does not take."""
    return np.cbrt(x.real) * (1 + 1j * x.imag / (3 * x.real))


def _pz_phase(rs: HostArray, gamma: float, beta1: float, beta2: float, *dense: float) -> HostArray:
    """Return Perdew and Zunger's correlation per electron of the unpolarised or the fully polarised gas."""
    a, b, c, d = dense
    dilute = gamma / (1 + beta1 * np.sqrt(rs) + beta2 * rs)
    return np.where(rs.real < 1, (a + c * rs) * _log1p(rs - 1) + b + d * rs, dilute)


def _pw_phase(rs: HostArray, a: float, alpha: float, *betas: float) -> HostArray:
    """Return the function G(rs) of Perdew and Wang, their equation (10)."""
    series = np.polynomial.polynomial.polyval(np.sqrt(rs), [0, *betas])
    return -2 * a * (1 + alpha * rs) * _log1p(1 / (2 * a * series))


def _gas_correlation(model: int, rs: HostArray, spin: _Polarisation | None) -> HostArray:
    """Return the uniform gas's correlation energy per electron. `spin` is None for the unpolarised gas."""
    if model == PZ:
        para = _pz_phase(rs, -0.1423, 1.0529, 0.3334, 0.0311, -0.048, 0.0020, -0.0116)
        if spin is None:
            return para
        _, f = spin
        ferro = _pz_phase(rs, -0.0843, 1.3981, 0.2611, 0.01555, -0.0269, 0.0007, -0.0048)
        return para + f * (ferro - para)
    a = (0.0310907, 0.01554535, 0.0168869) if model == PBE else (0.031091, 0.015545, 0.016887)
    para = _pw_phase(rs, a[0], 0.21370, 7.5957, 3.5876, 1.6382, 0.49294)
    if spin is None:
        return para
    zeta, f = spin
    curvature = 4 / (9 * (2 ** (1 / 3) - 1)) if model == PBE else 1.709921
    ferro = _pw_phase(rs, a[1], 0.20548, 14.1189, 6.1977, 3.3662, 0.62517)
    stiffness = -_pw_phase(rs, a[2], 0.11125, 10.357, 3.6231, 0.88026, 0.49671) / curvature
    return para + f * (stiffness * (1 - zeta**4) + (ferro - para) * zeta**4)


def _exchange(model: int, n: HostArray, sigma: _Value) -> HostArray:
    """Return the exchange energy of an unpolarised density: Slater's, with PBE's or Becke's gradient correction."""
    fermi = _cbrt(3 * pi**2 * n)
    slater = -3 / (4 * pi) * fermi * n
    if model == PBE:
        kappa = 0.804
        mu = 0.2195149727645171
        s2 = sigma / (2 * fermi * n) ** 2
        slater = slater * (1 + mu * s2 / (1 + mu * s2 / kappa))
    if model == BLYP:
        x2 = sigma / 4 / _cbrt(n / 2) ** 8
        x = np.sqrt(x2 + 1e-40)
        arsinh = _log1p(x + x2 / (1 + np.sqrt(1 + x2)))
        correction = 0.0084 * _cbrt(n / 2) ** 4 * x2 / (1 + 0.0252 * x * arsinh)  # 2 beta and 6 beta
        slater = slater - correction * (x.real < STEEPEST)
    return np.where(n.real < VACUUM_DENSITY, 0, slater)


def _correlation(model: int, n: HostArray, sigma: _Value, spin: _Polarisation | None, phi: _Value) -> HostArray:
    """Return the correlation energy of PZ, PW92 or PBE. `phi` is PBE's spin-scaling factor."""
    gas = _gas_correlation(model, _cbrt(3 / (4 * pi * n)), spin)
    if model != PBE:
        return n * gas
    beta = 0.06672455060314922
    gamma = (1 - log(2)) / pi**2
    t2 = pi * sigma / (16 * _cbrt(3 * pi**2 * n) * (phi * n) ** 2)
    at2 = beta / gamma * t2 / np.expm1(-gas / (gamma * phi**3))
    return n * (gas + gamma * phi**3 * _log1p(beta / gamma * t2 * (1 + at2) / (1 + at2 + at2**2)))


def _lyp(up: HostArray, down: HostArray, uu: _Value, ud: _Value, dd: _Value) -> HostArray:
    """Return the correlation energy of Lee, Yang and Parr, in the form of Miehlich et al."""
    n = up + down
    fermi = 0.3 * (3 * pi**2) ** (2 / 3)
    root = _cbrt(n)
    u = up / n
    v = down / n
    damping = 1 / (1 + 0.349 / root)
    delta = (0.2533 + 0.349 * damping) / root
    mixed = 2 * fermi * (_cbrt(2 * up) ** 8 + _cbrt(2 * down) ** 8) + (47 - 7 * delta) / 18 * (uu + 2 * ud + dd)
    mixed = mixed - (2.5 - delta / 18) * (uu + dd) + (11 - delta) / 9 * (u * uu + v * dd)
    gradients = u * v * mixed - 4 / 3 * ud - u**2 * dd - v**2 * uu
    return -0.04918 * damping * (4 * n * u * v + 0.132 * np.exp(-0.2533 / root) / root**5 * gradients)


def _unpolarised(model: int, share: float, n: HostArray, sigma: _Value = 0) -> HostArray:
    """Return the XC energy of an unpolarised density, with the exchange scaled by `share`."""
    if model == BLYP:
        return share * _exchange(model, n, sigma) + _lyp(n / 2, n / 2, sigma / 4, sigma / 4, sigma / 4)
    return share * _exchange(model, n, sigma) + _correlation(model, n, sigma, None, 1.0)


def _polarised(
    model: int, share: float, up: HostArray, down: HostArray, uu: _Value = 0, ud: _Value = 0, dd: _Value = 0
) -> HostArray:
    """Return the XC energy of two spins' densities, with the exchange scaled by `share`."""
    n = up + down
    plus = _cbrt(2 * up / n)
    minus = _cbrt(2 * down / n)
    f = (plus**4 + minus**4 - 2) / (2 ** (4 / 3) - 2)
    exchange = share * (_exchange(model, 2 * up, 4 * uu) + _exchange(model, 2 * down, 4 * dd)) / 2
    if model == BLYP:
        return exchange + _lyp(up, down, uu, ud, dd)
    zeta = (up - down) / n
    phi = (plus**2 + minus**2) / 2
    return exchange + _correlation(model, n, uu + 2 * ud + dd, (zeta, f), phi)


def _evaluate(
    model: int, share: float, density: HostArray, sigma: HostArray, energy: HostArray, derivatives: list[HostArray]
) -> None:
    """Store the energy, and its derivatives by each spin's density and then by each sigma."""
    matter = np.maximum(density, SPIN_DENSITY_FLOOR).sum(0) >= VACUUM_DENSITY
    variables = [*np.maximum(density[:, matter], SPIN_DENSITY_FLOOR)]
    if model >= PBE:
        variables += [*sigma.reshape(-1, len(energy))[:, matter]]
    energy_density = _unpolarised if len(density) == 1 else _polarised
    energy[:] = 0
    for which, derivative in enumerate(derivatives[: len(variables)]):
        result = energy_density(model, share, *with_complex_step(variables, which))
        derivative[:] = 0
        energy[matter] = result.real
        derivative[matter] = complex_step_derivative(result)
        if which < len(density):
            derivative[density[which] <= SPIN_DENSITY_FLOOR] = 0


def xc_unpolarised(
    groups: int,
    model: int,
    share: float,
    size: int,
    density: HostArray,
    sigma: HostArray,
    energy: HostArray,
    by_density: HostArray,
    by_sigma: HostArray,
) -> None:
    """Compute the XC energy per volume [point], and its derivatives by `density` and by `sigma`.

    The arrays follow libxc: density[spin, point], and sigma[pair, point] for up.up, up.down and down.down, or one pair
    without spin. Only GGAs read `sigma` and write `by_sigma`. `share` scales the exchange.
    """
    derivatives = [*by_density.reshape(-1, size), *by_sigma.reshape(-1, size)]
    _evaluate(model, share, density.reshape(-1, size), sigma, energy, derivatives)


xc_polarised = xc_unpolarised  # the arrays' sizes give the number of spins
