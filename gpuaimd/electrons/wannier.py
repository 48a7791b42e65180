"""Maximally localised Wannier functions at Gamma: Marzari and Vanderbilt, Phys. Rev. B 56, 12847 (1997).

The spread is least where some Hermitian matrices are most nearly diagonal together: those of r for a molecule, and
those of the longest waves for a cell (Silvestrelli, Phys. Rev. B 59, 9703, 1999).
"""

from dataclasses import dataclass, replace

import numpy as np

from gpuaimd.arrays import Array, Floats, Integers
from gpuaimd.basis.basis import in_real_space
from gpuaimd.basis.longest_waves import longest_waves
from gpuaimd.hamiltonian.electrons import Channel, Electrons

_MOST_SWEEPS = 500
_LEAST_GAIN = 1e-14  # square bohr, from a rotation
_POINTS = 1 << 14  # at a time


@dataclass(frozen=True)
class WannierFunctions:
    centres: Floats
    spreads: Floats
    charges: Floats


def wannier_functions(electrons: Electrons, centre: Floats) -> WannierFunctions:
    """Only orbitals of one spin and one occupation are mixed. In a cell, a centre is any one of its images."""
    cell, lattice = electrons.basis.cell, in_real_space(electrons.basis).fields.lattice(centre)
    if cell.dimensions:
        waves = longest_waves(replace(cell, periodic=np.ones(3, bool)))  # a slab's or a wire's box counts as a period
        angles = waves.vectors @ lattice.points()
        operators = np.vstack([np.cos(angles), np.sin(angles)])
        weights = np.tile(waves.weights, 2)
    else:
        r = lattice.displacements(centre)
        operators, weights = np.vstack([r, (r**2).sum(axis=0)]), np.array([1.0, 1.0, 1.0, 0.0])
    diagonals, charges = [], []
    for channel in electrons.mine:
        matrices = _matrices(electrons, channel, electrons.basis.backend.to_device(operators))
        for occupation in np.unique(channel.occupations[channel.occupations > 0]):
            own = np.flatnonzero(channel.occupations == occupation)
            diagonals.append(joint_diagonals(matrices[:, own[:, None], own], weights))
            charges += [occupation] * len(own)
    means = np.hstack(diagonals)
    if not cell.dimensions:
        return WannierFunctions(centre + means[:3].T, means[3] - (means[:3] ** 2).sum(axis=0), np.array(charges))
    cosines, sines = np.split(means, 2)
    centres = waves.position(np.arctan2(sines, cosines).T)
    return WannierFunctions(centres, weights @ (0.5 - means**2), np.array(charges))


def _matrices(electrons: Electrons, channel: Channel, operators: Array) -> Array:
    """[operator, i, j], on the host."""
    fields, count, xp = in_real_space(electrons.basis).fields, channel.count, electrons.basis.backend.xp
    rows = fields.spread(
        in_real_space(electrons.basis).spaces[channel.kpoint].on_points(channel.orbitals), count
    ).reshape(-1, fields.size)
    products = 0
    for points in (slice(first, first + _POINTS) for first in range(0, fields.size, _POINTS)):
        products = products + xp.stack([rows[:, points] * values[points] @ rows[:, points].T for values in operators])
    phases = [1.0] if len(rows) == count else [1, 1j]
    by_part = electrons.basis.mesh.world.total(products).reshape(-1, count, len(phases), count, len(phases))
    return fields.volume_element * np.einsum("a,oiajb,b->oij", np.conj(phases), by_part, phases)


def joint_diagonals(matrices: Array, weights: Floats) -> Floats:
    """The diagonals, once Jacobi rotations have made the weighted sum of their squares greatest.

    The best rotation of a pair is that of Cardoso and Souloumiac, SIAM J. Matrix Anal. Appl. 17, 161 (1996).
    """
    rounds = _disjoint_pairs(matrices.shape[1])
    for _ in range(_MOST_SWEEPS):
        if max((_rotate(matrices, weights, *pairs) for pairs in rounds), default=0.0) < _LEAST_GAIN:
            break
    return np.einsum("oii->oi", matrices).real


def _disjoint_pairs(count: int) -> list[Integers]:
    """All pairs, in rounds in which no state comes twice."""
    pairs = np.array(np.triu_indices(count, 1))
    return [own for n in range(count) if (own := pairs[:, pairs.sum(axis=0) % count == n]).size]


def _rotate(matrices: Array, weights: Floats, i: Integers, j: Integers) -> float:
    """In place. Returns the largest gain."""
    across = 2 * matrices[:, i, j]
    rows = [(matrices[:, i, i] - matrices[:, j, j]).real, across.real, across.imag][: 2 + np.iscomplexobj(across)]
    form = np.einsum("o,aop,bop->pab", weights, rows, rows)
    values, vectors = np.linalg.eigh(form)
    gains, best = (values[:, -1] - form[:, 0, 0]) / 2, vectors[:, :, -1] * np.copysign(1, vectors[:, :1, -1])
    best[gains < _LEAST_GAIN / 10] = np.eye(len(rows))[0]
    cosines = np.sqrt((1 + best[:, 0]) / 2)
    sines = best[:, 1:] @ np.array([1.0, 1j] if len(rows) == 3 else [1.0]) / (2 * cosines)
    for view, s in ((matrices.swapaxes(1, 2), sines), (matrices, sines.conj())):
        view[..., i], view[..., j] = (
            cosines * view[..., i] + s * view[..., j],
            cosines * view[..., j] - s.conj() * view[..., i],
        )
    return float(gains.max())
