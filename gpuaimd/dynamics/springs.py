"""A rough model of the nuclei's stiffness, from their distances alone: a spring along each bond.

Badger's rule, with the constants of Schlegel, Theor. Chim. Acta 66, 333 (1984). Past argon they are extrapolated.
"""

import warnings
from collections.abc import Sequence

import numpy as np
import scipy.linalg
from ase.data import atomic_numbers, covalent_radii
from scipy.sparse import bsr_array, csr_array, diags_array
from scipy.sparse.linalg import lobpcg

from gpuaimd.arrays import Floats
from gpuaimd.basis.cell import Cell
from gpuaimd.dynamics.nuclei import Nuclei
from gpuaimd.settings.units import ANGSTROM

_OFFSETS = np.array([[-0.244, 0.352, 0.660], [0.352, 1.085, 1.522], [0.660, 1.522, 2.068]])  # by the two periods
_OFFSET_PER_PERIOD = 0.35  # bohr, for each period past the table
_LEAST_REDUCED_LENGTH = 0.9  # bohr
_BADGER_CONSTANT = 1.734  # the stiffness is this over (length - offset)^3
_NOBLE_GASES = [2, 10, 18, 36, 54, 86]  # the atomic numbers that end the periods
_LONGEST_BOND = 1.4  # times the sum of the covalent radii
_WIDEST_GAP = 40.0  # bohr
_MOST_DENSE_ATOMS = 400  # a dense matrix takes the square of the atoms in memory, and their cube in time


def spring_hessian(symbols: Sequence[str], positions: Floats, cell: Cell) -> csr_array:
    """Return the springs' second derivatives in Ha/bohr^2, as a sparse matrix [3 x atoms, 3 x atoms]."""
    numbers = np.array([atomic_numbers[symbol] for symbol in symbols])
    radii = ANGSTROM * covalent_radii[numbers]
    nearby = positions if cell.dimensions else _without_gaps(positions)
    i, j, bonds = cell.bonds(nearby, _LONGEST_BOND * radii)
    lengths = np.linalg.norm(bonds, axis=1)

    periods = np.searchsorted(_NOBLE_GASES, numbers)
    listed = np.minimum(periods, len(_OFFSETS) - 1)
    beyond = periods - listed
    offsets = _OFFSETS[listed[i], listed[j]] + _OFFSET_PER_PERIOD * (beyond[i] + beyond[j])
    # A stretched bond will be as stiff as a usual one when it swings back.
    unstretched = np.minimum(lengths, radii[i] + radii[j])
    springs = _BADGER_CONSTANT / np.maximum(unstretched - offsets, _LEAST_REDUCED_LENGTH) ** 3

    blocks = np.einsum("n,na,nb->nab", springs / lengths**2, bonds, bonds)
    atoms = len(numbers)
    pairs, places = np.unique(np.concatenate([i * atoms + i, i * atoms + j]), return_inverse=True)
    sums = np.zeros((len(pairs), 3, 3))
    np.add.at(sums, places, np.concatenate([blocks, -blocks]))
    row_starts = np.searchsorted(pairs, atoms * np.arange(atoms + 1))
    return bsr_array((sums, pairs % atoms, row_starts), shape=(positions.size, positions.size)).tocsr()


def _without_gaps(positions: Floats) -> Floats:
    """Bring far fragments nearer, though not within a bond, since the neighbour list pays for empty space."""
    order = np.argsort(positions, axis=0, kind="stable")
    gaps = np.diff(np.take_along_axis(positions, order, axis=0), axis=0)
    shifts = np.zeros(positions.shape)
    np.put_along_axis(shifts, order[1:], np.maximum(gaps - _WIDEST_GAP, 0).cumsum(axis=0), axis=0)
    return positions - shifts


def fastest_mode(symbols: Sequence[str], nuclei: Nuclei, cell: Cell) -> tuple[float, Floats]:
    """Return the springs' highest angular frequency in atomic units, and its mass-weighted direction [3 x atoms].

    The direction is zero if nothing vibrates.
    """
    weights = (nuclei.free / np.sqrt(nuclei.masses)[:, None]).ravel()
    hessian = spring_hessian(symbols, nuclei.positions, cell)
    if len(symbols) <= _MOST_DENSE_ATOMS:
        matrix = weights[:, None] * hessian.toarray() * weights
        (square,), mode = scipy.linalg.eigh(matrix, subset_by_index=[len(matrix) - 1] * 2)
    else:
        square, mode = _highest_eigenpair(diags_array(weights) @ hessian @ diags_array(weights))
    is_moving = (weights > 0) & (square > 1e-20)
    return float(np.sqrt(max(square, 0))), mode[:, 0] * is_moving


def _highest_eigenpair(matrix: csr_array) -> tuple[float, Floats]:
    """Run LOBPCG from a seeded start. In a crystal's dense band the vector is a mixture of the highest modes."""
    start = np.random.default_rng(0).normal(size=(matrix.shape[0], 1))
    scale = matrix.diagonal().max()
    if scale <= 0:
        return 0.0, start
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # the value converges long before the vector
        values, vectors = lobpcg(matrix / scale, start, tol=1e-5, maxiter=300, largest=True)
    return float(scale * values[0]), vectors
