"""What the Hamiltonian and the methods know of a basis.

A *field* (a density or a potential) is an array [..., point], spread over all ranks. *Orbitals* are a
real array [state, part, value] of this rank's states on its domain. In a real space of orbitals, a
complex orbital has two parts; in a complex space, the values are complex numbers side by side. They are
scaled so that the inner product is the plain dot product.

Energies, forces and strain derivatives are this rank's share, so that one sum over the ranks can serve all
terms and k-points.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

from gpuaimd.arrays import Array, Floats, Integers
from gpuaimd.basis.cell import Cell
from gpuaimd.basis.lattice import Lattice
from gpuaimd.compute.backend import Backend
from gpuaimd.compute.mesh import Mesh
from gpuaimd.compute.shard import Shard
from gpuaimd.functionals.functional import ExactExchange
from gpuaimd.species.ions import Ions
from gpuaimd.species.pseudopotential import Pseudopotential, Radial

Selection = Callable[[Pseudopotential], Sequence[Radial]]
Operator = Callable[[Array, Array], None]  # (source, out)


class AtomFunctions(Protocol):
    """Radial functions times spherical harmonics on every atom, each with its radial's weight.

    In a complex space, overlaps and coefficients are complex numbers side by side.
    """

    count: int

    def move(self, positions: Floats) -> None: ...

    def project(self, source: Array) -> Array:
        """overlaps[..., i] = <function i|source[...]>, summed over the domains."""

    def add(self, coefficients: Array, out: Array, scale: complex = 1.0) -> None:
        """out[...] += scale sum_i weight_i coefficients[..., i] |function i>."""

    def weighted(self, coefficients: Array) -> Array:
        """weight_i coefficients[..., i]."""

    def gradients(self, coefficients: Array, source: Array) -> Floats:
        """For each atom, the real part of the sum of weight_i coefficients[..., i]* <grad function i|source[...]>."""


class AtomField(Protocol):
    """A sum of spherical functions on the atoms: their local potential, or a density."""

    field: Array

    def move(self, positions: Floats) -> None: ...

    def forces(self, partner: Array) -> Floats:
        """From the energy that is the integral of `field` times `partner`."""


class Electrostatics(Protocol):
    """The ions' local potential and the electrons' own, together because they can share transforms."""

    hartree: Array

    @property
    def ionic(self) -> Array: ...

    def move(self, positions: Floats) -> None: ...

    def solve(self, density: Array) -> None:
        """Find `hartree`."""

    def energy(self) -> float:
        """This rank's share, for the density of the last `solve`."""

    def forces(self) -> Floats:
        """Likewise."""


class FieldSpace(Protocol):
    size: int
    domain_size: int
    volume_element: float

    def integrate(self, left: Array, right: Array) -> Floats:
        """The integral of left * right, row by row, summed over the ranks. `left` may be a single field."""

    def integrate_share(self, left: Array, right: Array) -> Floats:
        """This rank's share of that."""

    def moments(self, density: Array, centre: Floats) -> tuple[float, Floats]:
        """The integrals of n and of n r. A box that wraps around is taken as centred on `centre`."""

    def lattice(self, centre: Floats) -> Lattice:
        """Likewise."""

    def ramp(self, slope: Floats, centre: Floats) -> tuple[Array, float]:
        """The field slope . (r - centre), and a bound on its size."""

    def coulomb_potential(self, density: Array, out: Array) -> None: ...

    def coulomb_energy(self, residual: Array) -> float:
        """The Coulomb energy in Ha of a difference of two densities [point], with all the charge that it stands for."""

    def weighted(self, residuals: Array) -> Array:
        """M r for differences of densities [spin, point], where the integral of r M r measures their squared size.

        M is symmetric and positive. Where a density is its values at points, M = 1 and the argument is returned.
        """

    def exchange_interaction(self, shares: ExactExchange) -> Operator:
        """From pair densities [pair, point] to their potentials."""

    def spread(self, values: Array, count: int) -> Array:
        """From [this rank's state, part, point of the domain] to fields [state, part, point], at Gamma."""

    def unspread(self, fields: Array) -> Array: ...

    def long_waves(self, field: Array, q: float, out: Array) -> None:
        """The field times q^2 / (G^2 + q^2). For periodic cells."""

    def gradient(self, fields: Array) -> Array:
        """[field, axis, point]. The next call may reuse the array."""

    def divergence(self, vectors: Array) -> Array:
        """Minus the transpose of `gradient`."""

    def atom_density(self, ions: Ions, select: Selection) -> AtomField:
        """`select` gives an element's density, if it has one, as a radial function of l = 0."""

    def electrostatics(self, ions: Ions) -> Electrostatics: ...

    def localise(self, field: Array, out: Array) -> None:
        """To the array of `domain_size` that `multiply` takes."""

    def localise_potential(self, potential: Array, out: Array) -> None:
        """To the array of `domain_size` that `apply_local` takes."""

    def collect(self, partial: Array, out: Array) -> None:
        """The sum of what `add_density` has left on each rank."""

    def shard(self, fields: Array) -> Shard: ...


class OrbitalSpace(Protocol):
    """The orbitals of one k-point."""

    size: int
    spread_size: int
    weight: float
    is_mine: bool  # whether this rank's k-point group has it
    is_complex: bool

    def my_states(self, count: int) -> slice: ...

    def zeros(self, count: int, parts: int = 1) -> Array:
        """This rank's part of `count` orbitals."""

    def batches(self, orbitals: Array) -> list[slice]: ...

    def each_batch(self, task: Callable[..., object], *arrays: Array, is_plain: bool = False) -> None:
        """Give the task the same batch of each array.

        It `is_plain` if, given one state, it touches no array but through `apply_local`, and `project` and `add` of
        atom functions.
        """

    def smooth_noise(self, count: int) -> Array:
        """Orbitals of norm near one, independent of each other and of the layout."""

    def apply_overlap_root(self, functions: Array) -> None:
        """Turn smooth wave functions into orbitals in place, by S^(1/2). Most bases have the overlap S = 1."""

    def apply_local(self, potential: Array, source: Array, out: Array, scale: complex, base: Array | None) -> None:
        """out = base + scale (T + potential) source. `scale` is real or imaginary; `out` may be `base`."""

    def multiply(self, field: Array, source: Array, out: Array, scale: complex, base: Array | None) -> None:
        """As `apply_local`, without T."""

    def on_points(self, orbitals: Array) -> Array:
        """[state, real or imaginary part, point of the domain]: their values, at Gamma."""

    def from_points(self, values: Array) -> Array:
        """The orbitals that are nearest to these values."""

    def softened(self, energy: float) -> Operator:
        """A positive operator that is about 1 where T is below `energy`, and energy / T above."""

    def resolvent(self, time: float) -> Operator:
        """About 1 / (1 + i time T), for a batch of complex orbitals."""

    def kinetic_energy(self, orbitals: Array, weights: Floats) -> float:
        """`weights` are those of this rank's states."""

    def add_density(self, orbitals: Array, weights: Floats, partial: Array, *, keep: bool = False) -> None:
        """`keep` promises that H is next applied to these same orbitals, so that work on them can be reused."""

    def atom_functions(self, ions: Ions, select: Selection) -> AtomFunctions: ...

    def spread(self, orbitals: Array, count: int) -> Array:
        """Orbitals of one part as rows, real or complex, of which each rank has a share. May be a view."""

    def unspread(self, rows: Array, out: Array) -> None: ...

    def regrouped(self, operator: Operator) -> Operator:
        """An operator on orbitals, made to work on the rows of `spread`."""

    def overlaps(self, orbitals: Array, count: int) -> Array:
        """<i|j> on the host, summed over the ranks of the k-point."""

    def shard(self, orbitals: Array, count: int) -> Shard: ...


class Strained(Protocol):
    """What the orbitals, electrostatics, atom fields and atom functions of a basis with stress have as well."""

    def strain_derivative(self, *arguments: Array) -> Floats:
        """The derivative by strain of `kinetic_energy`, of the electrostatic energy, of the energy behind `forces`
        or of the sum behind `gradients`, with the same arguments. Coefficients are held fixed."""


class BerryPhases(Protocol):
    def __call__(self, orbitals: Sequence[Array], filled: Integers) -> Floats:
        """2 pi times the sum of the filled states' centres, in fractions of each periodic axis, modulo 2 pi.

        `orbitals` are one spin's, by k-point. King-Smith and Vanderbilt, Phys. Rev. B 47, 1651 (1993).
        """


@dataclass
class Basis:
    backend: Backend
    mesh: Mesh
    cell: Cell
    fields: FieldSpace
    spaces: Sequence[OrbitalSpace]
    atoms_near_edge: Callable[[Floats], Integers]
    berry_phases: BerryPhases | None
    strain: Callable[[Cell], None] | None = None  # takes a basis that has a stress to another cell
    whole_dimension: int | None = None  # of an orbital space so small that H is best diagonalised whole
    has_cheap_h: bool = False  # whether applying H costs little beside a product between all states
