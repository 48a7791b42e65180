"""The ions' repulsion in a crystal, a slab or a wire, by Ewald's sum. Each rank takes some of its terms."""

from itertools import product

import numpy as np
from scipy.special import erfc

from gpuaimd.arrays import Floats
from gpuaimd.basis.cell import Cell
from gpuaimd.compute.links import Link
from gpuaimd.compute.mesh import shares
from gpuaimd.hamiltonian.electrons import Electrons
from gpuaimd.hamiltonian.term import Term
from gpuaimd.species.ions import Ions

_TAIL = 4.9  # both sums end where their terms have fallen to exp(-_TAIL^2) = 4e-11
_FEW_ATOMS = 20
_LONGEST_OPEN_REACH = 4.0  # bohr: the Gaussians must stay narrow beside a box's vacuum


class Ewald(Term):
    name = "ion-ion"

    def __init__(self, world: Link, cell: Cell, ions: Ions) -> None:
        self._cell, self._charges = cell, ions.charges
        self._mine = np.arange(len(ions))[shares(len(ions), world.size)[world.rank]]
        # The sum over waves is a few matrix products, so that in space needs few images: with many atoms, one.
        shells = int(len(ions) <= _FEW_ATOMS)
        self._images = (
            np.array(list(product(*((0, -1, 1)[: 1 + 2 * shells * int(p)] for p in cell.periodic)))) @ cell.vectors
        )
        reach = (1 + 2 * shells) * (np.pi / np.linalg.norm(cell.reciprocal, axis=1))[cell.periodic].min()
        self._products = np.tile(np.outer(ions.charges[self._mine], ions.charges), len(self._images))
        self._eta = eta = _TAIL / (reach if cell.dimensions == 3 else min(reach, _LONGEST_OPEN_REACH))
        limits = (eta * _TAIL * cell.lengths / np.pi).astype(int)
        self._orders = [np.arange(limits[0] + 1)[world.rank :: world.size], *(np.arange(-n, n + 1) for n in limits[1:])]
        millers = np.stack(np.meshgrid(*self._orders, indexing="ij"), axis=-1).reshape(-1, len(self._orders[2]), 3)
        self._waves = millers @ cell.reciprocal
        damping = np.exp(-(self._waves**2).sum(axis=-1) / (4 * eta**2))
        self._kernel = np.where(millers[..., 0] > 0, 2, 1) * cell.coulomb(self._waves) * damping / cell.volume
        self._background = -np.pi * ions.charges.sum() ** 2 / (2 * cell.volume * eta**2) * (cell.dimensions == 3)
        self._background /= world.size

    def move(self, positions: Floats) -> None:
        fractions = self._cell.fractions(positions)
        mine = np.zeros((len(positions), 4))  # energies and forces
        self._add_near_pairs(fractions, mine)
        self._add_waves(fractions % 1, mine)
        self._by_atom = mine

    def _add_near_pairs(self, fractions: Floats, mine: Floats) -> None:
        steps = fractions[self._mine, None] - fractions
        nearest = (steps - np.rint(steps) * self._cell.periodic) @ self._cell.vectors
        self._vectors = (nearest[:, None] + self._images[:, None]).reshape(*self._products.shape, 3)
        distances = np.sqrt(np.einsum("ijk,ijk->ij", self._vectors, self._vectors))
        distances[np.arange(len(self._mine)), self._mine] = np.inf
        products, scaled = self._products, self._eta * distances
        energies = products * erfc(scaled) / distances
        self._pushes = (energies + products * 2 * self._eta / np.sqrt(np.pi) * np.exp(-(scaled**2))) / distances**2
        mine[self._mine, 0] = energies.sum(axis=1) / 2 - self._eta / np.sqrt(np.pi) * self._charges[self._mine] ** 2
        mine[self._mine, 1:] = (self._pushes[:, None] @ self._vectors)[:, 0]

    def _add_waves(self, fractions: Floats, mine: Floats) -> None:
        x, y, z = (np.exp(2j * np.pi * fractions[:, axis, None] * orders) for axis, orders in enumerate(self._orders))
        xy = (self._charges[:, None] * x)[:, :, None] * y[:, None]
        self._factor = xy.reshape(len(z), len(self._kernel)).T @ z
        potential = (self._kernel * self._factor.conj()).T
        terms, z_terms = xy * (np.stack([z, z * self._orders[2]]) @ potential).reshape(2, *xy.shape)
        along = (terms.sum(axis=2) @ self._orders[0], terms.sum(axis=1) @ self._orders[1], z_terms.sum(axis=(1, 2)))
        mine[:, 0] += terms.sum(axis=(1, 2)).real / 2
        mine[:, 1:] += np.imag(along).T @ self._cell.reciprocal

    def energy(self, electrons: Electrons) -> float:
        return float(self._by_atom[:, 0].sum() + self._background)

    def forces(self, electrons: Electrons) -> Floats:
        return self._by_atom[:, 1:]

    def strain_derivative(self, electrons: Electrons) -> Floats:
        energies, squares = self._kernel * np.abs(self._factor) ** 2 / 2, (self._waves**2).sum(axis=-1)
        weights = 2 * energies * (1 / np.maximum(squares, 1e-20) + 1 / (4 * self._eta**2))
        mine = np.einsum("ij,ija,ijb->ab", weights, self._waves, self._waves) - energies.sum() * np.eye(3)
        mine -= np.einsum("ij,ija,ijb->ab", self._pushes, self._vectors, self._vectors) / 2
        return mine - self._background * np.eye(3)
