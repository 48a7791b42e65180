"""What the Hamiltonian and the methods know of a basis.

A *field* (a density or a potential) is an array [..., point], spread over all ranks. *Orbitals* are
an array [state, part, coefficient] of this rank's states on its domain, with one part if they are
real and two if complex. Coefficients are scaled so that the inner product is the plain dot product.
Whatever is returned on the host has been summed over the ranks.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

from gpuaimd.arrays import Array, Floats, Integers
from gpuaimd.compute.backend import Backend
from gpuaimd.compute.mesh import Mesh
from gpuaimd.compute.shard import Shard
from gpuaimd.species.ions import Ions
from gpuaimd.species.pseudopotential import Pseudopotential, Radial

Selection = Callable[[Pseudopotential], Sequence[Radial]]


class AtomFunctions(Protocol):
    """Radial functions times spherical harmonics on every atom, each with its radial's weight."""

    count: int

    def move(self, positions: Floats) -> None: ...

    def project(self, source: Array) -> Array:
        """overlaps[..., i] = <function i|source[...]>."""

    def add(self, coefficients: Array, out: Array, scale: complex = 1.0) -> None:
        """out[...] += scale sum_i weight_i coefficients[..., i] |function i>."""

    def weighted(self, coefficients: Array) -> Array:
        """weight_i coefficients[..., i]."""

    def gradients(self, coefficients: Array, source: Array) -> Floats:
        """For each atom, the sum of weight_i coefficients[..., i] <grad function i|source[...]>."""


class IonicPotential(Protocol):
    """The local part of the pseudopotentials."""

    field: Array

    def move(self, positions: Floats) -> None: ...

    def forces(self, density: Array) -> Floats: ...


class FieldSpace(Protocol):
    size: int
    volume_element: float

    def integrate(self, left: Array, right: Array) -> Floats:
        """The integral of left * right, row by row. `left` may be a single field."""

    def moments(self, density: Array) -> tuple[float, Floats]:
        """The integrals of n and of n r."""

    def coulomb_potential(self, density: Array, out: Array) -> None: ...

    def gradient(self, fields: Array) -> Array:
        """[field, axis, point]. The next call may reuse the array."""

    def divergence(self, vectors: Array) -> Array:
        """Minus the transpose of `gradient`."""

    def atom_functions(self, ions: Ions, select: Selection) -> AtomFunctions: ...

    def ionic_potential(self, ions: Ions) -> IonicPotential: ...

    def shard(self, fields: Array) -> Shard: ...


class OrbitalSpace(Protocol):
    size: int
    spread_size: int
    dimension: int

    def zeros(self, count: int, parts: int = 1) -> Array:
        """This rank's part of `count` orbitals."""

    def batches(self, orbitals: Array) -> list[slice]: ...

    def smooth_noise(self, count: int) -> Array:
        """Real orbitals of norm near one, independent of each other and of the layout."""

    def localise(self, potentials: Array, out: Array | None) -> Array:
        """Potentials[spin] in the form that `apply_local` takes, in `out` if it is an earlier result."""

    def apply_local(self, potential: Array, source: Array, out: Array, scale: complex, base: Array | None) -> None:
        """out = base + scale (T + potential) source. `scale` is real or imaginary; `out` may be `base`."""

    def precondition(self, source: Array, out: Array) -> None:
        """out is roughly a multiple of the inverse of T + 1 Ha on source."""

    def kinetic_energy(self, orbitals: Array, occupations: Floats) -> float: ...

    def density(self, orbitals: Array, occupations: Floats, out: Array) -> None: ...

    def atom_functions(self, ions: Ions, select: Selection) -> AtomFunctions: ...

    def to_spread(self, orbitals: Array, out: Array) -> None:
        """To the layout [state, part, spread_size], where a rank has a share of every state."""

    def from_spread(self, spread: Array, out: Array) -> None: ...

    def overlaps(self, orbitals: Array, count: int) -> Floats:
        """The products of all parts of all states: [state, part, state, part]."""

    def shard(self, orbitals: Array, count: int) -> Shard: ...


@dataclass(frozen=True)
class Basis:
    backend: Backend
    mesh: Mesh
    fields: FieldSpace
    orbitals: OrbitalSpace
    atoms_near_edge: Callable[[Floats], Integers]
