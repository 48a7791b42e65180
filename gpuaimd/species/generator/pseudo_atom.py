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

_RADIUS, _POINTS, _WAVES = 16.0, 800, 160


@cache
def _wave_numbers(l: int) -> Floats:
    """Those whose j_l(q r) vanishes at the radius."""
    zeros = np.pi * (np.arange(1, _WAVES + 1) + l / 2)
    for _ in range(8):
        zeros -= spherical_jn(l, zeros) / spherical_jn(l, zeros, derivative=True)
    return zeros / _RADIUS


def _waves(l: int, r: Floats) -> Floats:
    """[wave, point]: the free particle's orthonormal u(r) in the sphere."""
    q = _wave_numbers(l)[:, None]
    return np.sqrt(2 / _RADIUS**3) * r * spherical_jn(l, q * r) / spherical_jn(l + 1, q * _RADIUS) * (r < _RADIUS)


class PseudoAtom:
    def __init__(self, pseudo: Pseudopotential) -> None:
        self._pseudo, self._step = pseudo, _RADIUS / _POINTS
        self.r = self._step * (np.arange(_POINTS) + 0.5)
        self._local = (pseudo.short_range_local(self.r) - pseudo.valence) / self.r
        self._waves = cache(partial(_waves, r=self.r))

    def levels(self, l: int, screening: Floats, count: int, *, separable: bool = True) -> tuple[Floats, Floats]:
        """The lowest energies, and their states as rows of coefficients."""
        waves = self._waves(l)
        matrix = np.diag(_wave_numbers(l) ** 2 / 2) + (waves * (self._local + screening) * self._step) @ waves.T
        for projector in self._pseudo.projectors:
            if separable and projector.l == l:
                overlaps = waves @ self._pseudo.resample(projector.values, self.r) * self._step
                matrix += projector.weight * np.outer(overlaps, overlaps)
        energies, states = eigh(matrix, subset_by_index=(0, count - 1))
        return energies, states.T

    def screening(self, orbitals: list[Radial]) -> Floats:
        """Hartree and X-alpha potentials, which are good enough for a first guess."""
        charge = np.sum(
            [orbital.weight * (orbital.values @ self._waves(orbital.l)) ** 2 for orbital in orbitals], axis=0
        )
        within, outward = (cumulative_trapezoid(f, self.r, initial=0) for f in (charge, charge / self.r))
        return within / self.r + outward[-1] - outward - 1.15 * np.cbrt(3 * charge / (2 * np.pi * self.r) ** 2)


def with_orbitals(pseudo: Pseudopotential) -> Pseudopotential:
    """The same pseudopotential, with occupied orbitals for the first guess if it had none."""
    if any(orbital.weight > 0 and orbital.values.any() for orbital in pseudo.orbitals):
        return pseudo
    atom, shells = PseudoAtom(pseudo), outer_shells(atomic_numbers[pseudo.element], pseudo.valence)
    screening = (pseudo.valence - 1) / np.sqrt(atom.r**2 + 1)
    for _ in range(20):
        orbitals = []
        for l in sorted({shell.l for shell in shells}):
            fillings = [shell.electrons for shell in shells if shell.l == l]
            states = atom.levels(l, screening, len(fillings))[1]
            orbitals += [Radial(l, f, state) for f, state in zip(fillings, states, strict=True)]
        screening += 0.3 * (atom.screening(orbitals) - screening)
    return replace(pseudo, orbitals=tuple(replace(o, values=o.values @ _waves(o.l, pseudo.r)) for o in orbitals))
