"""Warnings about where the atoms are: at the edge of the grid, or inside each other's PAW spheres."""

import numpy as np

from gpuaimd.arrays import Floats, Integers
from gpuaimd.basis.cell import Cell
from gpuaimd.dynamics.monitoring.health import Cause


def at_edge(atoms: Integers) -> Cause | None:
    """Describe the first of these atoms, which are near the edge of the grid or box."""
    if not len(atoms):
        return None
    return Cause(
        f"atom {atoms[0] + 1} is near the edge of the grid or box, which disturbs its electrons",
        'Raise basis.radius, set basis.shape = "box", or give a larger cell',
    )


def inside_sphere(cell: Cell, radii: Floats, positions: Floats) -> Cause | None:
    """Describe a nucleus inside another atom's augmentation sphere. Lengths are in bohr.

    The spheres of bonded atoms overlap a little, and harmlessly, so that is not reported.
    """
    first, second, vectors = cell.bonds(positions, radii.max())
    inside = np.linalg.norm(vectors, axis=1) < radii[first]
    if not inside.any():
        return None
    return Cause(
        f"atom {second[inside][0] + 1} is inside the augmentation sphere of atom {first[inside][0] + 1}, where PAW is "
        "not accurate",
        "Shorten dynamics.timestep if the energy drifts, and consider a [pair_correction]",
    )
