"""The dipole of ions and electrons: their first moment along open axes, a Berry phase along periodic ones."""

import numpy as np

from gpuaimd.arrays import Floats
from gpuaimd.basis.basis import in_real_space
from gpuaimd.hamiltonian.electrons import Electrons

# The middle of the first branch, in fractions of the reduced cell. Symmetry puts a crystal's dipole at a multiple
# of 1/4 or of 1/3, so the branch must end at none of those.
_FIRST_BRANCH = 0.24


def middle(positions: Floats) -> Floats:
    return (positions.min(axis=0) + positions.max(axis=0)) / 2


def dipole(electrons: Electrons, charges: Floats, positions: Floats, last: Floats | None = None) -> Floats | None:
    """About the origin. In a periodic cell it is fixed only up to lattice vectors: the one nearest `last` is
    taken. It is None there if states are partly filled."""
    basis, cell = electrons.basis, electrons.basis.cell
    total = charges @ positions
    if cell.dimensions < 3:
        total = total - electrons.densities.moments(middle(positions))[1]
    if not cell.dimensions:
        return total
    berry_phases = in_real_space(basis).berry_phases
    turns, capacity = cell.fractions(charges @ positions), 2 / electrons.densities.spins
    for spin in range(electrons.densities.spins):
        own = [channel for channel in electrons.channels if channel.spin == spin]
        filled = own[0].occupations > 0
        if any(np.any(channel.occupations != capacity * filled) for channel in own):
            return None
        if filled.any():
            turns -= capacity * berry_phases([channel.orbitals for channel in own], filled) / (2 * np.pi)
    found = np.where(cell.periodic, turns, cell.fractions(total)) @ cell.vectors
    if last is not None:
        # Less a whole lattice vector, so that the digits do not depend on `last`, which a resume has one step later.
        jump = found - last
        return found - np.rint(cell.fractions(jump - cell.nearest(jump))) @ cell.vectors
    reduced = cell.reduced
    return found - np.rint(reduced.fractions(found) - _FIRST_BRANCH) * cell.periodic @ reduced.vectors
