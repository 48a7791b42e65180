"""The electrons' kinetic energy. Its action is fused with the local potential's, in the basis."""

import numpy as np

from gpuaimd.arrays import Floats
from gpuaimd.hamiltonian.electrons import Electrons
from gpuaimd.hamiltonian.term import Term, strain_derivative


class Kinetic(Term):
    name = "kinetic"
    follows_atoms = False

    def energy(self, electrons: Electrons) -> float:
        return sum(channel.space.kinetic_energy(channel.orbitals, channel.weights) for channel in electrons.mine)

    def strain_derivative(self, electrons: Electrons) -> Floats:
        return sum((strain_derivative(c.space, c.orbitals, c.weights) for c in electrons.mine), np.zeros((3, 3)))
