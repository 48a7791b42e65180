"""Estimates of what a pseudopotential asks of a basis, from which default cutoffs, boxes and time steps follow."""

from functools import lru_cache

import numpy as np
from scipy.special import spherical_jn

from gpuaimd.species.pseudopotential import Pseudopotential, Radial

_RADIAL_STEP = 0.02  # bohr
_WAVE_NUMBER_STEP = 0.1  # 1/bohr


@lru_cache(32)
def resolving_wave_number(pseudo: Pseudopotential, lost_energy: float = 2e-3) -> float:
    """Return the wave number beyond which the orbitals hold under `lost_energy` of kinetic energy per electron.

    An orbital u(r) has the kinetic energy (1 / pi) int dq q^4 (int dr r u(r) j_l(q r))^2.
    """
    r = np.arange(0.01, 14, _RADIAL_STEP)
    q = np.arange(0.05, 40, _WAVE_NUMBER_STEP)
    window = np.exp(-((r / min(10, 0.8 * pseudo.r[-1])) ** 12))  # a sharp end would add short waves of its own
    spectrum = np.zeros_like(q)
    for orbital in pseudo.orbitals:
        smoothly_cut = pseudo.resample(orbital.values, r) * window
        transform = spherical_jn(orbital.l, np.outer(q, r)) @ (r * smoothly_cut) * _RADIAL_STEP
        spectrum += orbital.weight * q**4 / np.pi * transform**2 * _WAVE_NUMBER_STEP
    beyond = np.cumsum(spectrum[::-1])[::-1] / pseudo.valence
    return float(q[np.count_nonzero(beyond[:-1] > lost_energy)])


def enclosing_radius(pseudo: Pseudopotential, lost_charge: float = 2e-3) -> float:
    """Return the radius in bohr beyond which the neutral atom holds under `lost_charge` electrons."""
    charges = pseudo.radial_charge() * pseudo.dr
    beyond = np.cumsum(charges[::-1])[::-1]
    return pseudo.extent(beyond, lost_charge)


def potential_ceiling(pseudo: Pseudopotential) -> float:
    """Return an upper bound on the eigenvalues of the local plus the nonlocal potential, in hartree."""
    ceilings = [0.0]
    for l in {projector.l for projector in pseudo.projectors}:
        channel = [projector for projector in pseudo.projectors if projector.l == l]
        functions = np.array([projector.values for projector in channel])
        strengths = np.array([projector.weight for projector in channel])
        overlaps = (functions * pseudo.dr) @ functions.T
        ceilings.append(np.linalg.eigvals(strengths * overlaps).real.max())
    return float(max(ceilings) + max(pseudo.local.max(), 0))


def binding_energy(pseudo: Pseudopotential) -> float:
    """Estimate the depth of the lowest valence level, in hartree, as the orbitals' largest kinetic energy.

    The estimate may be up to twice the true depth.
    """

    def kinetic(orbital: Radial) -> float:
        u = orbital.values
        barrier = orbital.l * (orbital.l + 1) * (u / np.maximum(pseudo.r, 1e-10)) ** 2
        return float((np.gradient(u, pseudo.r) ** 2 + barrier) @ pseudo.dr / (2 * u**2 @ pseudo.dr))

    return max(map(kinetic, pseudo.orbitals), default=1.0)
