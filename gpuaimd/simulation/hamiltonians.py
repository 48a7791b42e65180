"""From a job to its basis and its Hamiltonian."""

import numpy as np

from gpuaimd.basis.basis import Basis, RealSpaceBasis
from gpuaimd.basis.gaussian.build import Gaussians, build_gaussian_basis
from gpuaimd.basis.grid.build import augment_grid, build_grid_basis
from gpuaimd.basis.grid.grid import Grid
from gpuaimd.basis.planewaves.build import build_wave_basis
from gpuaimd.compute.parallel.mesh import Mesh
from gpuaimd.functionals.functional import find_functional
from gpuaimd.hamiltonian.dipole import middle
from gpuaimd.hamiltonian.hamiltonian import Hamiltonian
from gpuaimd.hamiltonian.term import Term
from gpuaimd.hamiltonian.terms.gaussian.frame import GaussianUniformField, MotionTerms
from gpuaimd.hamiltonian.terms.pair_correction import PairCorrection
from gpuaimd.hamiltonian.terms.paw.compensated import Compensated
from gpuaimd.hamiltonian.terms.paw.projector_forces import ForceRule
from gpuaimd.hamiltonian.terms.sets import gaussian_terms, norm_conserving_terms, paw_terms
from gpuaimd.hamiltonian.terms.uniform_field import UniformField
from gpuaimd.models.chain import Chain, build_chain_basis, chain_terms
from gpuaimd.settings.schema import Dynamics
from gpuaimd.settings.units import ANGSTROM, ELECTRONVOLT
from gpuaimd.simulation.job import Job


def new_hamiltonian(job: Job, mesh: Mesh, spins: int) -> Hamiltonian:
    basis, terms = _basis_and_terms(job, mesh, spins)
    if corrections := job.settings.pair_correction:
        tables = {(c.elements[0], c.elements[1]): (np.array(c.table) * [ANGSTROM, ELECTRONVOLT]).T for c in corrections}
        terms.append(PairCorrection(basis, job.ions, tables))
    return Hamiltonian(basis, job.ions, spins, terms)


def _basis_and_terms(job: Job, mesh: Mesh, spins: int) -> tuple[Basis, list[Term]]:
    ions, dynamics = job.ions, job.settings.dynamics
    basis: RealSpaceBasis
    if isinstance(job.basis, Chain):
        basis = build_chain_basis(job.basis, mesh)
        return basis, chain_terms(job.basis, basis, ions)
    functional = find_functional(job.settings.system.xc)
    keys = dynamics if dynamics and dynamics.method == "ehrenfest" else Dynamics()
    has_light, centre = job.settings.kick or job.settings.pulse, middle(job.structure.positions)
    if isinstance(job.basis, Gaussians):
        kept = MotionTerms(keys.basis_motion is not False, keys.velocity_force is not False)
        gaussians = build_gaussian_basis(job.basis, mesh.world.backend, ions.symbols)
        terms = gaussian_terms(
            gaussians, ions, functional, spins, workers=mesh.world, level=job.settings.basis.quadrature, kept=kept
        )
        return gaussians, terms + ([GaussianUniformField(gaussians, centre)] if has_light else [])
    if isinstance(job.basis, Grid) and ions.is_paw:
        grid = build_grid_basis(job.basis, mesh)
        augmented = augment_grid(grid, ions)
        rule = ForceRule(keys.force, keys.inverse_overlap, bool(keys.velocity_force))
        return augmented.basis, paw_terms(
            augmented, Compensated(grid, augmented.density_matrices, ions), ions, functional, spins, rule
        )
    basis = build_grid_basis(job.basis, mesh) if isinstance(job.basis, Grid) else build_wave_basis(job.basis, mesh)
    terms = norm_conserving_terms(basis, ions, functional, spins, is_singlet=job.is_singlet)
    return basis, terms + ([UniformField(basis, centre)] if has_light else [])
