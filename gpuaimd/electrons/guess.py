"""The first guess: overlapping atoms."""

from dataclasses import replace
from functools import partial

import numpy as np

from gpuaimd.arrays import Array, Floats
from gpuaimd.basis.interface import Basis, OrbitalSpace
from gpuaimd.compute.mesh import shares
from gpuaimd.compute.operations import as_reals
from gpuaimd.electrons.eigensolver import column_slices, lowest_of_pencil
from gpuaimd.hamiltonian.electrons import Channel
from gpuaimd.hamiltonian.hamiltonian import Hamiltonian
from gpuaimd.species.ions import Ions
from gpuaimd.species.pseudopotential import Pseudopotential, Radial

# Breaks the system's symmetry, so that no state is out of the solver's reach, and so that rounding
# does not decide which of two degenerate states it follows.
_NOISE = 1e-2
_PARTS = 6  # in which H is applied, or the first guess would be the peak of the memory


def _valence_density(pseudo: Pseudopotential) -> list[Radial]:
    return [Radial(0, 1.0, pseudo.radial_charge() / (np.sqrt(4 * np.pi) * np.maximum(pseudo.r, 1e-10)))]


class AtomicDensity:
    def __init__(self, basis: Basis, ions: Ions, electrons: tuple[float, ...]) -> None:
        self._basis, self._atoms, self._electrons = basis, basis.fields.atom_density(ions, _valence_density), electrons

    def at(self, positions: Floats) -> Array:
        """[spin, point], with the right number of electrons in each spin."""
        self._atoms.move(positions)
        number, _ = self._basis.fields.moments(self._atoms.field, positions[0])
        self._scales = self._basis.backend.to_device(np.array(self._electrons) / number)
        return self._scales[:, None] * self._atoms.field

    def forces(self, potentials: Array) -> Floats:
        """From the energy of the last density in these potentials."""
        return self._basis.mesh.world.host_total(self._atoms.forces(self._scales @ potentials))


def lowest_combinations(hamiltonian: Hamiltonian, channel: Channel, positions: Floats) -> Floats:
    """Fill the channel with the lowest states of H among the atoms' orbitals. Returns their energies."""
    basis, space = hamiltonian.basis, channel.space
    rows = space.spread(*_atomic_orbitals(basis, space, hamiltonian.ions, positions, channel.count))
    backend, apply = basis.backend, space.regrouped(partial(hamiltonian.apply_to_all, channel))
    matrix = backend.zeros((len(rows), len(rows)), rows.dtype)
    for part in shares(len(rows), min(_PARTS, len(rows))):
        actions = backend.scratch("actions", as_reals(rows[part]).shape).view(rows.dtype)
        apply(rows[part], actions)
        matrix[:, part] = (rows @ actions.conj().T).conj()
    values, coefficients = lowest_of_pencil(basis.mesh.team, rows.conj() @ rows.T, matrix, channel.count)
    for part in column_slices(backend, rows):
        rows[: channel.count, part] = coefficients @ rows[:, part]
    space.unspread(rows[: channel.count], channel.orbitals)
    return backend.to_host(values)


def _atomic_orbitals(basis: Basis, space: OrbitalSpace, ions: Ions, positions: Floats, least: int) -> tuple[Array, int]:
    """The atoms' orbitals, with smooth noise to make up `least` of them, and their number."""
    atoms = space.atom_functions(ions, lambda pseudo: [replace(o, weight=1.0) for o in pseudo.orbitals])
    atoms.move(positions)
    count = max(atoms.count, least)
    orbitals = space.smooth_noise(count)
    orbitals *= _NOISE
    ones = np.eye(count, atoms.count, dtype=complex if space.is_complex else float)[space.my_states(count), None]
    if len(orbitals):
        atoms.add(basis.backend.to_device(ones.view(float)), orbitals)
    space.apply_overlap_root(orbitals)
    return orbitals, count
