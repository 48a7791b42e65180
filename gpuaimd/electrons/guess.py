"""The first guess: overlapping atoms."""

from dataclasses import replace

import numpy as np

from gpuaimd.arrays import Array, Floats
from gpuaimd.basis.interface import Basis
from gpuaimd.species.ions import Ions
from gpuaimd.species.pseudopotential import Pseudopotential, Radial

# Breaks the molecule's symmetry, so that no state is out of the solver's reach, and so that rounding
# does not decide which of two degenerate states it follows.
_NOISE = 1e-2


def _valence_density(pseudo: Pseudopotential) -> list[Radial]:
    return [Radial(0, 1.0, pseudo.radial_charge() / (np.sqrt(4 * np.pi) * np.maximum(pseudo.r, 1e-10)))]


def atomic_density(basis: Basis, ions: Ions, positions: Floats, electrons: tuple[float, ...]) -> Array:
    """[spin, point], with the given number of electrons in each spin."""
    backend, atoms = basis.backend, basis.fields.atom_functions(ions, _valence_density)
    atoms.move(positions)
    density = backend.zeros((1, basis.fields.size))
    atoms.add(backend.to_device(np.ones((1, atoms.count))), density)
    density = backend.xp.maximum(density, 0.0)
    return backend.to_device(np.array(electrons)[:, None] / basis.fields.moments(density[0])[0]) * density


def atomic_orbitals(basis: Basis, ions: Ions, positions: Floats, least: int) -> tuple[Array, int]:
    """The atoms' orbitals, with smooth noise to make up `least` of them, and their number."""
    atoms = basis.orbitals.atom_functions(ions, lambda pseudo: [replace(o, weight=1.0) for o in pseudo.orbitals])
    atoms.move(positions)
    count = max(atoms.count, least)
    mine = np.arange(count)[basis.mesh.my_states(count)]
    orbitals = basis.orbitals.smooth_noise(count)
    orbitals *= _NOISE
    atoms.add(basis.backend.to_device(mine[:, None, None] == np.arange(atoms.count)), orbitals)
    return orbitals, count
