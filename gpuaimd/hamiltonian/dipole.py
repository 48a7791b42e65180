"""The dipole of ions and electrons: their first moment along open axes, a Berry phase along periodic ones."""

import numpy as np

from gpuaimd.arrays import Floats
from gpuaimd.basis.basis import in_real_space
from gpuaimd.hamiltonian.electrons import Electrons

# The middle of the first branch, in fractions of the reduced cell. Symmetry puts a crystal's dipole at a multiple
# of 1/4 or of 1/3, so the branch must end at none of those.
_FIRST_BRANCH = 0.24


def middle(positions: Floats) -> Floats:
    """Return the centre [axis] of the smallest box that holds these positions [atom, axis]."""
    return (positions.min(axis=0) + positions.max(axis=0)) / 2


def dipole(electrons: Electrons, charges: Floats, positions: Floats, last: Floats | None = None) -> Floats | None:
    """Return the dipole [axis] about the origin, in e bohr, of the electrons and of ions with these charges.

    In a periodic cell the dipole is fixed only up to lattice vectors, and the value nearest to `last` is taken.
    There it is None if some states are partly occupied.
    """
    cell = electrons.basis.cell
    moment = charges @ positions
    if cell.dimensions < 3:
        moment = moment - electrons.densities.moments(middle(positions))[1]
    if not cell.dimensions:
        return moment
    polarisation = _polarisation(electrons, cell.fractions(charges @ positions))
    if polarisation is None:
        return None
    found = np.where(cell.periodic, polarisation, cell.fractions(moment)) @ cell.vectors
    if last is not None:
        # Less a whole lattice vector, so that the digits do not depend on `last`, which a resume has one step later.
        jump = found - last
        return found - np.rint(cell.fractions(jump - cell.nearest(jump))) @ cell.vectors
    reduced = cell.reduced
    return found - np.rint(reduced.fractions(found) - _FIRST_BRANCH) * cell.periodic @ reduced.vectors


def _polarisation(electrons: Electrons, ionic: Floats) -> Floats | None:
    """Add the Berry phases to the ions' dipole, in fractions of the cell. Return None unless occupations are whole."""
    berry_phases = in_real_space(electrons.basis).berry_phases
    capacity = 2 / electrons.densities.spins
    total = ionic
    for spin in range(electrons.densities.spins):
        channels = [channel for channel in electrons.channels if channel.spin == spin]
        filled = channels[0].occupations > 0
        if any(np.any(channel.occupations != capacity * filled) for channel in channels):
            return None
        if filled.any():
            total -= capacity * berry_phases([channel.orbitals for channel in channels], filled) / (2 * np.pi)
    return total
