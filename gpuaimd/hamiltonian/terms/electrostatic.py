"""The electrons in the local part of the pseudopotentials, and their Hartree energy."""

from gpuaimd.arrays import Floats
from gpuaimd.basis.basis import RealSpaceBasis
from gpuaimd.basis.densities import Potentials
from gpuaimd.basis.interface import strain_derivative
from gpuaimd.hamiltonian.electrons import Electrons
from gpuaimd.hamiltonian.term import DensityFunctional, ExternalPotential, StressTerm
from gpuaimd.species.ions import Ions


class Electrostatic(DensityFunctional, ExternalPotential, StressTerm):
    """E = the integral of n (V_local + V_Hartree / 2). The two are one term because they share transforms."""

    name = "electrostatic"

    def __init__(self, basis: RealSpaceBasis, ions: Ions) -> None:
        self._electrostatics = basis.fields.electrostatics(ions)

    def move(self, positions: Floats) -> None:
        self._electrostatics.move(positions)

    def update_potential(self, electrons: Electrons) -> None:
        self._electrostatics.solve(electrons.densities.total_local())

    def add_potential(self, potentials: Potentials) -> None:
        potentials.add_local(self._electrostatics.hartree)

    def add_external_potential(self, potentials: Potentials) -> None:
        potentials.add_local(self._electrostatics.ionic)

    def energy(self, electrons: Electrons) -> float:
        self.update_potential(electrons)
        return self._electrostatics.energy()

    def forces(self, electrons: Electrons) -> Floats:
        return self._electrostatics.forces()

    def strain_derivative(self, electrons: Electrons) -> Floats:
        return strain_derivative(self._electrostatics)
