"""Tabulated pair potentials, which mend the repulsion of atoms that come closer than their data sets allow."""

from collections.abc import Mapping

import numpy as np
from scipy.interpolate import CubicSpline

from gpuaimd.arrays import Floats
from gpuaimd.basis.basis import Basis
from gpuaimd.basis.cell import Cell
from gpuaimd.hamiltonian.electrons import Electrons
from gpuaimd.hamiltonian.term import NuclearTerm, StressTerm
from gpuaimd.species.ions import Ions


class PairCorrection(NuclearTerm, StressTerm):
    """E = the sum over pairs of atoms of u(r), where u is a cubic spline through a table for the two elements.

    `tables` has the distances in bohr and the energies in Ha, [2, point], for pairs of elements. Each is shifted to
    end at zero, with a zero derivative.
    """

    name = "pair correction"

    def __init__(self, basis: Basis, ions: Ions, tables: Mapping[tuple[str, str], Floats]) -> None:
        self._cell = basis.cell
        self._symbols = np.array(ions.symbols)
        ends = ("natural", "clamped")
        self._splines = {
            pair: CubicSpline(r, energies - energies[-1], bc_type=ends) for pair, (r, energies) in tables.items()
        }

    def set_cell(self, cell: Cell) -> None:
        self._cell = cell

    def evaluate(self, positions: Floats) -> tuple[float, Floats]:
        energy = 0.0
        forces = np.zeros(positions.shape)
        self._virial = np.zeros((3, 3))
        reach = max(spline.x[-1] for spline in self._splines.values())
        i, j, vectors = self._cell.bonds(positions, reach)  # each pair comes twice
        lengths = np.linalg.norm(vectors, axis=1)
        first = self._symbols[i]
        second = self._symbols[j]
        for (a, b), spline in self._splines.items():
            has_elements = ((first == a) & (second == b)) | ((first == b) & (second == a))
            own = has_elements & (lengths < spline.x[-1])
            pair_forces = (spline(lengths[own], 1) / lengths[own])[:, None] * vectors[own]
            energy += float(spline(lengths[own]).sum()) / 2
            self._virial += pair_forces.T @ vectors[own] / 2
            np.add.at(forces, i[own], pair_forces)
        return energy, forces

    def strain_derivative(self, electrons: Electrons) -> Floats:
        return self._virial
