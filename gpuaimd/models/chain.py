"""The one-dimensional chain of section 5 of Lin, Lu and Shao, Entropy 16, 110 (2014).

Electrons without spin, exchange or correlation, and Gaussian nuclei of unit charge, interact by Yukawa's
potential on a ring. It is the plane-wave basis in a cell of unit cross-section, which no wave across it fits.
"""

from dataclasses import dataclass, replace

import numpy as np

from gpuaimd.arrays import Floats
from gpuaimd.basis.basis import RealSpaceBasis
from gpuaimd.basis.cell import Cell
from gpuaimd.basis.interface import AtomField, Electrostatics, Selection
from gpuaimd.basis.planewaves.build import build_wave_basis
from gpuaimd.basis.planewaves.fields import WaveFields
from gpuaimd.basis.planewaves.ionic import WaveAtomField, WaveElectrostatics
from gpuaimd.basis.planewaves.plane_waves import PlaneWaves, fast_shape, least_shape
from gpuaimd.compute.parallel.mesh import Mesh
from gpuaimd.hamiltonian.term import NuclearTerm, Term
from gpuaimd.hamiltonian.terms.electrostatic import Electrostatic
from gpuaimd.hamiltonian.terms.kinetic import Kinetic
from gpuaimd.hamiltonian.terms.nonlocal_pseudopotential import NonlocalPseudopotential
from gpuaimd.species.ions import Ions
from gpuaimd.species.pseudopotential import Pseudopotential, Radial

HIGHEST_CUTOFF = 4.9  # Ha: beyond it the density's waves would begin to cross the cell
_PLANES = 4  # all alike; each rank needs one


@dataclass(frozen=True)
class Chain(PlaneWaves):
    """The plane waves of the ring, and the model's parameters in atomic units."""

    width: float  # of a nucleus: sigma
    screening: float  # kappa
    permittivity: float

    def interaction(self, squares: Floats) -> Floats:
        """Return the transform of Yukawa's potential, 4 pi / (permittivity (G^2 + kappa^2)): equation (59)."""
        return 4 * np.pi / (self.permittivity * (squares + self.screening**2))

    def nucleus(self, squares: Floats) -> Floats:
        """Return the transform exp(-G^2 sigma^2 / 2) of a nucleus's charge, at these values of G^2."""
        return np.exp(-squares * self.width**2 / 2)

    def describe(self) -> str:
        """Return a line for the log, with the length of the ring and the number of plane waves."""
        return f"a ring of {self.cell.lengths[0]:.4g} bohr, {2 * self.size - 1} plane waves"


def lay_chain(length: float, cutoff: float, *, width: float, screening: float, permittivity: float) -> Chain:
    """Return the chain on a ring of `length` bohr, with plane waves up to `cutoff` in Ha."""
    cell = Cell(np.diag([length, 1.0, 1.0]), np.ones(3, bool))
    shape = np.array([fast_shape(least_shape(cell, cutoff))[0], 1, _PLANES])
    return Chain(
        cell,
        cutoff,
        shape,
        kpoint_mesh=np.ones(3, int),
        time_reversal=True,
        width=width,
        screening=screening,
        permittivity=permittivity,
    )


def chain_species(element: str, width: float) -> Pseudopotential:
    """Return a stand-in pseudopotential for the nuclei. Only its charge counts, and its orbital for the first guess."""
    r = np.linspace(0, 10, 201)
    orbital = Radial(0, 1.0, r * np.exp(-(r**2) / (2 * width**2)))
    return Pseudopotential(element, 1.0, "", r, np.full_like(r, r[1]), 0 * r, (), (orbital,), None)


class _ChainFields(WaveFields):
    """Plane-wave fields with Yukawa's interaction, and with Gaussian nuclei in the place of pseudopotentials."""

    def __init__(self, chain: Chain, mesh: Mesh, slabs: list[slice]) -> None:
        self._chain = chain
        super().__init__(chain, mesh, slabs)

    def _interaction(self) -> Floats:
        return self._chain.interaction(self.waves.squares)

    def atom_density(self, ions: Ions, select: Selection) -> AtomField:
        """Return the density that would cancel the charge of each nucleus."""
        shapes = np.tile(self._chain.nucleus(self.waves.squares), (len(ions.species), 1))
        return WaveAtomField(self, ions, lambda: np.array([shapes, 0 * shapes]))

    def electrostatics(self, ions: Ions) -> Electrostatics:
        shapes = np.tile(-self.coulomb * self._chain.nucleus(self.waves.squares), (len(ions.species), 1))
        return WaveElectrostatics(self, ions, lambda: np.array([shapes, 0 * shapes]))


def build_chain_basis(chain: Chain, mesh: Mesh) -> RealSpaceBasis:
    """Divide the chain's plane waves among the ranks. The basis has no stress, and H is diagonalised whole."""
    basis = build_wave_basis(chain, mesh, _ChainFields)
    return replace(basis, strain=None, whole_dimension=2 * chain.size - 1)


def chain_terms(chain: Chain, basis: RealSpaceBasis, ions: Ions) -> list[Term]:
    """Return the model's terms: it has no exchange or correlation."""
    repulsion = ChainRepulsion(chain)
    return [Kinetic(basis), NonlocalPseudopotential(basis, ions), repulsion, Electrostatic(basis, ions)]


class ChainRepulsion(NuclearTerm):
    """The repulsion of the nuclei, with each one's energy in its own potential, as in equation (53)."""

    name = "ion-ion"

    def __init__(self, chain: Chain) -> None:
        length = chain.cell.lengths[0]
        self._waves = 2 * np.pi / length * np.arange(length / chain.width + 1)
        weights = np.where(self._waves > 0, 1, 0.5) / length
        self._kernel = weights * chain.interaction(self._waves**2) * chain.nucleus(self._waves**2) ** 2

    def evaluate(self, positions: Floats) -> tuple[float, Floats]:
        phases = np.exp(1j * np.outer(positions[:, 0], self._waves))
        structure_factor = phases.sum(axis=0)
        along = 2 * (phases @ (self._kernel * self._waves * structure_factor.conj())).imag
        return float(self._kernel @ np.abs(structure_factor) ** 2), np.outer(along, [1, 0, 0])
