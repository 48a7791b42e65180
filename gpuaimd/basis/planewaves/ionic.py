"""Sums of spherical functions on the atoms, as fields in plane waves: densities, and the ions' potential."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from gpuaimd.arrays import Array, Floats
from gpuaimd.basis.cell import Cell
from gpuaimd.basis.interface import Selection
from gpuaimd.basis.planewaves.form_factors import FormFactor, short_range_form_factor
from gpuaimd.basis.planewaves.sphere import Sphere
from gpuaimd.basis.planewaves.structure_factor import StructureFactor
from gpuaimd.species.ions import Ions


class Transforms(Protocol):
    waves: Sphere
    size: int
    coulomb: Floats  # the interaction, for each wave
    coulomb_factors: Array

    def to_waves(self, fields: Array) -> Array: ...

    def to_points(self, coefficients: Array, out: Array) -> None: ...


Shapes = Callable[[], Floats]  # [value or derivative by G^2, element, wave], in the waves' present cell


def density_shapes(waves: Sphere, ions: Ions, select: Selection) -> Shapes:
    factors = [[FormFactor(pseudo, 0, radial.values) for radial in select(pseudo)] for pseudo in ions.species]

    def shapes() -> Floats:
        total = np.zeros((2, len(ions.species), waves.count))
        for kind, own in enumerate(factors):
            for factor in own:
                total[:, kind] += factor(waves.squares)
        return total / np.sqrt(4 * np.pi)

    return shapes


def potential_shapes(space: Transforms, ions: Ions) -> Shapes:
    factors, charges = list(map(short_range_form_factor, ions.species)), [pseudo.valence for pseudo in ions.species]

    def shapes() -> Floats:
        squares, coulomb = space.waves.squares, space.coulomb
        gaussian = np.exp(-squares / 4) * coulomb
        by_square = -gaussian * (1 / 4 + coulomb / (4 * np.pi))  # for a crystal's stress
        if space.waves.cell.dimensions == 3:  # the average is that of the difference from point charges
            gaussian[squares == 0] = -np.pi
        near = np.array([factor(squares) for factor in factors])
        return (near - np.multiply.outer(charges, [gaussian, by_square])).swapaxes(0, 1)

    return shapes


class _AtomSum:
    """In reciprocal space."""

    def __init__(self, waves: Sphere, ions: Ions, shapes: Shapes) -> None:
        self._waves, self._backend, self._find_shapes = waves, waves.link.backend, shapes
        self._factor, self._count = StructureFactor(waves), len(ions)
        self._atoms = [np.flatnonzero(ions.kinds == kind) for kind in range(len(ions.species))]
        self._cell: Cell | None = None

    def move(self, positions: Floats, out: Array) -> None:
        if self._cell is not self._waves.cell:
            self._cell, both = self._waves.cell, self._find_shapes() * np.sqrt(self._waves.multiplicity)
            self._shapes, self._slopes = self._backend.to_device(both[0] / self._cell.volume), both[1]
        fractions = self._cell.fractions(positions)
        self._phases = [self._factor.phases(fractions[atoms]) for atoms in self._atoms]
        self._tabulate(self._shapes, out)

    def _coefficients(self, field: Array) -> Array:
        return field[0].view(np.complex128)[: self._waves.count]

    def _tabulate(self, shapes: Array, out: Array) -> None:
        first, *others = (shapes[kind] * self._factor.values(own) for kind, own in enumerate(self._phases))
        self._coefficients(out)[...] = sum(others, first)

    def forces(self, partner: Array) -> Floats:
        moments, cell, partner = np.empty((self._count, 3)), self._waves.cell, self._coefficients(partner)
        for kind, atoms in enumerate(self._atoms):
            moments[atoms] = self._factor.moments(self._phases[kind], self._shapes[kind], partner)
        return moments @ (-cell.volume * cell.reciprocal)

    def strain_derivative(self, partner: Array) -> Floats:
        """Through the shapes alone. That field and density go as 1 / volume is the caller's part."""
        self._tabulate(self._backend.to_device(self._slopes), slopes := self._backend.zeros(partner.shape))
        return -2 * self._waves.strain_sum((slopes * partner)[0])


class WaveAtomField:
    def __init__(self, space: Transforms, ions: Ions, shapes: Shapes) -> None:
        self._space, self._sum, backend = space, _AtomSum(space.waves, ions, shapes), space.waves.link.backend
        self._coefficients, self.field = backend.zeros((1, space.waves.size)), backend.zeros((space.size,))

    def move(self, positions: Floats) -> None:
        self._sum.move(positions, self._coefficients)
        self._space.to_points(self._coefficients, self.field[None])

    def forces(self, partner: Array) -> Floats:
        return self._sum.forces(self._space.to_waves(partner[None]))

    def strain_derivative(self, partner: Array) -> Floats:
        return self._sum.strain_derivative(self._space.to_waves(partner[None]))


class WaveElectrostatics:
    """The two potentials go to real space in one transform, unless the ions' is needed first."""

    def __init__(self, space: Transforms, ions: Ions, shapes: Shapes) -> None:
        self._space, self._waves, self._backend = space, space.waves, space.waves.link.backend
        self._ions = _AtomSum(space.waves, ions, shapes)
        self._coefficients, self._potentials = (self._backend.zeros((2, n)) for n in (space.waves.size, space.size))
        self.hartree, self._has_moved = self._potentials[1], False

    @property
    def ionic(self) -> Array:
        if self._has_moved:
            self._space.to_points(self._coefficients[:1], self._potentials[:1])
            self._has_moved = False
        return self._potentials[0]

    def move(self, positions: Floats) -> None:
        self._ions.move(positions, self._coefficients[:1])
        self._has_moved = True

    def solve(self, density: Array) -> None:
        """Always for both: a transform rounds one field differently beside another, and a restart must not."""
        self._density = self._space.to_waves(density[None])
        self._backend.xp.multiply(self._density, self._space.coulomb_factors, out=self._coefficients[1:])
        self._space.to_points(self._coefficients, self._potentials)
        self._has_moved = False

    def energy(self) -> float:
        local, hartree = self._backend.to_host(self._coefficients @ self._density[0]).tolist()
        return self._waves.cell.volume * (local + hartree / 2)

    def forces(self) -> Floats:
        return self._ions.forces(self._density)

    def strain_derivative(self) -> Floats:
        """Of a crystal, in which the coefficients of the density and of the ions' potential go as 1 / volume."""
        hartree = self._waves.cell.volume * self._density[0] * self._coefficients[1]
        by_shape = self._ions.strain_derivative(self._density)
        return (
            by_shape
            + self._waves.strain_sum(hartree * self._space.coulomb_factors) / (4 * np.pi)
            - self.energy() * np.eye(3)
        )
