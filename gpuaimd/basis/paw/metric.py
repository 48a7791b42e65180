"""The size of a PAW density residual, measured by the charge that it stands for.

The entries of an atom's density matrix D have no common scale: they belong to projectors of any norm, and a large
change in them may move no charge at all. So the all-electron residual is split in two, as in Blochl, Phys. Rev. B 50,
17953 (1994). One part is the smooth residual with a Gaussian on each atom that holds the sphere's net charge. The
other is the neutral rest in each sphere, which counts by its Coulomb energy.
"""

import numpy as np

from gpuaimd.arrays import Array
from gpuaimd.basis.grid.atom_functions import GridAtomFunctions
from gpuaimd.basis.grid.band_limit import CHARGE_REACH, Table, charge_width, tabulated
from gpuaimd.basis.grid.region import Region
from gpuaimd.basis.paw.matrices import AtomMatrices
from gpuaimd.basis.paw.overlap import Overlap
from gpuaimd.compute.communicators import Communicator
from gpuaimd.compute.ranks import Ranks
from gpuaimd.species.ions import Ions
from gpuaimd.species.pseudopotential import Pseudopotential, Radial


def _monopole(pseudo: Pseudopotential) -> list[Radial]:
    return [Radial(0, 1.0, pseudo.r)]


def _unit_charge(_: Pseudopotential, radial: Radial, spacing: float) -> Table:
    """A Gaussian that holds one electron once it is multiplied by Y_00."""
    width = charge_width(spacing)
    height = np.sqrt(4 * np.pi) / (np.pi * width**2) ** 1.5
    return tabulated(lambda r: height * np.exp(-((r / width) ** 2)), CHARGE_REACH * width)


class SphereCharges:
    """The charge that the atoms' density matrices stand for. A *tail* [entry] holds all of them, on every rank."""

    def __init__(self, region: Region, ions: Ions, matrices: AtomMatrices, overlap: Overlap) -> None:
        self._backend = region.backend
        self._matrices = matrices
        self._overlap = overlap
        self._volume_element = region.grid.volume_element
        self._gaussians = GridAtomFunctions(
            region, Communicator(Ranks(), region.backend), ions, _monopole, _unit_charge
        )
        self._positions = np.zeros(0)
        self._charge_by_entry = matrices.tail(lambda sphere: sphere.overlaps)
        width = charge_width(float(region.grid.spacing.max()))
        self._couplings = [self._backend.to_device(sphere.neutral_coulomb(width)) for sphere in matrices.spheres]

    def _follow_atoms(self) -> None:
        """Only on demand, since dynamics without an SCF never measures a residual."""
        if not np.array_equal(self._positions, self._overlap.positions):
            self._positions = self._overlap.positions.copy()
            self._gaussians.move(self._positions)

    def compensated(self, smooth: Array, tail: Array) -> Array:
        """A copy of a smooth field [point], with the spheres' net charges added as Gaussians."""
        self._follow_atoms()
        charges = self._matrices.by_atom((self._charge_by_entry * self._backend.to_host(tail))[None])
        field = smooth.copy()
        self._gaussians.add(self._backend.to_device(charges.reshape(1, -1)), field[None])
        return field

    def derivatives(self, potential: Array) -> Array:
        """The derivatives by a tail's entries of the Gaussians' energy in a smooth potential [point]."""
        self._follow_atoms()
        at_atoms = self._volume_element * self._backend.to_host(self._gaussians.project(potential[None]))[0]
        atoms = self._matrices.atoms
        by_entry = np.pad(at_atoms[atoms], (0, self._matrices.size - len(atoms)))
        return self._backend.to_device(by_entry * self._charge_by_entry)

    def neutral_potential(self, tail: Array) -> Array:
        """The derivatives by a tail's entries of the Coulomb energy of the neutral rest in the spheres."""
        derivatives = self._backend.zeros(tail.shape)
        for part, couplings in zip(self._matrices.parts, self._couplings, strict=True):
            derivatives[part] = (tail[part].reshape(-1, len(couplings)) @ couplings).reshape(-1)
        return derivatives
