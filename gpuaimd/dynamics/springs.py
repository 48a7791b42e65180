"""A rough model of the nuclei's stiffness, from their distances alone: a spring along each bond.

Badger's rule, with the constants of Schlegel, Theor. Chim. Acta 66, 333 (1984). Past argon they are extrapolated.
"""

from collections.abc import Sequence

import numpy as np
import scipy.linalg
from ase.data import atomic_numbers, covalent_radii

from gpuaimd.arrays import Floats
from gpuaimd.basis.cell import Cell
from gpuaimd.dynamics.nuclei import Nuclei
from gpuaimd.settings.units import ANGSTROM

_OFFSETS = np.array([[-0.244, 0.352, 0.660], [0.352, 1.085, 1.522], [0.660, 1.522, 2.068]])  # by the two periods
_LONGEST_BOND = 1.4  # times the sum of the covalent radii


def spring_hessian(symbols: Sequence[str], positions: Floats, cell: Cell) -> Floats:
    numbers = np.array([atomic_numbers[symbol] for symbol in symbols])
    radii, periods = ANGSTROM * covalent_radii[numbers], np.searchsorted([2, 10, 18, 36, 54, 86], numbers)
    i, j, bonds = cell.bonds(positions, _LONGEST_BOND * radii)
    lengths, listed = np.linalg.norm(bonds, axis=1), np.minimum(periods, 2)
    offsets = _OFFSETS[listed[i], listed[j]] + 0.35 * ((periods - listed)[i] + (periods - listed)[j])
    # A stretched bond will be as stiff as a usual one when it swings back.
    springs = 1.734 / np.maximum(np.minimum(lengths, radii[i] + radii[j]) - offsets, 0.9) ** 3
    blocks = np.einsum("n,na,nb->nab", springs / lengths**2, bonds, bonds)
    hessian = np.zeros((len(numbers), len(numbers), 3, 3))
    np.add.at(hessian, (i, i), blocks)
    np.subtract.at(hessian, (i, j), blocks)
    return hessian.swapaxes(1, 2).reshape(positions.size, -1)


def fastest_mode(symbols: Sequence[str], nuclei: Nuclei, cell: Cell) -> tuple[float, Floats]:
    """Its angular frequency, and its mass-weighted direction."""
    weights = (nuclei.free / np.sqrt(nuclei.masses)[:, None]).ravel()
    matrix = weights[:, None] * spring_hessian(symbols, nuclei.positions, cell) * weights
    (square,), mode = scipy.linalg.eigh(matrix, subset_by_index=[len(matrix) - 1] * 2)
    return float(np.sqrt(max(square, 0))), mode[:, 0] * (weights > 0) * (square > 1e-20)
