"""A new term in one file: a harmonic well that confines the electrons."""

import numpy as np

from gpuaimd.arrays import Floats
from gpuaimd.basis.basis import Basis
from gpuaimd.basis.densities import Potentials
from gpuaimd.hamiltonian.dipole import middle
from gpuaimd.hamiltonian.electrons import Electrons
from gpuaimd.hamiltonian.term import EnergyTerm, ExternalPotential
from gpuaimd.settings.values import Energy, Section
from gpuaimd.simulation.builders.terms import TermBuilder, register_term
from gpuaimd.simulation.job import Job
from gpuaimd.simulation.setup.features import Capability


class ConfinementKeys(Section):
    """The section [confinement]."""

    frequency: Energy


class Confinement(EnergyTerm, ExternalPotential):
    """E = the integral of n V, with V = frequency^2 |r - centre|^2 / 2."""

    name = "confinement"
    follows_atoms = False

    def __init__(self, basis: Basis, frequency: float, centre: Floats) -> None:
        self._fields = basis.fields
        x, y, z = (basis.fields.ramp(axis, centre)[0] for axis in np.eye(3))
        self._potential = frequency**2 / 2 * (x**2 + y**2 + z**2)

    def energy(self, electrons: Electrons) -> float:
        return float(self._fields.integrate_share(self._potential, electrons.densities.local).sum())

    def add_external_potential(self, potentials: Potentials) -> None:
        potentials.add_local(self._potential)


def build(keys: ConfinementKeys, job: Job, basis: Basis) -> Confinement:
    return Confinement(basis, keys.frequency, middle(job.structure.positions))


register_term("confinement", TermBuilder(ConfinementKeys, build, needs=(Capability.REAL_SPACE_MESH,)))
