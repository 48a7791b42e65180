"""The pseudo-atom in a basis of spherical waves: for ghost states, and for files that bring no orbitals."""

from dataclasses import replace
from functools import cache, partial

import numpy as np
from ase.data import atomic_numbers
from scipy.integrate import cumulative_trapezoid
from scipy.linalg import eigh
from scipy.special import spherical_jn

from gpuaimd.arrays import Floats
from gpuaimd.species.generator.configuration import outer_shells
from gpuaimd.species.pseudopotential import Pseudopotential, Radial

_RADIUS = 16.0  # bohr, of the hard sphere that holds the atom
_POINTS = 800
_WAVES = 160  # for each l
_ITERATIONS = 20
_MIXING = 0.3


@cache
def _wave_numbers(l: int) -> Floats:
    """Return the q for which j_l(q r) vanishes on the sphere, by Newton's method from their asymptotes."""
    zeros = np.pi * (np.arange(1, _WAVES + 1) + l / 2)
    for _ in range(8):
        zeros -= spherical_jn(l, zeros) / spherical_jn(l, zeros, derivative=True)
    return zeros / _RADIUS


def _waves(l: int, r: Floats) -> Floats:
    """Return the free particle's orthonormal u(r) in the sphere, as [wave, point]."""
    q = _wave_numbers(l)[:, None]
    return np.sqrt(2 / _RADIUS**3) * r * spherical_jn(l, q * r) / spherical_jn(l + 1, q * _RADIUS) * (r < _RADIUS)


class PseudoAtom:
    """One pseudopotential in a hard sphere. Potentials are given on the even mesh `r`."""

    def __init__(self, pseudo: Pseudopotential) -> None:
        self._pseudo = pseudo
        self._step = _RADIUS / _POINTS
        self.r = self._step * (np.arange(_POINTS) + 0.5)
        self._local = (pseudo.short_range_local(self.r) - pseudo.valence) / self.r
        self._waves = cache(partial(_waves, r=self.r))

    def levels(self, l: int, hartree_xc: Floats, count: int, *, separable: bool = True) -> tuple[Floats, Floats]:
        """Return the `count` lowest energies of one l, and their states as [state, spherical wave].

        `hartree_xc` is added to the local potential. Without `separable`, the projectors are left out.
        """
        waves = self._waves(l)
        matrix = np.diag(_wave_numbers(l) ** 2 / 2) + (waves * (self._local + hartree_xc) * self._step) @ waves.T
        for projector in self._pseudo.projectors:
            if separable and projector.l == l:
                overlaps = waves @ self._pseudo.resample(projector.values, self.r) * self._step
                matrix += projector.weight * np.outer(overlaps, overlaps)
        energies, states = eigh(matrix, subset_by_index=(0, count - 1))
        return energies, states.T

    def hartree_xc(self, orbitals: list[Radial]) -> Floats:
        """Return the Hartree plus X-alpha potential, which is good enough for a first guess.

        The `values` of the orbitals are coefficients of the spherical waves, as `levels` returns them.
        """
        charges = [orbital.weight * (orbital.values @ self._waves(orbital.l)) ** 2 for orbital in orbitals]
        charge = np.sum(charges, axis=0)
        within = cumulative_trapezoid(charge, self.r, initial=0)
        outward = cumulative_trapezoid(charge / self.r, self.r, initial=0)
        hartree = within / self.r + outward[-1] - outward
        return hartree - 1.15 * np.cbrt(3 * charge / (2 * np.pi * self.r) ** 2)


def with_orbitals(pseudo: Pseudopotential) -> Pseudopotential:
    """Return the pseudopotential, with occupied orbitals for a run's first guess if it had none."""
    if any(orbital.weight > 0 and orbital.values.any() for orbital in pseudo.orbitals):
        return pseudo
    atom = PseudoAtom(pseudo)
    shells = outer_shells(atomic_numbers[pseudo.element], pseudo.valence)
    hartree_xc = (pseudo.valence - 1) / np.sqrt(atom.r**2 + 1)
    for _ in range(_ITERATIONS):
        orbitals = []
        for l in sorted({shell.l for shell in shells}):
            occupations = [shell.electrons for shell in shells if shell.l == l]
            _, states = atom.levels(l, hartree_xc, len(occupations))
            orbitals += [Radial(l, occupation, state) for occupation, state in zip(occupations, states, strict=True)]
        hartree_xc += _MIXING * (atom.hartree_xc(orbitals) - hartree_xc)
    on_mesh = tuple(replace(orbital, values=orbital.values @ _waves(orbital.l, pseudo.r)) for orbital in orbitals)
    return replace(pseudo, orbitals=on_mesh)
