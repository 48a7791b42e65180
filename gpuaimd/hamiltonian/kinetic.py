"""The electrons' kinetic energy. Its action is fused with the local potential's, in the basis."""

from gpuaimd.hamiltonian.electrons import Electrons
from gpuaimd.hamiltonian.term import Term


class Kinetic(Term):
    name = "kinetic"

    def energy(self, electrons: Electrons) -> float:
        space = electrons.basis.orbitals
        return sum(space.kinetic_energy(channel.orbitals, channel.occupations) for channel in electrons.channels)
