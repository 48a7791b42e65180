"""Normal modes from a trajectory, by the least-squares fit of Hooke's law.

Equations (61) to (64) of Lin, Lu and Shao, Entropy 16, 110 (2014), with the matrix held symmetric.
"""

from dataclasses import replace

import numpy as np

from gpuaimd.analysis.recording import Motion
from gpuaimd.arrays import Floats
from gpuaimd.dynamics.methods.orthonormality import Lyapunov
from gpuaimd.dynamics.nuclei import Nuclei

_UNEXCITED = 2e-3  # of the mean kinetic energy of a direction
_TIE_BREAK = 1e-6  # of the largest moment; it settles a linear molecule's rotation about its axis


def body_frame(motion: Motion, is_periodic: bool, reference: Floats | None = None) -> tuple[Motion, Floats]:
    """Remove the translation of the whole system from a motion, and its rotation unless it is periodic.

    Each frame is rotated onto `reference` [atom, axis], by default the first frame. A single atom, and a system with a
    fixed atom, are left as they are. Return the new motion and the rotations [frame, 3, 3], which act from the right.
    """
    masses = motion.masses
    rotations = np.tile(np.eye(3), (len(motion.steps), 1, 1))
    every_atom_moves = np.ptp(motion.positions, axis=0).any(axis=1).all()
    if not every_atom_moves or len(masses) == 1:
        return motion, rotations
    positions = motion.positions - (masses @ motion.positions)[:, None] / masses.sum()
    if not is_periodic:
        rotations = _kabsch_rotations(positions, positions[0] if reference is None else reference, masses)
    positions = positions @ rotations
    velocities = motion.velocities @ rotations
    nuclei = Nuclei(masses, positions.mean(axis=0), velocities[0], np.ones((len(masses), 3), bool), not is_periodic)
    rigid = nuclei.rigid_motions()
    weighted = mass_weighted(velocities, masses)
    internal = weighted - weighted @ rigid.T @ rigid
    velocities = internal.reshape(velocities.shape) / np.sqrt(masses)[:, None]
    return replace(motion, positions=positions, velocities=velocities, forces=motion.forces @ rotations), rotations


def _kabsch_rotations(positions: Floats, reference: Floats, masses: Floats) -> Floats:
    """Return the proper rotation that brings each centred frame closest to `reference`, by Kabsch's method."""
    moments = np.einsum("i,tia,ib->tab", masses, positions, reference)
    left, _, right = np.linalg.svd(moments + _TIE_BREAK * np.abs(moments).max() * np.eye(3))
    left[:, :, 2] *= np.linalg.det(left @ right)[:, None]  # so that no frame is mirrored
    return left @ right


def mass_weighted(vectors: Floats, masses: Floats) -> Floats:
    """Multiply `vectors` [frame, atom, axis] by the square roots of the masses, and return [frame, 3 atoms]."""
    return (np.sqrt(masses)[:, None] * vectors).reshape(len(vectors), -1)


def _weighted_displacements(motion: Motion) -> Floats:
    """Return the mass-weighted displacements from the mean positions, [frame, 3 atoms]."""
    return mass_weighted(motion.positions - motion.positions.mean(axis=0), motion.masses)


def hooke_fit(motion: Motion) -> Floats:
    """Return the normal modes [mode, 3 atoms], orthonormal and mass-weighted, by ascending frequency.

    The symmetric dynamical matrix D that best fits f = -D u solves D <u u^T> + <u u^T> D = -<u f^T> - <f u^T>, for the
    mass-weighted displacements u and forces f. The modes span only the directions in which the run moved, since it
    says nothing of the others.
    """
    _, speeds, directions = np.linalg.svd(mass_weighted(motion.velocities, motion.masses), full_matrices=False)
    directions = directions[speeds**2 > _UNEXCITED * (speeds**2).mean()]
    displacements = _weighted_displacements(motion) @ directions.T
    correlation = displacements.T @ mass_weighted(motion.forces, 1 / motion.masses) @ directions.T
    dynamical_matrix = Lyapunov(displacements.T @ displacements).solve(-correlation - correlation.T)
    _, vectors = np.linalg.eigh(np.asarray(dynamical_matrix))
    return vectors.T @ directions


def frequencies_along(motion: Motion, modes: Floats) -> Floats:
    """Return the angular frequency of each of `modes` [mode, 3 atoms] in atomic units, negative if it is unstable.

    w^2 = -<u f> / <u^2>, for the mass-weighted displacement u and force f along the mode. For the modes of `hooke_fit`,
    these are the eigenvalues of its dynamical matrix.
    """
    displacements = _weighted_displacements(motion) @ modes.T
    forces = mass_weighted(motion.forces, 1 / motion.masses) @ modes.T
    squares = -(displacements * forces).sum(axis=0) / (displacements**2).sum(axis=0)
    return np.sign(squares) * np.sqrt(np.abs(squares))
