"""The electrons' kinetic energy."""

import numpy as np

from gpuaimd.arrays import Floats
from gpuaimd.basis.basis import RealSpaceBasis
from gpuaimd.basis.interface import strain_derivative
from gpuaimd.hamiltonian.electrons import Electrons
from gpuaimd.hamiltonian.term import StressTerm


class Kinetic(StressTerm):
    """E = sum f <psi|-laplacian / 2|psi>. The basis applies its operator in one pass with the local potential."""

    name = "kinetic"
    follows_atoms = False

    def __init__(self, basis: RealSpaceBasis) -> None:
        self._basis = basis

    def energy(self, electrons: Electrons) -> float:
        energy = 0.0
        for channel in electrons.mine:
            space = self._basis.spaces[channel.kpoint]
            for smooth in self._basis.overlap.smooth_batches(space, channel.orbitals):
                energy += space.kinetic_energy(smooth.values, channel.weights[smooth.states])
        return energy

    def strain_derivative(self, electrons: Electrons) -> Floats:
        total = np.zeros((3, 3))
        for channel in electrons.mine:
            for smooth in self._basis.overlap.smooth_batches(channel.space, channel.orbitals):
                total += strain_derivative(channel.space, smooth.values, channel.weights[smooth.states])
        return total
