"""The pseudo-atom in a basis of sines: for ghost states, and for files that bring no orbitals."""

from dataclasses import replace

import numpy as np
from ase.data import atomic_numbers
from scipy.integrate import cumulative_trapezoid
from scipy.linalg import eigh

from gpuaimd.arrays import Floats
from gpuaimd.species.configuration import outer_shells
from gpuaimd.species.pseudopotential import Pseudopotential, Radial

_RADIUS, _POINTS, _SINES = 16.0, 800, 160


class PseudoAtom:
    def __init__(self, pseudo: Pseudopotential) -> None:
        self.step = _RADIUS / _POINTS
        self.r = self.step * (np.arange(_POINTS) + 0.5)
        self._waves = np.pi / _RADIUS * np.arange(1, _SINES + 1)
        self._sines = self.sines(self.r)
        self._local = (pseudo.short_range_local(self.r) - pseudo.valence) / self.r
        self._projectors = [
            replace(p, values=self._sines @ pseudo.resample(p.values, self.r) * self.step) for p in pseudo.projectors
        ]

    def sines(self, r: Floats) -> Floats:
        return np.sqrt(2 / _RADIUS) * np.sin(np.outer(self._waves, r)) * (r < _RADIUS)

    def levels(self, l: int, screening: Floats, count: int, *, separable: bool = True) -> tuple[Floats, Floats]:
        """The lowest energies, and their states as rows of coefficients."""
        potential = self._local + screening + l * (l + 1) / (2 * self.r**2)
        matrix = np.diag(self._waves**2 / 2) + (self._sines * potential * self.step) @ self._sines.T
        for projector in self._projectors:
            if separable and projector.l == l:
                matrix += projector.weight * np.outer(projector.values, projector.values)
        energies, states = eigh(matrix, subset_by_index=(0, count - 1))
        return energies, states.T

    def screening(self, orbitals: list[Radial]) -> Floats:
        """Hartree and X-alpha potentials, which are good enough for a first guess."""
        charge = np.sum([orbital.weight * (orbital.values @ self._sines) ** 2 for orbital in orbitals], axis=0)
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
    sines = atom.sines(pseudo.r)
    return replace(pseudo, orbitals=tuple(replace(o, values=o.values @ sines) for o in orbitals))
