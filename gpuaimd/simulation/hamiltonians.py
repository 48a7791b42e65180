"""From a job to its basis and its Hamiltonian."""

import numpy as np

from gpuaimd.basis.gaussian.build import Gaussians
from gpuaimd.basis.interface import Basis
from gpuaimd.compute.mesh import Mesh
from gpuaimd.functionals.functional import find_functional
from gpuaimd.hamiltonian.gaussian.hamiltonian import GaussianHamiltonian, MotionTerms
from gpuaimd.hamiltonian.hamiltonian import Hamiltonian, norm_conserving_terms
from gpuaimd.hamiltonian.pair_correction import PairCorrection
from gpuaimd.hamiltonian.paw.hamiltonian import PawHamiltonian
from gpuaimd.hamiltonian.paw.projector_forces import ForceRule
from gpuaimd.models.chain import Chain, ChainRepulsion
from gpuaimd.settings.schema import Dynamics
from gpuaimd.settings.units import ANGSTROM, ELECTRONVOLT
from gpuaimd.simulation.bases import build_basis
from gpuaimd.simulation.job import Job


def new_hamiltonian(job: Job, mesh: Mesh, spins: int) -> Hamiltonian:
    return hamiltonian_in(job, build_basis(job.basis, mesh, job.ions), spins, mesh)


def hamiltonian_in(job: Job, basis: Basis, spins: int, mesh: Mesh) -> Hamiltonian:
    """Gaussians share their integrals out over `mesh`, which is not their basis's."""
    hamiltonian = _without_corrections(job, basis, mesh, spins)
    if corrections := job.settings.pair_correction:
        tables = {(c.elements[0], c.elements[1]): (np.array(c.table) * [ANGSTROM, ELECTRONVOLT]).T for c in corrections}
        hamiltonian.add_term(PairCorrection(basis, job.ions, tables))
    return hamiltonian


def _without_corrections(job: Job, basis: Basis, mesh: Mesh, spins: int) -> Hamiltonian:
    ions, dynamics = job.ions, job.settings.dynamics
    if isinstance(job.basis, Chain):
        repulsion = ChainRepulsion(job.basis, mesh.world.size)
        return Hamiltonian(basis, ions, spins, norm_conserving_terms(basis, ions, None, spins, repulsion))
    functional = find_functional(job.settings.system.xc)
    keys = dynamics if dynamics and dynamics.method == "ehrenfest" else Dynamics()
    if isinstance(job.basis, Gaussians):
        kept = MotionTerms(keys.basis_motion is not False, keys.velocity_force is not False)
        level = job.settings.basis.quadrature
        return GaussianHamiltonian(basis, ions, functional, spins, workers=mesh.world, level=level, kept=kept)
    if ions.is_paw:
        rule = ForceRule(keys.force, keys.inverse_overlap, bool(keys.velocity_force))
        return PawHamiltonian(basis, ions, functional, spins, rule)
    return Hamiltonian(
        basis, ions, spins, norm_conserving_terms(basis, ions, functional, spins, is_singlet=job.is_singlet)
    )
