"""The electrostatic energy of the smooth density with its compensation charges, which hold the nuclei too.

A data set's charges are too narrow for the grid. Wide ones take their place in Poisson's equation, and the
difference acts through short-ranged potentials and between pairs of atoms: Blochl (1994), section III B.
"""

from typing import Any

import numpy as np

from gpuaimd.arrays import Floats
from gpuaimd.basis.densities import Densities, Potentials
from gpuaimd.basis.grid.atom_functions import GridAtomFunctions
from gpuaimd.basis.grid.band_limit import CHARGE_REACH, Table, charge_width, filtered, filtered_table, tabulated
from gpuaimd.basis.grid.build import GridBasis
from gpuaimd.basis.grid.ionic import ShortRangeField
from gpuaimd.basis.paw.density_matrices import AtomicDensityMatrices
from gpuaimd.compute.parallel.communicators import Communicator
from gpuaimd.compute.parallel.ranks import Ranks
from gpuaimd.hamiltonian.electrons import Electrons
from gpuaimd.hamiltonian.term import DensityFunctional
from gpuaimd.hamiltonian.terms.paw import multipoles
from gpuaimd.species.ions import Ions
from gpuaimd.species.pseudopotential import Pseudopotential, Radial
from gpuaimd.species.spheres import COMPENSATED_L, MULTIPOLE_LS

_PAIR_REACH = 5.2  # widths


def _narrow_width(pseudo: Pseudopotential) -> float:
    assert pseudo.augmentation is not None
    return pseudo.augmentation.compensation_width


def _each_l(pseudo: Pseudopotential) -> list[Radial]:
    return [Radial(l, 1.0, pseudo.r) for l in range(COMPENSATED_L + 1)]


def _wide_charge(_: Pseudopotential, radial: Radial, spacing: float) -> Table:
    width = charge_width(spacing)
    return tabulated(lambda r: multipoles.charge(radial.l, width, r), (CHARGE_REACH + 0.3 * radial.l) * width)


def _missing_potential(pseudo: Pseudopotential, radial: Radial, spacing: float) -> Table:
    l, narrow, wide = radial.l, _narrow_width(pseudo), charge_width(spacing)

    def r_times(r: Floats) -> Floats:
        return r ** (l + 1) * (multipoles.potential(l, narrow, r) - multipoles.potential(l, wide, r))

    return filtered(pseudo, r_times, l, CHARGE_REACH * max(narrow, wide), spacing)


def _spherical(values: Any) -> Any:
    return lambda pseudo: [Radial(0, 1.0, np.sqrt(4 * np.pi) * pseudo.r * values(pseudo))]


class Compensated(DensityFunctional):
    name = "electrostatic"

    def __init__(self, basis: GridBasis, density_matrices: AtomicDensityMatrices, ions: Ions) -> None:
        fields = basis.fields
        self._density_matrices = density_matrices
        self._fields, self._backend, self._world, self._cell = fields, basis.backend, basis.mesh.world, basis.cell
        region, alone, spheres = fields.region, Communicator(Ranks(), basis.backend), density_matrices.matrices.spheres
        self._charges = GridAtomFunctions(region, alone, ions, _each_l, _wide_charge)
        self._missing = GridAtomFunctions(region, alone, ions, _each_l, _missing_potential)
        self._core = ShortRangeField(region, ions, _spherical(lambda pseudo: pseudo.core_density), filtered_table)
        self._zero = ShortRangeField(region, ions, _spherical(lambda pseudo: pseudo.local), filtered_table)
        self._widths = np.array(list(map(_narrow_width, ions.species)))[ions.kinds]
        self._wide = np.sqrt(2) * charge_width(float(region.grid.spacing.max()))
        self._core_moments = np.array([sphere.core_charge for sphere in spheres])[ions.kinds] / np.sqrt(4 * np.pi)
        self._to_moments = [basis.backend.to_device(sphere.multipoles) for sphere in spheres]
        self._hartree, self._near, self._smooth = basis.backend.zeros((3, fields.size))
        self._potential = basis.backend.zeros((fields.size,))

    def move(self, positions: Floats) -> None:
        for functions in (self._charges, self._missing, self._core, self._zero):
            functions.move(positions)
        second, first, vectors = self._cell.pairs(
            positions, _PAIR_REACH * max(self._wide, np.sqrt(2) * self._widths.max())
        )
        mine = slice(self._world.rank, None, self._world.size)
        self._second, self._first, vectors = second[mine], first[mine], vectors[mine]
        narrow = np.hypot(self._widths[self._first], self._widths[self._second])
        self._couplings, self._coupling_slopes = multipoles.narrowing(vectors, narrow, self._wide)

    def _moments_of(self, densities: Densities) -> Floats:
        """[atom, lm]."""
        matrices, packed = self._density_matrices.matrices, self._density_matrices.read(densities).sum(axis=0)
        moments = np.zeros((len(self._widths), len(MULTIPOLE_LS)))
        for atoms, part, table in zip(matrices.members, matrices.parts, self._to_moments, strict=True):
            moments[atoms] = self._backend.to_host(packed[part].reshape(len(atoms), -1) @ table)
        moments[:, 0] += self._core_moments
        return moments

    def energy(self, electrons: Electrons) -> float:
        backend, smooth, densities = self._backend, self._fields, electrons.densities
        self._moments = self._moments_of(densities)
        self._on_device = backend.to_device(self._moments.reshape(1, -1))
        backend.xp.add(densities.total_local(), self._core.field, out=self._smooth)
        charge = self._smooth.copy()
        self._charges.add(self._on_device, charge[None])
        smooth.coulomb_potential(charge, self._hartree)
        self._near[...] = self._zero.field
        self._missing.add(self._on_device, self._near[None])
        backend.xp.add(self._hartree, self._near, out=self._potential)
        from_pairs = np.zeros_like(self._moments)
        np.add.at(from_pairs, self._first, np.einsum("pab,pb->pa", self._couplings, self._moments[self._second]))
        from_grid = self._charges.project(self._hartree[None]) + self._missing.project(self._smooth[None])
        self._set_hamiltonians(
            self._world.host_total(from_pairs)
            + smooth.volume_element * backend.to_host(from_grid).reshape(from_pairs.shape)
        )
        on_grid = smooth.integrate_share(charge, self._hartree) / 2 + smooth.integrate_share(self._smooth, self._near)
        return float(on_grid + np.vdot(from_pairs, self._moments) / 2)

    def _set_hamiltonians(self, by_moment: Floats) -> None:
        matrices, packed = self._density_matrices.matrices, self._backend.zeros((self._density_matrices.matrices.size,))
        for atoms, part, table in zip(matrices.members, matrices.parts, self._to_moments, strict=True):
            packed[part] = (self._backend.to_device(by_moment[atoms]) @ table.T).reshape(-1)
        self._hamiltonians = packed

    def add_potential(self, potentials: Potentials) -> None:
        potentials.add_local(self._potential)
        self._density_matrices.add(self._hamiltonians, potentials)

    def forces(self, electrons: Electrons) -> Floats:
        """At fixed density matrices."""
        smooth = self._fields
        forces = self._charges.gradients(self._on_device, self._hartree[None])
        forces = smooth.volume_element * (forces + self._missing.gradients(self._on_device, self._smooth[None]))
        forces += self._core.forces(self._potential) + self._zero.forces(self._smooth)
        pushes = np.einsum(
            "xpab,pa,pb->px", self._coupling_slopes, self._moments[self._first], self._moments[self._second]
        )
        np.subtract.at(forces, self._first, pushes)
        return forces
