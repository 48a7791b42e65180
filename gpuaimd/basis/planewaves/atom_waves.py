"""Functions on atoms in reciprocal space: a shape for each element, times each atom's phase."""

from math import prod
from typing import Any

import numpy as np

from gpuaimd.arrays import Array, Floats, Integers
from gpuaimd.basis.cell import Cell
from gpuaimd.basis.interface import Selection
from gpuaimd.basis.planewaves.form_factors import FormFactor
from gpuaimd.basis.planewaves.sphere import Sphere
from gpuaimd.compute.operations import as_reals
from gpuaimd.compute.reference_kernels.atom_functions import solid_harmonics
from gpuaimd.compute.reference_kernels.common import complex_step_derivative, with_complex_step
from gpuaimd.species.ions import Ions


class AtomWaves:
    """`functions` lists (atom, row of the shapes, l)."""

    def __init__(self, waves: Sphere, functions: Integers, atom_count: int) -> None:
        self._waves, self._backend, self._atom_count = waves, waves.link.backend, atom_count
        self._atoms, self._chunks = functions[:, 0], -(-waves.count // 1024)
        self._slots = (3 * self._atoms[:, None] + np.arange(3)).ravel()
        limits = np.abs(waves.millers).max(axis=0)
        self._orders = np.concatenate([np.arange(-n, n + 1) for n in limits])
        self._exponents = -2j * np.pi * np.repeat(np.eye(3), 2 * limits + 1, axis=1) * self._orders
        self._functions = self._backend.to_device(functions, np.int32)
        self._indices = self._backend.to_device(waves.millers + np.flatnonzero(self._orders == 0), np.int32)
        self._cell: Cell | None = None

    def shapes(self, values: Floats) -> Array:
        """[row, wave] on the device, scaled as coefficients are."""
        return self._backend.to_device(values * np.sqrt(self._waves.multiplicity))

    def move(self, positions: Floats) -> None:
        """The phase exp(-i k . R) is left out: it is the same for all waves, and so changes no energy."""
        if self._cell is not self._waves.cell:
            self._cell, self._vectors = self._waves.cell, self._backend.to_device(self._waves.vectors)
        phases = np.exp(self._waves.cell.fractions(positions) % 1 @ self._exponents)
        self._phases = self._backend.to_device(as_reals(phases))

    def _arguments(self, shapes: Array) -> tuple[Any, ...]:
        return self._functions, self._waves.count, shapes, self._indices, len(self._orders), self._phases

    def tabulate(self, shapes: Array, out: Array) -> None:
        self._backend.launch("atom_waves", len(out) * self._chunks, *self._arguments(shapes), self._waves.size, out)

    def gradients(self, shapes: Array, source: Array) -> Floats:
        """This rank's Re <grad function|source>, by atom. `source` has a row for each function."""
        pulls = self._backend.scratch("wave gradients", (len(self._atoms), self._chunks, 3))
        self._backend.launch(
            "atom_wave_gradients",
            pulls.size // 3,
            *self._arguments(shapes),
            self._vectors,
            self._waves.size,
            source,
            pulls,
        )
        sums = np.bincount(self._slots, self._backend.to_host(pulls.sum(axis=1)).ravel(), 3 * self._atom_count)
        return np.asarray(sums, float).reshape(-1, 3)


class WaveFunctions:
    """Projectors or atomic orbitals, as a dense matrix."""

    def __init__(self, waves: Sphere, ions: Ions, select: Selection) -> None:
        self._waves, self._backend = waves, waves.link.backend
        radials = [(kind, radial) for kind, pseudo in enumerate(ions.species) for radial in select(pseudo)]
        factors = [FormFactor(ions.species[kind], r.l, r.values) for kind, r in radials]
        self._rows = [
            (kind, r, r.l**2 + m, f) for (kind, r), f in zip(radials, factors, strict=True) for m in range(2 * r.l + 1)
        ]
        functions = [
            (atom, row, radial.l)
            for atom, own_kind in enumerate(ions.kinds)
            for row, (kind, radial, _, _) in enumerate(self._rows)
            if kind == own_kind
        ]
        self.count = len(functions)
        self._atoms = AtomWaves(waves, np.array(functions, int).reshape(-1, 3), len(ions))
        self._cell: Cell | None = None
        weights = [self._rows[row][1].weight for _, row, _ in functions]
        self._weights = self._backend.to_device(np.repeat(weights, 1 if waves.paired else 2))
        self._values = self._backend.zeros((self.count, waves.size))

    def _shapes_at(self, vectors: Array) -> Array:
        """[row, wave]. The vectors may carry a complex step."""
        squares, shapes = (vectors**2).sum(axis=0), np.zeros((len(self._rows), self._waves.count), vectors.dtype)
        for shape, (_, _, harmonic, factor) in zip(shapes, self._rows, strict=True):
            value, by_square = factor(np.abs(squares.real))
            radial = value + by_square * (squares - squares.real)
            shape[:] = radial * solid_harmonics(np.array([harmonic]), vectors[:, None])[0]
        return shapes / np.sqrt(self._waves.cell.volume)

    def _matrix(self, array: Array) -> Array:
        rows = array.reshape(prod(array.shape[:-1]), array.shape[-1])
        return rows if self._waves.paired else rows.view(np.complex128)

    def _phase(self, name: str, array: Array) -> Any:
        flops = (2 if self._waves.paired else 4) * array.size * self.count
        return self._backend.profile.phase(name, 8 * (array.size + self._values.size), flops)

    def move(self, positions: Floats) -> None:
        if self._cell is not self._waves.cell:
            self._cell, self._shapes = self._waves.cell, self._atoms.shapes(self._shapes_at(self._waves.vectors.T))
        self._atoms.move(positions)
        self._atoms.tabulate(self._shapes, self._values)

    def project(self, source: Array) -> Array:
        with self._phase("project", source):
            overlaps = as_reals((self._matrix(source).conj() @ self._matrix(self._values).T).conj())
        return self._waves.link.allreduce(overlaps).reshape(*source.shape[:-1], len(self._weights))

    def weighted(self, coefficients: Array) -> Array:
        return self._weights * coefficients

    def add(self, coefficients: Array, out: Array, scale: complex = 1.0) -> None:
        weighted = self.weighted(coefficients)
        if self._waves.paired and scale.imag:  # each part takes the other's
            weighted = weighted[:, ::-1] * self._backend.to_device([[-scale.imag], [scale.imag]])
        else:
            weighted = self._matrix(weighted) * scale
        with self._phase("add atom functions", out):
            rows, term = self._matrix(out), self._matrix(self._backend.scratch("projector term", out.shape))
            rows += self._backend.xp.matmul(
                weighted.reshape(len(rows), self.count), self._matrix(self._values), out=term
            )

    def _partners(self, coefficients: Array, source: Array) -> Array:
        """For each function, the sum over states that its gradient or its strain is multiplied with."""
        partners = self._backend.scratch("projector term", self._values.shape)
        with self._phase("gather states", source):
            left = self._matrix(self.weighted(coefficients)).conj().T
            self._backend.xp.matmul(left, self._matrix(source), out=self._matrix(partners))
        return partners

    def gradients(self, coefficients: Array, source: Array) -> Floats:
        return self._atoms.gradients(self._shapes, self._partners(coefficients, source))

    def strain_derivative(self, coefficients: Array, source: Array) -> Floats:
        """A strain takes q to q - strain q, and the norm goes as the inverse root of the volume."""
        partners, vectors = self._partners(coefficients, source), self._waves.vectors.T
        strained, result = self._backend.zeros(self._values.shape), np.zeros((3, 3))
        for a in range(3):
            nudged_shapes = self._shapes_at(np.array(with_complex_step(vectors, a)))
            by_q = complex_step_derivative(nudged_shapes)
            for b in range(a + 1):
                self._atoms.tabulate(
                    self._atoms.shapes(-by_q * vectors[b] - (a == b) * nudged_shapes.real / 2), strained
                )
                result[a, b] = result[b, a] = self._backend.to_host((strained * partners).sum())
        return result
