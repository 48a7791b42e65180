"""A set of Gaussians on the atoms, and the basis made from it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gpuaimd.arrays import Floats
from gpuaimd.basis.basis import Basis
from gpuaimd.basis.cell import FREE_SPACE
from gpuaimd.basis.densities import DensitySpace
from gpuaimd.basis.gaussian.frame import FrameKind, OrthonormalFrame
from gpuaimd.basis.gaussian.integrals import Integrals, use_threads
from gpuaimd.basis.gaussian.matrices import MatrixFields, MatrixOrbitals
from gpuaimd.compute.backend import Backend
from gpuaimd.compute.parallel.mesh import build_mesh
from gpuaimd.compute.parallel.ranks import Ranks


@dataclass(frozen=True)
class Gaussians:
    """A basis set of contracted Gaussians on the atoms, as a checkpoint stores it."""

    name: str  # of the basis set
    shells: str  # exponents and coefficients, from `find_shells`
    size: int  # the number of functions
    frame: FrameKind  # how they are made orthonormal
    positions: Floats  # [atom, axis] in bohr, at which the free atoms' density is taken

    def describe(self) -> str:
        """Return a line for the log, with the name and the size of the basis set."""
        return f"{self.name}, {self.size} Gaussians, all electrons"


@dataclass(kw_only=True)
class GaussianBasis(Basis):
    """Gaussians on the atoms, in an orthonormal frame. Every rank holds all of it."""

    fields: MatrixFields
    spaces: Sequence[MatrixOrbitals]


def build_gaussian_basis(gaussians: Gaussians, backend: Backend, symbols: Sequence[str]) -> GaussianBasis:
    """Build the basis for these atoms, on a mesh of one rank: MPI ranks share only the quadrature."""
    use_threads(backend.threads)
    mesh = build_mesh(Ranks(), backend)
    integrals = Integrals.of(symbols, gaussians.positions, gaussians.shells)
    fields = MatrixFields(mesh, OrthonormalFrame(backend, integrals, gaussians.frame))
    return GaussianBasis(
        backend=backend,
        mesh=mesh,
        cell=FREE_SPACE,
        fields=fields,
        densities=DensitySpace(backend, fields),
        spaces=[MatrixOrbitals(mesh, fields)],
        atoms_near_edge=lambda positions: np.zeros(0, int),
        whole_dimension=int(gaussians.size),
    )
