"""Semilocal exchange and correlation, on points that move with the atoms. Each rank takes some of the points."""

from collections.abc import Iterator

import numpy as np

from gpuaimd.arrays import Array, Floats, Integers
from gpuaimd.basis.densities import Potentials
from gpuaimd.basis.gaussian.integrals import STORED_BYTES, second_derivative
from gpuaimd.basis.gaussian.matrices import MatrixFields, whole_bricks
from gpuaimd.compute.parallel.communicators import Communicator
from gpuaimd.compute.sources import BRICK
from gpuaimd.functionals.functional import Functional, XcValues
from gpuaimd.hamiltonian.electrons import Electrons
from gpuaimd.hamiltonian.term import DensityFunctional

_LEAST_WEIGHT = 1e-16  # points with less are left out
_FEWEST_BRICKS = 8  # in a block of points
_MOST_BRICKS = 2048


def block_points(batch_bytes: int, functions: int) -> int:
    """Return how many points make a block, for a back end's size of a batch and this many basis functions."""
    return BRICK * int(np.clip(batch_bytes // (64 * BRICK * functions), _FEWEST_BRICKS, _MOST_BRICKS))


class Quadrature(DensityFunctional):
    """E = sum w e(n, grad n) over the points of atom-centred grids with weights w, at PySCF's `level`.

    The MPI ranks of `workers` share the points.
    """

    name = "exchange-correlation"

    def __init__(
        self, workers: Communicator, fields: MatrixFields, functional: Functional, spins: int, level: int
    ) -> None:
        self._workers = workers
        self._backend = workers.backend
        self._fields = fields
        self._functional = functional
        self._level = level
        self._order = 1 if functional.uses_gradient else 0  # of the functions' derivatives that the energy needs
        self._block = block_points(self._backend.batch_bytes(), fields.order)
        self._integrals: object = None  # those of the geometry for which the points were made
        self._kept: list[tuple[Integers, Array, Array]] = []
        self._potential = self._backend.zeros((spins, fields.size))

    def _blocks(self, points: Floats, weights: Floats, order: int) -> Iterator[tuple[Integers, Array, Array]]:
        """Yield this rank's blocks: the points' indices, and on the device their weights and the functions' values."""
        mine = np.flatnonzero(np.abs(weights) > _LEAST_WEIGHT)[self._workers.rank :: self._workers.size]
        for first in range(0, len(mine), self._block):
            places = mine[first : first + self._block]
            padding = (0, whole_bricks(len(places)) - len(places))
            values = self._fields.frame.integrals.values(points[np.pad(places, padding, "edge")], order)
            yield places, self._backend.to_device(np.pad(weights[places], padding)), self._backend.to_device(values)

    def _kept_blocks(self) -> Iterator[tuple[Integers, Array, Array]]:
        """Return the blocks of the present geometry. They are stored until the atoms move, if they fit in memory."""
        integrals = self._fields.frame.integrals
        if integrals is not self._integrals:
            self._integrals = integrals
            self._points, self._weights = integrals.quadrature(self._level)
            self._kept = []
            bytes_per_point = 8 * 4**self._order * self._fields.order
            if bytes_per_point * len(self._weights) < STORED_BYTES * self._workers.size:
                self._kept = list(self._blocks(self._points, self._weights, self._order))
        return iter(self._kept) if self._kept else self._blocks(self._points, self._weights, self._order)

    def _real_parts(self, electrons: Electrons) -> Array:
        """Return the real parts of the density matrices over the atoms' functions, [spin, function, function]."""
        return self._backend.xp.stack(
            [(matrix + matrix.T) / 2 for matrix in self._fields.over_atoms(electrons.densities.local)]
        )

    def _evaluate(self, densities: Array, values: Array) -> tuple[Array, XcValues]:
        """Return the density matrices times the functions [spin, function, point], and the functional's values."""
        products = densities @ values[0]
        density = (products * values[0]).sum(axis=1)
        gradient = 2 * (products[:, None] * values[1:4]).sum(axis=2) if self._order else None
        return products, self._functional.evaluate(self._backend, density, gradient)

    def _weighted(self, found: XcValues, spin: int, weights: Array, values: Array, own_share: float) -> Array:
        """Return w (own_share de/dn + de/d(grad n) . grad) on the functions, [function, point]."""
        action = (own_share * weights * found.by_density[spin]) * values[0]
        if found.by_gradient is not None:
            for axis, flux in enumerate(found.by_gradient[spin]):
                action += (weights * flux) * values[1 + axis]
        return action

    def add_potential(self, potentials: Potentials) -> None:
        potentials.add_local(self._potential)

    def energy(self, electrons: Electrons) -> float:
        densities = self._real_parts(electrons)
        energy = self._backend.zeros((1,))
        halves = self._backend.zeros(densities.shape)
        for _, weights, values in self._kept_blocks():
            found = self._evaluate(densities, values)[1]
            energy += weights @ found.energy
            for spin, half in enumerate(halves):
                half += values[0] @ self._weighted(found, spin, weights, values, 0.5).T
        for potential, half in zip(self._potential, self._workers.allreduce(halves), strict=True):
            self._fields.matrix(potential)[...] = self._fields.frame.operator(half + half.T)
        return float(self._workers.allreduce_to_host(energy)[0])

    def forces(self, electrons: Electrons) -> Floats:
        """Return the forces [atom, axis], with those from the motion of the points and the change of their weights."""
        integrals = self._fields.frame.integrals
        densities = self._real_parts(electrons)
        forces = np.zeros(integrals.positions.shape)
        for atom, (points, all_weights, weight_gradients) in enumerate(integrals.moving_quadrature(self._level)):
            for places, weights, values in self._blocks(points, all_weights, self._order + 1):
                products, found = self._evaluate(densities, values)
                by_spin = [
                    self._function_forces(found, spin, weights, values, densities[spin], product)
                    for spin, product in enumerate(products)
                ]
                by_atom = 2 * integrals.by_atom(self._backend.to_host(sum(by_spin[1:], by_spin[0])))
                energies = self._backend.to_host(found.energy)[: len(places)]
                forces += by_atom - weight_gradients[:, :, places] @ energies
                # A function that moves with the points under it changes nothing, so their atom takes the opposite.
                forces[atom] -= by_atom.sum(axis=0)
        return self._workers.allreduce_host(forces)

    def _function_forces(
        self, found: XcValues, spin: int, weights: Array, values: Array, density: Array, product: Array
    ) -> Array:
        """Return half the force on each function's centre from one spin and one block of points, [axis, function]."""
        forces = (values[1:4] * (density @ self._weighted(found, spin, weights, values, 1.0))).sum(axis=2)
        if found.by_gradient is not None:
            for first, flux in enumerate(found.by_gradient[spin]):
                weighted = (weights * flux) * product
                for second, row in enumerate(forces):
                    row += (second_derivative(values, first, second) * weighted).sum(axis=1)
        return forces
