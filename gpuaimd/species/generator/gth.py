"""Analytic pseudopotentials from PySCF's tables.

Goedecker, Teter and Hutter, Phys. Rev. B 54, 1703 (1996); Hartwigsen, Goedecker and Hutter,
Phys. Rev. B 58, 3641 (1998).
"""

from math import gamma

import numpy as np
from ase.data import atomic_numbers
from scipy.linalg import block_diag
from scipy.special import erf

from gpuaimd.errors import InputError
from gpuaimd.functionals.functional import Functional
from gpuaimd.species.generator.atom import LogMesh
from gpuaimd.species.pseudopotential import Pseudopotential, diagonal_projectors


def tabulate(element: str, functional: Functional) -> Pseudopotential:
    """Put an element's GTH pseudopotential on a radial mesh. The result has no orbitals.

    With x = r / r_loc, the local potential is -Z erf(x / sqrt(2)) / r + exp(-x^2 / 2) sum_i C_i x^(2 i).
    Each projector is a normalised power of r times a Gaussian. A GGA without a table of its own takes that of PBE.
    """
    from pyscf.gto.basis import load_pseudo
    from pyscf.lib.exceptions import BasisNotFoundError

    made_with = functional.name if functional.name == "BLYP" or not functional.uses_gradient else "PBE"
    table = f"gth-{made_with.lower()}" if functional.uses_gradient else "gth-pade"
    try:
        electrons, width, _, coefficients, _, *channels = load_pseudo(table, element)
    except (BasisNotFoundError, RuntimeError):
        raise InputError(
            f"The {table} table has no {element}. Give system.pseudopotentials a UPF file for it."
        ) from None
    mesh = LogMesh(atomic_numbers[element])
    valence = float(sum(electrons))
    r = mesh.r
    x_squared = (r / width) ** 2
    local = -valence * erf(np.sqrt(x_squared / 2)) / r
    local += np.exp(-x_squared / 2) * sum(c * x_squared**power for power, c in enumerate(coefficients))
    ls = []
    functions = []
    for l, (radius, count, _) in enumerate(channels):
        for power in range(l + 1, l + 1 + 2 * count, 2):
            ls.append(l)
            norm = np.sqrt(2 / (radius * gamma(power + 0.5)))
            functions.append(norm * (r / radius) ** power * np.exp(-((r / radius) ** 2) / 2))
    coupling = block_diag(*(np.array(h) for _, count, h in channels if count))
    projectors = diagonal_projectors(ls, functions, coupling)
    return Pseudopotential(element, valence, made_with, r, mesh.dr, local, projectors, orbitals=(), core_density=None)
