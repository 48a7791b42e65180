"""Fixed atoms as ASE's constraints."""

import numpy as np
from ase import Atoms
from ase.constraints import FixAtoms, FixCartesian

from gpuaimd.arrays import Integers


def hold(atoms: Atoms, held: Integers) -> None:
    """Constrain the atoms. `held` is [atom, axis], and true where the atom may not move."""
    constraints = []
    for mask in np.unique(held, axis=0):
        indices = np.flatnonzero((held == mask).all(axis=1))
        if mask.any():
            constraints.append(FixAtoms(indices) if mask.all() else FixCartesian(indices, mask))
    atoms.set_constraint(constraints)
