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

_LEAST_WEIGHT = 1e-16


class Quadrature(DensityFunctional):
    name = "exchange-correlation"

    def __init__(
        self, workers: Communicator, fields: MatrixFields, functional: Functional, spins: int, level: int
    ) -> None:
        self._workers, self._backend, self._fields = workers, workers.backend, fields
        self._functional, self._level, self._order = functional, level, int(functional.uses_gradient)
        self._block = BRICK * int(np.clip(self._backend.batch_bytes() // (64 * BRICK * fields.order), 8, 2048))
        self._integrals: object = None
        self._potential = self._backend.zeros((spins, fields.size))

    def _blocks(self, points: Floats, weights: Floats, order: int) -> Iterator[tuple[Integers, Array, Array]]:
        """This rank's: the points' places in the list, and on the device their weights and the functions' values."""
        mine = np.flatnonzero(np.abs(weights) > _LEAST_WEIGHT)[self._workers.rank :: self._workers.size]
        for first in range(0, len(mine), self._block):
            places = mine[first : first + self._block]
            padding = (0, whole_bricks(len(places)) - len(places))
            values = self._fields.frame.integrals.values(points[np.pad(places, padding, "edge")], order)
            yield places, self._backend.to_device(np.pad(weights[places], padding)), self._backend.to_device(values)

    def _kept_blocks(self) -> Iterator[tuple[Integers, Array, Array]]:
        if (integrals := self._fields.frame.integrals) is not self._integrals:
            self._integrals, self._points, self._kept = integrals, integrals.quadrature(self._level), []
            if 8 * 4**self._order * self._fields.order * len(self._points[1]) < STORED_BYTES * self._workers.size:
                self._kept = list(self._blocks(*self._points, self._order))
        return iter(self._kept) if self._kept else self._blocks(*self._points, self._order)

    def _real_parts(self, electrons: Electrons) -> Array:
        return self._backend.xp.stack(
            [(matrix + matrix.T) / 2 for matrix in self._fields.over_atoms(electrons.densities.local)]
        )

    def _evaluate(self, densities: Array, values: Array) -> tuple[Array, XcValues]:
        """With the density matrices times the values: [spin, function, point]."""
        products = densities @ values[0]
        density = (products * values[0]).sum(axis=1)
        gradient = 2 * (products[:, None] * values[1:4]).sum(axis=2) if self._order else None
        return products, self._functional.evaluate(self._backend, density, gradient)

    def _weighted(self, found: XcValues, spin: int, weights: Array, values: Array, own_share: float) -> Array:
        """The potential's action on the functions."""
        action = (own_share * weights * found.by_density[spin]) * values[0]
        for axis, flux in enumerate(() if found.by_gradient is None else found.by_gradient[spin]):
            action += (weights * flux) * values[1 + axis]
        return action

    def add_potential(self, potentials: Potentials) -> None:
        potentials.add_local(self._potential)

    def energy(self, electrons: Electrons) -> float:
        densities, energy = self._real_parts(electrons), self._backend.zeros((1,))
        halves = self._backend.zeros(densities.shape)
        for _, weights, values in self._kept_blocks():
            found = self._evaluate(densities, values)[1]
            energy += weights @ found.energy
            for spin, half in enumerate(halves):
                half += values[0] @ self._weighted(found, spin, weights, values, 0.5).T
        for potential, half in zip(self._potential, self._workers.allreduce(halves), strict=True):
            self._fields.matrix(potential)[...] = self._fields.frame.operator(half + half.T)
        return float(self._workers.total(energy)[0])

    def forces(self, electrons: Electrons) -> Floats:
        """A function that moves with the points under it changes nothing, so their atom takes the opposite force."""
        integrals, densities = self._fields.frame.integrals, self._real_parts(electrons)
        forces = np.zeros(integrals.positions.shape)
        for atom, (points, all_weights, slopes) in enumerate(integrals.moving_quadrature(self._level)):
            for places, weights, values in self._blocks(points, all_weights, self._order + 1):
                products, found = self._evaluate(densities, values)
                pulls = sum(
                    self._pulls(found, spin, weights, values, densities[spin], own) for spin, own in enumerate(products)
                )
                by_atom = 2 * integrals.by_atom(self._backend.to_host(pulls))
                forces += by_atom - slopes[:, :, places] @ self._backend.to_host(found.energy)[: len(places)]
                forces[atom] -= by_atom.sum(axis=0)
        return self._workers.host_total(forces)

    def _pulls(
        self, found: XcValues, spin: int, weights: Array, values: Array, density: Array, product: Array
    ) -> Array:
        """[axis, function]."""
        pulls = (values[1:4] * (density @ self._weighted(found, spin, weights, values, 1.0))).sum(axis=2)
        for first, flux in enumerate(() if found.by_gradient is None else found.by_gradient[spin]):
            weighted = (weights * flux) * product
            for second, row in enumerate(pulls):
                row += (second_derivative(values, first, second) * weighted).sum(axis=1)
        return pulls
