"""Generates soft pseudopotentials for H to Ar.

Troullier and Martins, Phys. Rev. B 43, 1993 (1991), in the separable form of Kleinman and Bylander,
Phys. Rev. Lett. 48, 1425 (1982).
"""

from dataclasses import dataclass
from math import factorial

import numpy as np
from ase.data import atomic_numbers
from numpy.polynomial import Polynomial
from scipy.interpolate import make_interp_spline
from scipy.optimize import brentq

from gpuaimd.arrays import Floats
from gpuaimd.errors import NumericalError
from gpuaimd.functionals.functional import Functional
from gpuaimd.species.generator.atom import Atom, LogMesh, solve_atom
from gpuaimd.species.generator.pseudo_atom import PseudoAtom
from gpuaimd.species.pseudopotential import Pseudopotential, Radial

VERSION = 1  # part of the cache's key: raise it with any change to the results

# In bohr. All channels of an element share one radius.
CORE_RADII = {
    "H": 1.25,
    "He": 1.25,
    "Li": 2.37,
    "Be": 1.90,
    "B": 1.60,
    "C": 1.47,
    "N": 1.39,
    "O": 1.39,
    "F": 1.39,
    "Ne": 1.39,
    "Na": 2.94,
    "Mg": 2.55,
    "Al": 2.20,
    "Si": 1.89,
    "P": 1.80,
    "S": 1.69,
    "Cl": 1.62,
    "Ar": 1.55,
}
# Their one or two valence electrons overlap the core, so exchange and correlation must see it.
_CORE_CORRECTED = ("Li", "Be", "Na", "Mg")
_GHOST_DEPTH = 0.01  # hartree: a level that the separable form lowers by more than this is a ghost


@dataclass(frozen=True)
class _Channel:
    """One angular momentum's pseudo-orbital u(r), and the potential of which it is an eigenstate."""

    l: int
    electrons: float
    u: Floats
    potential: Floats  # with the Hartree-XC potential


def generate(element: str, functional: Functional, *, local_l: int | None = None) -> Pseudopotential:
    """Generate an element's pseudopotential from its all-electron atom, with a channel for each l of its last shell.

    The local channel is the highest one that leaves no ghost state, unless `local_l` names it.
    """
    atom = solve_atom(atomic_numbers[element], functional)
    mesh = atom.mesh
    radius = CORE_RADII[element]
    period = max(shell.n for shell in atom.levels)
    channels = [_pseudise(atom, period, l, radius) for l in range(period)]
    valence = sum(channel.electrons for channel in channels)
    charge = np.sum([channel.electrons * channel.u**2 for channel in channels], axis=0)
    core = _partial_core(atom, period, charge) if element in _CORE_CORRECTED else None
    xc_charge = charge if core is None else charge + 4 * np.pi * mesh.r**2 * core
    _, xc_potential = mesh.exchange_correlation(functional, xc_charge)
    hartree_xc = mesh.hartree(charge) + xc_potential
    # Outside, the ion is a point charge; what is left there is the noise of a GGA's derivatives.
    outside = 1 / (1 + np.exp(np.clip(4 * (3 * radius + 2 - mesh.r), -700, 700)))
    candidates = channels[::-1] if local_l is None else [channels[local_l]]
    for local in candidates:
        pseudo = Pseudopotential(
            element=element,
            valence=valence,
            functional=functional.name,
            r=mesh.r,
            dr=mesh.dr,
            local=(1 - outside) * (local.potential - hartree_xc) - outside * valence / mesh.r,
            projectors=tuple(_projector(mesh, channel, local) for channel in channels if channel is not local),
            orbitals=tuple(
                Radial(channel.l, channel.electrons, channel.u) for channel in channels if channel.electrons
            ),
            core_density=core,
        )
        if not any(_has_ghost(pseudo, hartree_xc, channel, local) for channel in channels):
            return pseudo
    raise NumericalError(
        f"The pseudopotential for {element} with {functional.name} has a ghost state. Give "
        'system.pseudopotentials as UPF files, or use "gth".'
    )


def _pseudise(atom: Atom, n: int, l: int, radius: float) -> _Channel:
    """Replace the orbital n, l within `radius` by r^(l+1) exp(p(r)), and invert the radial equation for it."""
    mesh = atom.mesh
    shell = next((shell for shell in atom.levels if (shell.n, shell.l) == (n, l)), None)
    if shell is None:  # an empty channel is made to scatter rightly at the highest occupied level
        energy = max(eigenvalue for eigenvalue, _ in atom.levels.values())
        u = mesh.regular_solution(atom.potential, l, energy, radius)
    else:
        energy, u = atom.levels[shell]
    near = np.abs(mesh.r / radius - 1) < 0.2
    u = u * np.sign(np.interp(radius, mesh.r, u))
    u_near = make_interp_spline(mesh.r[near], u[near], k=5)
    v_near = make_interp_spline(mesh.r[near], atom.potential[near], k=5)
    norm_near = make_interp_spline(mesh.r[near], mesh.integral_to(u**2)[near], k=5)
    # u = r^(l+1) exp(p): p and four derivatives at the radius follow from u, u' and V, V', V''.
    k = l + 1
    v = [v_near(radius, order) for order in range(3)]
    p0 = np.log(u_near(radius) / radius**k)
    p1 = u_near(radius, 1) / u_near(radius) - k / radius
    p2 = 2 * (v[0] - energy) - p1**2 - 2 * k * p1 / radius
    p3 = 2 * v[1] + 2 * k * p1 / radius**2 - 2 * k * p2 / radius - 2 * p1 * p2
    p4 = 2 * v[2] - 4 * k * p1 / radius**3 + 4 * k * p2 / radius**2 - 2 * k * p3 / radius - 2 * p2**2 - 2 * p1 * p3
    p = _norm_conserving_exponent(l, radius, np.array([p0, p1, p2, p3, p4]), float(norm_near(radius)))
    core = mesh.r < radius
    r = mesh.r[core]
    potential = atom.potential.copy()
    u[core] = r**k * np.exp(p(r))
    potential[core] = energy + k * p.deriv()(r) / r + (p.deriv(2)(r) + p.deriv()(r) ** 2) / 2
    return _Channel(l, shell.electrons if shell else 0, u, potential)


def _norm_conserving_exponent(l: int, radius: float, derivatives: Floats, norm: float) -> Polynomial:
    """Return the even polynomial p of degree 12 whose potential has no curvature at the origin.

    At `radius`, p and its first four derivatives are `derivatives`. Within it, r^(l+1) exp(p) has the squared `norm`.
    """
    powers = np.arange(0, 13, 2)
    at_radius = np.array([[Polynomial.basis(n).deriv(order)(radius) for n in powers] for order in range(5)])
    nodes, weights = np.polynomial.legendre.leggauss(64)
    r = radius * (nodes + 1) / 2
    free = [0, 3, 4, 5, 6]  # indices into `powers`: the five derivatives fix all coefficients but c2 and c4

    def exponent(c2: float) -> Polynomial:
        coefficients = np.zeros(13)
        coefficients[2] = c2
        coefficients[4] = -(c2**2) / (2 * l + 5)  # no curvature at the origin
        coefficients[powers[free]] = np.linalg.solve(at_radius[:, free], derivatives - at_radius @ coefficients[::2])
        return Polynomial(coefficients)

    def excess(c2: float) -> float:
        u_squared = r ** (2 * l + 2) * np.exp(2 * exponent(c2)(r))
        return float(np.log(radius / 2 * weights @ u_squared / norm))

    # Of the roots, the one nearest to zero gives the smoothest orbital.
    for start in sorted(np.arange(-30, 30, 0.25) / radius**2, key=abs):
        end = start + 0.25 / radius**2
        if excess(start) * excess(end) < 0:
            return exponent(brentq(excess, start, end, xtol=1e-14))
    raise NumericalError("No smooth orbital conserves the norm. Give system.pseudopotentials as UPF files.")


def _partial_core(atom: Atom, period: int, valence_charge: Floats) -> Floats:
    """Return the core density where the valence density exceeds it, and a + b r^2 + c r^4 further in.

    Louie, Froyen and Cohen, Phys. Rev. B 26, 1738 (1982).
    """
    r = atom.mesh.r
    charge = np.sum([s.electrons * u**2 for s, (_, u) in atom.levels.items() if s.n < period], axis=0)
    density = charge / (4 * np.pi * r**2)
    join = np.flatnonzero((charge > valence_charge) & (r < 5))[-1]
    near = slice(join - 8, join + 9)
    of_r2 = make_interp_spline(r[near] ** 2, density[near], k=5)
    taylor = Polynomial([of_r2(r[join] ** 2, order) / factorial(order) for order in range(3)])
    density[:join] = taylor(r[:join] ** 2 - r[join] ** 2)
    return density


def _projector(mesh: LogMesh, channel: _Channel, local: _Channel) -> Radial:
    """Return the normalised projector dV u, with the Kleinman-Bylander energy <u|dV^2|u> / <u|dV|u>."""
    function = (channel.potential - local.potential) * channel.u
    norm2 = function**2 @ mesh.dr
    return Radial(channel.l, float(norm2 / ((channel.u * function) @ mesh.dr)), function / np.sqrt(norm2))


def _has_ghost(pseudo: Pseudopotential, hartree_xc: Floats, channel: _Channel, local: _Channel) -> bool:
    """Tell whether the separable form binds a state below those of the semilocal form that it replaces."""
    atom = PseudoAtom(pseudo)
    separable = atom.levels(channel.l, pseudo.resample(hartree_xc, atom.r), 2)[0]
    added_potential = pseudo.resample(hartree_xc + channel.potential - local.potential, atom.r)
    semilocal = atom.levels(channel.l, added_potential, 2, separable=False)[0]
    return bool(np.any(separable < semilocal - _GHOST_DEPTH))
