"""The nonlocal part of the pseudopotentials: the sum of |p> D <p| over projectors."""

from gpuaimd.arrays import Array, Floats
from gpuaimd.basis.interface import Basis
from gpuaimd.hamiltonian.electrons import Electrons
from gpuaimd.hamiltonian.term import Term
from gpuaimd.species.ions import Ions


class Separable(Term):
    name = "nonlocal"

    def __init__(self, basis: Basis, ions: Ions) -> None:
        self._basis = basis
        self._projectors = basis.orbitals.atom_functions(ions, lambda pseudo: pseudo.projectors)

    def move(self, positions: Floats) -> None:
        self._projectors.move(positions)

    def apply(self, source: Array, out: Array, scale: complex) -> None:
        """Add its action on `source`, times `scale`, to `out`."""
        if self._projectors.count:
            self._projectors.add(self._projectors.project(source), out, scale)

    def energy(self, electrons: Electrons) -> float:
        """The sum of f D |<p|psi>|^2."""
        backend, mesh = self._basis.backend, self._basis.mesh
        self._occupied_overlaps, energy = [], backend.zeros(())
        for channel in electrons.channels:
            overlaps = self._projectors.project(channel.orbitals)
            occupations = backend.to_device(channel.occupations[mesh.my_states(len(channel.occupations))])
            self._occupied_overlaps.append(occupations[:, None, None] * overlaps)
            energy += (self._occupied_overlaps[-1] * self._projectors.weighted(overlaps)).sum()
        return float(mesh.states.total(energy))

    def forces(self, electrons: Electrons) -> Floats | float:
        pairs = zip(self._occupied_overlaps, electrons.channels, strict=True)
        return 2 * sum(self._projectors.gradients(overlaps, channel.orbitals) for overlaps, channel in pairs)
