"""The ions' repulsion in a crystal, a slab or a wire, by Ewald's sum. Each rank takes some of its terms."""

from itertools import product
from math import pi, sqrt

import numpy as np
import scipy.linalg
from scipy.special import erfc

from gpuaimd.arrays import Floats
from gpuaimd.basis.cell import Cell
from gpuaimd.compute.parallel.communicators import Communicator
from gpuaimd.compute.parallel.mesh import shares
from gpuaimd.hamiltonian.electrons import Electrons
from gpuaimd.hamiltonian.term import NuclearTerm, StressTerm
from gpuaimd.species.ions import Ions

_TAIL = 4.9  # both sums end where their terms have fallen to exp(-_TAIL^2) = 4e-11
_FEW_ATOMS = 20
_LONGEST_OPEN_REACH = 4.0  # bohr: the Gaussians must stay narrow beside a box's vacuum


class Ewald(NuclearTerm, StressTerm):
    name = "ion-ion"

    def __init__(self, world: Communicator, cell: Cell, ions: Ions) -> None:
        self._world, self._ions, self._charges = world, ions, ions.charges
        self.set_cell(cell)

    def set_cell(self, cell: Cell) -> None:
        cell = cell.compact  # in a skewed cell the lattice planes are close, and the sum over waves would be huge
        self._cell = cell
        world = self._world
        ions = self._ions
        self._mine = np.arange(len(ions))[shares(len(ions), world.size)[world.rank]]
        # The sum over waves is a few matrix products, so that in space needs few images: with many atoms, one.
        shells = int(len(ions) <= _FEW_ATOMS)
        self._images = (
            np.array(list(product(*((0, -1, 1)[: 1 + 2 * shells * int(p)] for p in cell.periodic)))) @ cell.vectors
        )
        reach = (1 + 2 * shells) * (np.pi / np.linalg.norm(cell.reciprocal, axis=1))[cell.periodic].min()
        self._products = np.outer(ions.charges[self._mine], ions.charges).repeat(len(self._images))
        self._image_squares = (self._images**2).sum(axis=1)
        self._eta = eta = _TAIL / (reach if cell.dimensions == 3 else min(reach, _LONGEST_OPEN_REACH))
        limits = (eta * _TAIL * cell.lengths / np.pi).astype(int)
        orders = [np.arange(limits[0] + 1)[world.rank :: world.size], *(np.arange(-n, n + 1) for n in limits[1:])]
        self._ends = np.cumsum([len(own) for own in orders]).tolist()
        self._exponents = 2j * np.pi * scipy.linalg.block_diag(*(own[None] for own in orders))
        millers = np.stack(np.meshgrid(*orders, indexing="ij"), axis=-1).reshape(-1, len(orders[2]), 3)
        self._waves = millers @ cell.reciprocal
        damping = np.exp(-(self._waves**2).sum(axis=-1) / (4 * eta**2))
        self._kernel = np.where(millers[..., 0] > 0, 2, 1) * cell.coulomb(self._waves) * damping / cell.volume
        self._columns = np.column_stack([np.full(len(millers), 0.5), -1j * millers[:, 0, :2] @ cell.reciprocal[:2]])
        self._along_z, self._z_vector = -1j * orders[2], cell.reciprocal[2]
        background = -np.pi * ions.charges.sum() ** 2 / (2 * cell.volume * eta**2) * (cell.dimensions == 3)
        self._background = background / world.size
        self._constant = self._background - eta / np.sqrt(np.pi) * (ions.charges[self._mine] ** 2).sum()

    def evaluate(self, positions: Floats) -> tuple[float, Floats]:
        fractions = self._cell.fractions(positions)
        energy, forces = self._in_waves(fractions % 1)
        near_energy, near_forces = self._near_pairs(fractions)
        forces[self._mine] += near_forces
        return float(energy + (near_energy + self._constant)), forces

    def _near_pairs(self, fractions: Floats) -> tuple[float, Floats]:
        steps = fractions[self._mine, None] - fractions
        nearest = (steps - np.rint(steps) * self._cell.periodic) @ self._cell.vectors
        self._nearest = nearest = nearest.reshape(-1, 3)
        squares = nearest @ (2 * self._images.T) + self._image_squares  # [pair, image]
        squares += np.einsum("ij,ij->i", nearest, nearest)[:, None]
        near = ((squares > 0) & (squares < (_TAIL / self._eta) ** 2)).ravel().nonzero()[0]
        self._pushes, squares, products = np.zeros(squares.shape), squares.take(near), self._products.take(near)
        distances = np.sqrt(squares)
        energies = products * erfc(self._eta * distances) / distances
        slopes = energies + products * (2 * self._eta / sqrt(pi)) * np.exp(-(self._eta**2) * squares)
        self._pushes.put(near, slopes / squares)
        by_pair = self._pushes.sum(axis=1)[:, None] * nearest + self._pushes @ self._images
        return energies.sum() / 2, by_pair.reshape(len(self._mine), len(fractions), 3).sum(axis=1)

    def _in_waves(self, fractions: Floats) -> tuple[float, Floats]:
        phases, (first, second, _) = np.exp(fractions @ self._exponents), self._ends
        x, y, z = self._charges[:, None] * phases[:, :first], phases[:, first:second], phases[:, second:]
        xy = (x[:, :, None] * y[:, None]).reshape(len(z), len(self._kernel))
        self._factor = xy.T @ z
        potential = self._kernel * self._factor.conj()
        sums = ((xy * (z @ potential.T)) @ self._columns).real
        by_z = ((z * (xy @ potential)) @ self._along_z).real
        return sums[:, 0].sum(), sums[:, 1:] + by_z[:, None] * self._z_vector

    def strain_derivative(self, electrons: Electrons) -> Floats:
        energies, squares = self._kernel * np.abs(self._factor) ** 2 / 2, (self._waves**2).sum(axis=-1)
        weights = 2 * energies * (1 / np.maximum(squares, 1e-20) + 1 / (4 * self._eta**2))
        mine = np.einsum("ij,ija,ijb->ab", weights, self._waves, self._waves) - energies.sum() * np.eye(3)
        vectors = (self._nearest[:, None] + self._images).reshape(-1, 3)
        mine -= self._pushes.ravel() * vectors.T @ vectors / 2
        return mine - self._background * np.eye(3)
