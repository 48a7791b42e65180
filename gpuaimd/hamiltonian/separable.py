"""The nonlocal part of the pseudopotentials: the sum of |p> D <p| over projectors."""

import numpy as np

from gpuaimd.arrays import Array, Floats
from gpuaimd.basis.interface import Basis, OrbitalSpace
from gpuaimd.hamiltonian.electrons import Electrons
from gpuaimd.hamiltonian.term import Term, strain_derivative
from gpuaimd.species.ions import Ions


class Separable(Term):
    name = "nonlocal"

    def __init__(self, basis: Basis, ions: Ions) -> None:
        self._backend, self._mesh, self._atoms = basis.backend, basis.mesh, len(ions)
        spaces = [space for space in basis.spaces if space.is_mine and any(p.projectors for p in ions.species)]
        self._projectors = {space: space.atom_functions(ions, lambda pseudo: pseudo.projectors) for space in spaces}
        self._kept: list[Array] = []  # the energy's overlaps, for the batches to which H is applied next

    @property
    def has_kept(self) -> bool:
        return bool(self._kept)

    def move(self, positions: Floats) -> None:
        for projectors in self._projectors.values():
            projectors.move(positions)

    def apply(self, space: OrbitalSpace, source: Array, out: Array, scale: complex) -> None:
        """Add its action on `source`, times `scale`, to `out`."""
        if projectors := self._projectors.get(space):
            projectors.add(self._kept.pop(0) if self._kept else projectors.project(source), out, scale)

    def energy(self, electrons: Electrons) -> float:
        """The sum of f D |<p|psi>|^2."""
        self._occupied, self._kept, energy = [], [], 0.0
        for channel in electrons.mine:
            if len(channel.orbitals) and (projectors := self._projectors.get(channel.space)):
                overlaps = projectors.project(channel.orbitals)
                occupied = self._backend.to_device(channel.weights)[:, None, None] * overlaps
                energy = energy + occupied.reshape(-1) @ projectors.weighted(overlaps).reshape(-1)
                if electrons.await_h:
                    self._kept += [overlaps[batch] for batch in channel.space.batches(channel.orbitals)]
                self._occupied.append((projectors, occupied, channel))
        return (
            float(self._backend.to_host(energy) if self._occupied else 0) / self._mesh.domains.size
        )  # each domain has the whole overlaps

    def forces(self, electrons: Electrons) -> Floats:
        mine = (projectors.gradients(overlaps, channel.orbitals) for projectors, overlaps, channel in self._occupied)
        return 2 * sum(mine, np.zeros((self._atoms, 3)))

    def strain_derivative(self, electrons: Electrons) -> Floats:
        mine = (strain_derivative(projectors, overlaps, c.orbitals) for projectors, overlaps, c in self._occupied)
        return 2 * sum(mine, np.zeros((3, 3)))
