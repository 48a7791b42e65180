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

_BOND = 1.25  # times the sum of the covalent radii
_EQUALLY_NEAR = 1e-3  # bohr: a centre in the middle of a bond goes to the first of its atoms, whatever the rounding


def with_wannier_functions(frame: Frame, job: Job, electrons: Electrons) -> Frame:
    """A centre belongs to its nearest atom. A charged molecule's dipole is about the centre of its ions' charge."""
    positions, cell, charges = frame.positions_bohr, electrons.basis.cell, job.ions.charges
    found = wannier_functions(electrons, middle(positions))
    box = replace(cell, periodic=np.full(3, bool(cell.dimensions)))
    arms = box.nearest(found.centres[:, None] - positions)
    distances = np.linalg.norm(arms, axis=2)
    owners = (distances < distances.min(axis=1, keepdims=True) + _EQUALLY_NEAR).argmax(axis=1)
    arms = arms[np.arange(len(owners)), owners]
    labels, whole = _molecules(cell, job.structure.symbols, positions)
    molecules, dipoles = [np.flatnonzero(labels == label) for label in range(labels.max() + 1)], []
    for label, atoms in enumerate(molecules):
        own, origin = labels[owners] == label, charges[atoms] @ whole[atoms] / charges[atoms].sum()
        dipoles.append(-found.charges[own] @ (whole[owners[own]] + arms[own] - origin))
    order = np.lexsort((*arms.round(3).T, owners))
    return replace(
        frame, wannier_centres_bohr=(positions[owners] + arms)[order], wannier_spreads_bohr2=found.spreads[order],
        molecules=[atoms.tolist() for atoms in molecules], molecular_dipoles_au=np.array(dipoles),
    )  # fmt: skip


def _molecules(cell: Cell, symbols: tuple[str, ...], positions: Floats) -> tuple[Integers, Floats]:
    """Each atom's molecule, and positions at which no bond crosses the cell's wall."""
    radii = _BOND * ANGSTROM * covalent_radii[[atomic_numbers[symbol] for symbol in symbols]]
    first, second, _ = cell.bonds(positions, radii)
    graph, whole = csr_array((np.ones(len(first)), (first, second)), (len(symbols),) * 2), positions.copy()
    labels = connected_components(graph, directed=False)[1]
    for root in np.unique(labels, return_index=True)[1]:
        order, parents = breadth_first_order(graph, root, directed=False)
        for atom in order[1:]:
            whole[atom] = whole[parents[atom]] + cell.nearest(positions[atom] - positions[parents[atom]])
    return labels, whole
