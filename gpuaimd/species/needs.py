"""What a pseudopotential asks of a basis: the defaults come from here."""

from functools import lru_cache

import numpy as np
from scipy.special import spherical_jn

from gpuaimd.species.pseudopotential import Pseudopotential, Radial


@lru_cache(32)
def resolving_wave_number(pseudo: Pseudopotential, lost_energy: float = 2e-3) -> float:
    """The wave number beyond which the atom's orbitals hold less kinetic energy, per electron, than given."""
    r, q = np.arange(0.01, 14, 0.02), np.arange(0.05, 40, 0.1)
    spectrum = np.zeros_like(q)
    for orbital in pseudo.orbitals:
        smoothly_cut = pseudo.resample(orbital.values, r) * np.exp(-((r / min(10, 0.8 * pseudo.r[-1])) ** 12))
        transform = spherical_jn(orbital.l, np.outer(q, r)) @ (r * smoothly_cut) * 0.02
        spectrum += orbital.weight * q**4 / np.pi * transform**2 * 0.1
    beyond = np.cumsum(spectrum[::-1])[::-1] / pseudo.valence
    return float(q[np.count_nonzero(beyond[:-1] > lost_energy)])


def enclosing_radius(pseudo: Pseudopotential, lost_charge: float = 2e-3) -> float:
    """The radius beyond which the atom holds fewer electrons than given."""
    return pseudo.extent(np.cumsum((pseudo.radial_charge() * pseudo.dr)[::-1])[::-1], lost_charge)


def potential_ceiling(pseudo: Pseudopotential) -> float:
    """An upper bound on the pseudopotential's eigenvalues."""
    ceilings = [0.0]
    for l in {projector.l for projector in pseudo.projectors}:
        channel = [projector for projector in pseudo.projectors if projector.l == l]
        functions = np.array([projector.values for projector in channel])
        strengths = np.array([projector.weight for projector in channel])
        ceilings.append(np.linalg.eigvals(strengths * ((functions * pseudo.dr) @ functions.T)).real.max())
    return float(max(ceilings) + max(pseudo.local.max(), 0))


def binding_energy(pseudo: Pseudopotential) -> float:
    """About the depth of the lowest valence level, or up to twice that: the orbitals' largest kinetic energy."""

    def kinetic(orbital: Radial) -> float:
        u, weights = orbital.values, pseudo.dr
        barrier = orbital.l * (orbital.l + 1) * (u / np.maximum(pseudo.r, 1e-10)) ** 2
        return float((np.gradient(u, pseudo.r) ** 2 + barrier) @ weights / (2 * u**2 @ weights))

    return max(map(kinetic, pseudo.orbitals), default=1.0)
