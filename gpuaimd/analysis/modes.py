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


def body_frame(motion: Motion, is_periodic: bool, reference: Floats | None = None) -> tuple[Motion, Floats]:
    """Without the translation and rotation of the whole, if it is free. Also returns each frame's rotation."""
    turns, masses = np.tile(np.eye(3), (len(motion.steps), 1, 1)), motion.masses
    if not np.ptp(motion.positions, axis=0).any(axis=1).all() or len(masses) == 1:
        return motion, turns
    positions = motion.positions - (masses @ motion.positions)[:, None] / masses.sum()
    if not is_periodic:  # Kabsch's rotation; the small term settles a linear molecule's turn about its axis
        moments = np.einsum("i,tia,ib->tab", masses, positions, positions[0] if reference is None else reference)
        left, _, right = np.linalg.svd(moments + 1e-6 * np.abs(moments).max() * np.eye(3))
        left[:, :, 2] *= np.linalg.det(left @ right)[:, None]
        turns = left @ right
    positions, velocities = positions @ turns, motion.velocities @ turns
    rigid = Nuclei(masses, positions.mean(axis=0), velocities[0], np.ones((len(masses), 3), bool), not is_periodic)
    weighted, directions = mass_weighted(velocities, masses), rigid.rigid_motions()
    velocities = (weighted - weighted @ directions.T @ directions).reshape(velocities.shape) / np.sqrt(masses)[:, None]
    return replace(motion, positions=positions, velocities=velocities, forces=motion.forces @ turns), turns


def mass_weighted(vectors: Floats, masses: Floats) -> Floats:
    return (np.sqrt(masses)[:, None] * vectors).reshape(len(vectors), -1)


def hooke_fit(motion: Motion) -> Floats:
    """[mode, atom and axis]: orthonormal and mass-weighted.

    Only of the directions in which the run moved: it knows nothing of the others.
    """
    _, speeds, directions = np.linalg.svd(mass_weighted(motion.velocities, motion.masses), full_matrices=False)
    directions = directions[speeds**2 > _UNEXCITED * (speeds**2).mean()]
    moves = mass_weighted(motion.positions - motion.positions.mean(axis=0), motion.masses) @ directions.T
    pulls = moves.T @ mass_weighted(motion.forces, 1 / motion.masses) @ directions.T
    return np.linalg.eigh(Lyapunov(moves.T @ moves).solve(-pulls - pulls.T))[1].T @ directions


def frequencies_along(motion: Motion, modes: Floats) -> Floats:
    """Angular, and negative for an unstable mode. For the modes of `hooke_fit` they are its matrix's."""
    moves = mass_weighted(motion.positions - motion.positions.mean(axis=0), motion.masses) @ modes.T
    squares = -(moves * (mass_weighted(motion.forces, 1 / motion.masses) @ modes.T)).sum(axis=0) / (moves**2).sum(
        axis=0
    )
    return np.sign(squares) * np.sqrt(np.abs(squares))
