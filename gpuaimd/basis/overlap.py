"""The overlap operator S of a basis. Orbitals are stored as S^(1/2) psi, so that their inner product is plain."""

from collections.abc import Iterator
from typing import NamedTuple

from gpuaimd.arrays import Array
from gpuaimd.basis.interface import Operator, OrbitalSpace


class SmoothOrbitals(NamedTuple):
    """Some of a rank's states as the smooth wave functions psi, on which the terms of the energy act."""

    states: slice
    values: Array  # [state, part, value]
    projections: Array | None = None  # [state, part, projector]: <p|psi>, if S has projectors


class Overlap:
    """The overlap S = 1 of norm-conserving pseudopotentials, and the interface of any other."""

    def smooth_batches(self, space: OrbitalSpace, orbitals: Array) -> Iterator[SmoothOrbitals]:
        """Yield S^(-1/2) times the orbitals, a batch at a time. A batch may be overwritten by the next."""
        yield SmoothOrbitals(slice(None), orbitals)

    def apply_root(self, space: OrbitalSpace, functions: Array) -> None:
        """Turn smooth wave functions into orbitals in place, by S^(1/2)."""

    def preconditioner(self, space: OrbitalSpace, energy: float) -> Operator:
        """Return a positive operator on orbitals that is about energy / H where the kinetic energy is above it."""
        return space.kinetic_preconditioner(energy)
