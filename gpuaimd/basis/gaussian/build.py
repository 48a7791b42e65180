"""A set of Gaussians on the atoms, and the basis made from it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gpuaimd.arrays import Floats
from gpuaimd.basis.cell import FREE_SPACE
from gpuaimd.basis.gaussian.frame import Frame
from gpuaimd.basis.gaussian.integrals import Integrals, use_threads
from gpuaimd.basis.gaussian.matrices import MatrixFields, MatrixOrbitals
from gpuaimd.basis.interface import Basis
from gpuaimd.compute.backend import Backend
from gpuaimd.compute.mesh import build_mesh
from gpuaimd.compute.ranks import Ranks


@dataclass(frozen=True)
class Gaussians:
    name: str
    shells: str  # of `find_shells`
    size: int
    frame: str
    positions: Floats  # at which the atoms' density is taken

    cell = FREE_SPACE

    def describe(self) -> str:
        return f"{self.name}, {self.size} Gaussians, all electrons"


def build_gaussian_basis(gaussians: Gaussians, backend: Backend, symbols: Sequence[str]) -> Basis:
    """On a mesh of one: ranks share only the quadrature."""
    use_threads(backend.threads)
    mesh, integrals = build_mesh(Ranks(), backend), Integrals.of(symbols, gaussians.positions, gaussians.shells)
    fields = MatrixFields(mesh, Frame(backend, integrals, gaussians.frame))
    return Basis(
        backend, mesh, FREE_SPACE, fields, [MatrixOrbitals(mesh, fields)], lambda positions: np.zeros(0, int),
        berry_phases=None, whole_dimension=int(gaussians.size),
    )  # fmt: skip
