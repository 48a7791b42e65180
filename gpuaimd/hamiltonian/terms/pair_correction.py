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
    """`tables` has distances and energies for pairs of elements. Each is shifted to end at zero, with no slope."""

    name = "pair correction"

    def __init__(self, basis: Basis, ions: Ions, tables: Mapping[tuple[str, str], Floats]) -> None:
        self._cell, self._symbols, self._share = basis.cell, np.array(ions.symbols), 1 / basis.mesh.world.size
        ends = ("natural", "clamped")
        self._splines = {
            pair: CubicSpline(r, energies - energies[-1], bc_type=ends) for pair, (r, energies) in tables.items()
        }

    def set_cell(self, cell: Cell) -> None:
        self._cell = cell

    def evaluate(self, positions: Floats) -> tuple[float, Floats]:
        energy, forces, self._virial = 0.0, np.zeros(positions.shape), np.zeros((3, 3))
        i, j, vectors = self._cell.bonds(positions, max(spline.x[-1] for spline in self._splines.values()))
        lengths, first, second = np.linalg.norm(vectors, axis=1), self._symbols[i], self._symbols[j]
        for (a, b), spline in self._splines.items():
            own = (((first == a) & (second == b)) | ((first == b) & (second == a))) & (lengths < spline.x[-1])
            pulls = self._share * (spline(lengths[own], 1) / lengths[own])[:, None] * vectors[own]
            energy += self._share * float(spline(lengths[own]).sum()) / 2
            self._virial += pulls.T @ vectors[own] / 2
            np.add.at(forces, i[own], pulls)
        return energy, forces

    def strain_derivative(self, electrons: Electrons) -> Floats:
        return self._virial
