"""A frame's Wannier functions, and the dipoles of its molecules from them."""

from dataclasses import replace

import numpy as np
from ase.data import atomic_numbers, covalent_radii
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order, connected_components

from gpuaimd.arrays import Floats, Integers
from gpuaimd.basis.cell import Cell
from gpuaimd.dynamics.frame import Frame
from gpuaimd.electrons.wannier import wannier_functions
from gpuaimd.hamiltonian.dipole import middle
from gpuaimd.hamiltonian.electrons import Electrons
from gpuaimd.settings.units import ANGSTROM
from gpuaimd.simulation.job import Job

_BOND_FACTOR = 1.25  # two atoms are bonded within this many times the sum of their covalent radii
_EQUALLY_NEAR = 1e-3  # bohr: a centre in the middle of a bond goes to the first of its atoms, whatever the rounding
_SORT_DECIMALS = 3  # of a bohr, so that rounding errors do not decide the order of an atom's centres


def with_wannier_functions(frame: Frame, job: Job, electrons: Electrons) -> Frame:
    """Return the frame with its Wannier centres and spreads, its molecules, and their dipoles.

    A centre belongs to its nearest atom, and the centres are listed atom by atom. A molecule's dipole is
    -sum_n q_n (r_n - R) over its centres r_n with q_n electrons each. R is the centre of its ions' charge, so the ions
    add nothing, and a charged molecule's dipole is taken about R.
    """
    positions = frame.positions_bohr
    cell = electrons.basis.cell
    ion_charges = job.ions.charges
    functions = wannier_functions(electrons, middle(positions))
    owners, offsets = _nearest_atoms(cell, functions.centres, positions)
    labels, unwrapped = _find_molecules(cell, job.structure.symbols, positions)

    molecules = []
    dipoles = []
    for label in range(labels.max() + 1):
        atoms = np.flatnonzero(labels == label)
        origin = ion_charges[atoms] @ unwrapped[atoms] / ion_charges[atoms].sum()
        is_own = labels[owners] == label
        centres = unwrapped[owners[is_own]] + offsets[is_own]
        molecules.append(atoms.tolist())
        dipoles.append(-functions.charges[is_own] @ (centres - origin))

    order = np.lexsort((*offsets.round(_SORT_DECIMALS).T, owners))
    return replace(
        frame,
        wannier_centres_bohr=(positions[owners] + offsets)[order],
        wannier_spreads_bohr2=functions.spreads[order],
        molecules=molecules,
        molecular_dipoles_au=np.array(dipoles),
    )


def _nearest_atoms(cell: Cell, centres: Floats, positions: Floats) -> tuple[Integers, Floats]:
    """Return each centre's nearest atom [centre], and the vector from that atom to the centre [centre, axis].

    If the cell has any periodic axis, the nearest image is taken along all three.
    """
    box = replace(cell, periodic=np.full(3, bool(cell.dimensions)))
    offsets = box.nearest(centres[:, None] - positions)  # [centre, atom, axis]
    distances = np.linalg.norm(offsets, axis=2)
    is_nearest = distances < distances.min(axis=1, keepdims=True) + _EQUALLY_NEAR
    owners = is_nearest.argmax(axis=1)
    return owners, offsets[np.arange(len(owners)), owners]


def _find_molecules(cell: Cell, symbols: tuple[str, ...], positions: Floats) -> tuple[Integers, Floats]:
    """Return each atom's molecule [atom], and unwrapped positions [atom, axis] at which no bond crosses the cell."""
    atom_count = len(symbols)
    radii = _BOND_FACTOR * ANGSTROM * covalent_radii[[atomic_numbers[symbol] for symbol in symbols]]
    first, second, _ = cell.bonds(positions, radii)
    bonds = csr_array((np.ones(len(first)), (first, second)), shape=(atom_count, atom_count))
    _, labels = connected_components(bonds, directed=False)
    _, first_atoms = np.unique(labels, return_index=True)
    unwrapped = positions.copy()
    for root in first_atoms:
        order, parents = breadth_first_order(bonds, root, directed=False)
        for atom in order[1:]:
            parent = parents[atom]
            unwrapped[atom] = unwrapped[parent] + cell.nearest(positions[atom] - positions[parent])
    return labels, unwrapped
