"""The way to the nearest minimum: limited-memory BFGS, preconditioned by the spring model."""

import numpy as np
import scipy.linalg
from scipy.optimize import LbfgsInvHessProduct

from gpuaimd.arrays import Floats, Integers
from gpuaimd.compute.shard import Saved, State

_BENDING = 0.06  # Ha/bohr^2, in every direction: springs along bonds leave the others with no stiffness
_LONGEST_MOVE = 0.3  # bohr
_MEMORY = 50


class Relaxation:
    def __init__(self, free: Integers) -> None:
        self._free, self.steps = free.ravel(), 0
        self._visited = np.zeros((0, 2, int(free.sum())))  # positions and gradients

    def next_positions(self, positions: Floats, forces: Floats, hessian: Floats) -> Floats:
        free, self.steps = self._free, self.steps + 1
        gradient = -forces.ravel()[free]
        self._visited = np.concatenate([self._visited[-_MEMORY:], [[positions.ravel()[free], gradient]]])
        root = scipy.linalg.cholesky(hessian[np.ix_(free, free)] + _BENDING * np.eye(len(gradient)), lower=True)
        moves, changes = np.diff(self._visited, axis=0).swapaxes(0, 1)
        convex = (moves * changes).sum(axis=1) > 0
        inverse = LbfgsInvHessProduct(moves[convex] @ root, np.linalg.solve(root, changes[convex].T).T)
        move = np.zeros(positions.shape)
        move.flat[free] = -np.linalg.solve(root.T, inverse.matvec(np.linalg.solve(root, gradient)))
        return positions + move * min(1, _LONGEST_MOVE / np.linalg.norm(move, axis=1).max())

    def state(self) -> State:
        return {"steps": self.steps, "visited": self._visited}

    def restore(self, saved: Saved) -> None:
        self.steps, self._visited = int(saved.value("steps")), saved.value("visited")
