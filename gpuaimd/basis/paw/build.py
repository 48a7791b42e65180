"""Puts the grid's parts together with the augmentation spheres."""

from gpuaimd.basis.grid.build import divide_grid
from gpuaimd.basis.grid.grid import Grid
from gpuaimd.basis.interface import Basis
from gpuaimd.basis.paw.fields import PawFields
from gpuaimd.basis.paw.matrices import AtomMatrices
from gpuaimd.basis.paw.orbitals import PawOrbitals
from gpuaimd.compute.mesh import Mesh
from gpuaimd.species.ions import Ions


def build_paw_basis(grid: Grid, mesh: Mesh, ions: Ions) -> Basis:
    (smooth, domain, sizes), matrices = divide_grid(grid, mesh), AtomMatrices(mesh.world.backend, ions)
    orbitals = PawOrbitals(domain, mesh, sizes, ions, matrices)
    fields = PawFields(smooth, mesh, ions, matrices, orbitals.overlap)
    return Basis(mesh.world.backend, mesh, grid.cell, fields, [orbitals], grid.atoms_near_edge, orbitals.berry_phases)
