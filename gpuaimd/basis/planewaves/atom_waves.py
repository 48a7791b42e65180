"""Functions on atoms in reciprocal space: a shape for each element, times each atom's phase."""

from math import prod
from typing import NamedTuple

import numpy as np

from gpuaimd.arrays import Array, Floats, HostArray, Integers
from gpuaimd.basis.cell import Cell
from gpuaimd.basis.interface import AtomFunctions, Selection
from gpuaimd.basis.planewaves.form_factors import FormFactor
from gpuaimd.basis.planewaves.sphere import Sphere
from gpuaimd.compute.operations import as_reals
from gpuaimd.compute.profile import Profile
from gpuaimd.compute.reference_kernels.atom_functions import solid_harmonics
from gpuaimd.compute.reference_kernels.common import complex_step_derivative, with_complex_step
from gpuaimd.species.ions import Ions
from gpuaimd.species.pseudopotential import Radial

_CHUNK = 1024  # waves for one work group of the kernels


class AtomWaves:
    """Evaluates functions shape(k + G) (-i)^l exp(-i G . R) on a sphere, and their gradients.

    `functions` has a row (atom, row of the shapes, l) for each function.
    """

    def __init__(self, waves: Sphere, functions: Integers, atom_count: int) -> None:
        self._waves = waves
        self._backend = waves.communicator.backend
        self._atom_count = atom_count
        self._atoms = functions[:, 0]
        self._chunks = -(-waves.count // _CHUNK)
        self._slots = (3 * self._atoms[:, None] + np.arange(3)).ravel()
        # An atom's table has its phases for all Miller indices along x, then along y, then along z.
        limits = np.abs(waves.millers).max(axis=0)
        self._orders = np.concatenate([np.arange(-n, n + 1) for n in limits])
        self._exponents = -2j * np.pi * np.repeat(np.eye(3), 2 * limits + 1, axis=1) * self._orders
        self._functions = self._backend.to_device(functions, np.int32)
        self._indices = self._backend.to_device(waves.millers + np.flatnonzero(self._orders == 0), np.int32)
        self._cell: Cell | None = None

    def shapes(self, values: Floats) -> Array:
        """Return values [row, wave] on the device, scaled as the coefficients of orbitals are."""
        return self._backend.to_device(values * np.sqrt(self._waves.multiplicity))

    def move(self, positions: Floats) -> None:
        """Compute the phases of atoms at these positions [atom, axis].

        The phase exp(-i k . R) is left out: it is the same for all waves, and so changes no energy.
        """
        if self._cell is not self._waves.cell:
            self._cell = self._waves.cell
            self._vectors = self._backend.to_device(self._waves.vectors)
        phases = np.exp(self._waves.cell.fractions(positions) % 1 @ self._exponents)
        self._phases = self._backend.to_device(phases.view(np.float64))

    def _arguments(self, shapes: Array) -> tuple[Array | int, ...]:
        return self._functions, self._waves.count, shapes, self._indices, len(self._orders), self._phases

    def tabulate(self, shapes: Array, out: Array) -> None:
        """Put the coefficients [function, value] of the functions with these shapes [row, wave] in `out`."""
        self._backend.launch("atom_waves", len(out) * self._chunks, *self._arguments(shapes), self._waves.size, out)

    def gradients(self, shapes: Array, source: Array) -> Floats:
        """Return this rank's Re <grad function|source>, summed to [atom, axis]. `source` is [function, value]."""
        by_chunk = self._backend.scratch("wave gradients", (len(self._atoms), self._chunks, 3))
        self._backend.launch(
            "atom_wave_gradients",
            by_chunk.size // 3,
            *self._arguments(shapes),
            self._vectors,
            self._waves.size,
            source,
            by_chunk,
        )
        sums = np.bincount(self._slots, self._backend.to_host(by_chunk.sum(axis=1)).ravel(), 3 * self._atom_count)
        return np.asarray(sums, float).reshape(-1, 3)


class _Shape(NamedTuple):
    """One radial function of an element, times one spherical harmonic."""

    kind: int
    radial: Radial
    harmonic: int  # l^2 + m
    form_factor: FormFactor


def _element_shapes(ions: Ions, select: Selection) -> list[_Shape]:
    shapes = []
    for kind, pseudo in enumerate(ions.species):
        for radial in select(pseudo):
            form_factor = FormFactor(pseudo, radial.l, radial.values)
            shapes += [_Shape(kind, radial, radial.l**2 + m, form_factor) for m in range(2 * radial.l + 1)]
    return shapes


class WaveFunctions(AtomFunctions):
    """Projectors or atomic orbitals in plane waves, as a dense matrix [function, value]."""

    def __init__(self, waves: Sphere, ions: Ions, select: Selection) -> None:
        self._waves = waves
        self._backend = waves.communicator.backend
        self._rows = _element_shapes(ions, select)
        functions = []
        for atom, kind in enumerate(ions.kinds):
            functions += [(atom, row, shape.radial.l) for row, shape in enumerate(self._rows) if shape.kind == kind]
        self.count = len(functions)
        self._atoms = AtomWaves(waves, np.array(functions, int).reshape(-1, 3), len(ions))
        self._cell: Cell | None = None
        weights = [self._rows[row].radial.weight for _, row, _ in functions]
        self._weights = self._backend.to_device(np.repeat(weights, 1 if waves.paired else 2))
        self._values = self._backend.zeros((self.count, waves.size))

    def _shapes_at(self, vectors: HostArray) -> HostArray:
        """Return the shapes [row, wave] at wave vectors [axis, wave], which may carry a complex step."""
        squares = (vectors**2).sum(axis=0)
        shapes = np.zeros((len(self._rows), self._waves.count), vectors.dtype)
        for shape, (_, _, harmonic, factor) in zip(shapes, self._rows, strict=True):
            value, by_square = factor(np.abs(squares.real))
            radial = value + by_square * (squares - squares.real)
            shape[:] = radial * solid_harmonics(np.array([harmonic]), vectors[:, None])[0]
        return shapes / np.sqrt(self._waves.cell.volume)

    def _matrix(self, array: Array) -> Array:
        """View an array [..., value] as rows of the sphere's numbers, real or complex."""
        rows = array.reshape(prod(array.shape[:-1]), array.shape[-1])
        return rows if self._waves.paired else rows.view(np.complex128)

    def _phase(self, name: str, array: Array) -> Profile:
        flops = (2 if self._waves.paired else 4) * array.size * self.count
        return self._backend.profile.phase(name, 8 * (array.size + self._values.size), flops)

    def move(self, positions: Floats) -> None:
        if self._cell is not self._waves.cell:
            self._cell = self._waves.cell
            self._shapes = self._atoms.shapes(self._shapes_at(self._waves.vectors.T))
        self._atoms.move(positions)
        self._atoms.tabulate(self._shapes, self._values)

    def project(self, source: Array) -> Array:
        with self._phase("project", source):
            overlaps = as_reals((self._matrix(source).conj() @ self._matrix(self._values).T).conj())
        return self._waves.communicator.allreduce(overlaps).reshape(*source.shape[:-1], len(self._weights))

    def weighted(self, coefficients: Array) -> Array:
        return self._weights * coefficients

    def add(self, coefficients: Array, out: Array, scale: complex = 1.0) -> None:
        weighted = self.weighted(coefficients)
        if self._waves.paired and scale.imag:  # times i, the real and the imaginary part change places
            weighted = weighted[:, ::-1] * self._backend.to_device([[-scale.imag], [scale.imag]])
        else:
            weighted = self._matrix(weighted) * scale
        with self._phase("add atom functions", out):
            rows = self._matrix(out)
            term = self._matrix(self._backend.scratch("projector term", out.shape))
            weighted = weighted.reshape(len(rows), self.count)
            rows += self._backend.xp.matmul(weighted, self._matrix(self._values), out=term)

    def _partners(self, coefficients: Array, source: Array) -> Array:
        """Return for each function the sum over states that its gradient or its strain is multiplied with."""
        partners = self._backend.scratch("projector term", self._values.shape)
        with self._phase("gather states", source):
            left = self._matrix(self.weighted(coefficients)).conj().T
            self._backend.xp.matmul(left, self._matrix(source), out=self._matrix(partners))
        return partners

    def gradients(self, coefficients: Array, source: Array) -> Floats:
        return self._atoms.gradients(self._shapes, self._partners(coefficients, source))

    def strain_derivative(self, coefficients: Array, source: Array) -> Floats:
        """Return the derivative by strain [3, 3] of Re sum weight_i conj(coefficients[..., i]) <function i|source>.

        A strain takes q to q - strain q, and the norm goes as the inverse root of the volume.
        """
        partners = self._partners(coefficients, source)
        vectors = self._waves.vectors.T
        strained = self._backend.zeros(self._values.shape)
        result = np.zeros((3, 3))
        for a in range(3):
            stepped_shapes = self._shapes_at(np.array(with_complex_step(vectors, a)))
            by_q = complex_step_derivative(stepped_shapes)
            for b in range(a + 1):
                by_strain = -by_q * vectors[b]
                if a == b:
                    by_strain -= stepped_shapes.real / 2
                self._atoms.tabulate(self._atoms.shapes(by_strain), strained)
                result[a, b] = self._backend.to_host((strained * partners).sum())
                result[b, a] = result[a, b]
        return result
