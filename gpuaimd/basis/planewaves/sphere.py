"""One rank's share of a sphere of plane waves: whole columns along z."""

from functools import cached_property

import numpy as np

from gpuaimd.arrays import Array, Floats, Integers
from gpuaimd.basis.cell import Cell
from gpuaimd.basis.planewaves.plane_waves import PlaneWaves, sphere
from gpuaimd.compute.parallel.communicators import Communicator
from gpuaimd.compute.sources import BRICK
from gpuaimd.errors import InputError


class Sphere:
    """This rank's plane waves. Without a k-point, functions are real: see `kernels/waves.h`."""

    def __init__(self, basis: PlaneWaves, cutoff: float, kpoint: Floats | None, link: Communicator) -> None:
        self._basis, self.shape, self.link, self.paired = basis, basis.shape, link, kpoint is None
        everything = sphere(basis.cell, cutoff, kpoint)
        self._columns, column_of, heights = np.unique(
            self._canonical(self._column(everything)), return_inverse=True, return_counts=True
        )
        if len(heights) < link.size:
            raise InputError(f"The basis has {len(heights)} columns of plane waves, for {link.size} ranks. Use fewer.")
        self._owners = np.empty(len(heights), int)
        turn = np.arange(len(heights)) % (2 * link.size)  # dealt there and back, the longest first
        self._owners[np.argsort(-heights, kind="stable")] = np.minimum(turn, 2 * link.size - 1 - turn)
        self.total, self.numbers = len(everything), np.flatnonzero(self._owners[column_of] == link.rank)
        self.millers = everything[self.numbers]
        self.count, self.size = len(self.numbers), -(-2 * len(self.numbers) // BRICK) * BRICK
        self._kpoint = 0 if kpoint is None else kpoint
        self.cell = basis.cell

    def set_cell(self, cell: Cell) -> None:
        """The waves stay the same ones. What is built on them sees the new cell when the atoms next move."""
        self.cell = cell
        for name in ("vectors", "squares", "kinetic"):
            vars(self).pop(name, None)

    # Every rank has a sphere for every k-point, so these tables are made only where they are used.
    @cached_property
    def vectors(self) -> Floats:
        """k + G [wave, axis] in 1/bohr, in the present cell."""
        return (self.millers + self._kpoint) @ self.cell.reciprocal

    @cached_property
    def squares(self) -> Floats:
        """|k + G|^2 [wave], in the present cell."""
        return (self.vectors**2).sum(axis=1)

    @cached_property
    def first_kinetic(self) -> Floats:
        """The kinetic energies [wave] in the first cell: masses and preconditioners do not follow the cell."""
        vectors = (self.millers + self._kpoint) @ self._basis.cell.reciprocal
        return self._basis.kinetic((vectors**2).sum(axis=1))[0]

    @cached_property
    def multiplicity(self) -> Floats:
        """2 for each wave that stands for G and -G, and 1 for the others."""
        return np.where(self.paired & self.millers.any(axis=1), 2.0, 1.0)

    def _column(self, millers: Integers) -> Integers:
        return millers[:, 0] % self.shape[0] * self.shape[1] + millers[:, 1] % self.shape[1]

    def _canonical(self, columns: Integers) -> Integers:
        return np.minimum(columns, self._mirror(columns)) if self.paired else columns

    def _mirror(self, columns: Integers) -> Integers:
        return self._column(-np.column_stack(np.divmod(columns, self.shape[1])))

    def columns_of(self, rank: int) -> Integers:
        """Their places in a plane. A column's mirror image follows it, and those that are their own come last."""
        own = self._columns[self._owners == rank]
        if not self.paired:
            return own
        pairs = np.column_stack([own, mirrors := self._mirror(own)])
        return np.concatenate([pairs[own != mirrors].ravel(), own[own == mirrors]])

    def places(self, sign: int) -> Integers:
        """[wave, (z, column)] of G or of -G."""
        millers = sign * self.millers
        order = np.argsort(columns := self.columns_of(self.link.rank))
        column = order[np.searchsorted(columns, self._column(millers), sorter=order)]
        return np.column_stack([millers[:, 2] % self.shape[2], column])

    def padded(self, values: Floats) -> Array:
        """Real factors [..., wave] on the device, laid out to multiply the coefficients."""
        padding = [(0, 0)] * (values.ndim - 1) + [(0, self.size - 2 * self.count)]
        return self.link.backend.to_device(np.pad(np.repeat(values, 2, axis=-1), padding))

    @cached_property
    def kinetic(self) -> Array:
        return self.padded(self._basis.kinetic(self.squares)[0])

    @property
    def kinetic_slopes(self) -> Array:
        return self.padded(self._basis.kinetic(self.squares)[1])

    def strain_sum(self, terms: Array) -> Floats:
        """The sum of G G terms[value] over this rank's waves."""
        by_wave = self.link.backend.to_host(terms)[: 2 * self.count].reshape(-1, 2).sum(axis=1)
        return (self.vectors.T * by_wave) @ self.vectors
