"""How much it costs the electrons to follow a motion, or to be where they are: quadratic forms of 1 / (H - e)."""

from collections.abc import Callable

import numpy as np

from gpuaimd.arrays import Array
from gpuaimd.compute.operations import row_products, times_i
from gpuaimd.electrons.scf.ground_state import PRECONDITIONER_ENERGY
from gpuaimd.electrons.subspace import Rows, Subspaces
from gpuaimd.hamiltonian.electrons import Channel, Electrons
from gpuaimd.hamiltonian.hamiltonian import Hamiltonian

Map = Callable[[Rows], Rows]

_LEAST_GAIN = 1e-3  # of the total, below which an iteration is the last
_DRAG_ITERATIONS = 40
_EXCITATION_ITERATIONS = 8


def inverse_form(apply: Map, precondition: Map, dot: Callable[[Rows, Rows], float], vector: Rows, most: int) -> float:
    """Return <vector|A^-1|vector> to about 1%, for the positive operator A that `apply` applies.

    Conjugate gradients approach the value from below, in at most `most` iterations.
    """
    total = 0.0
    residual = vector
    direction: Rows = []
    last_size = 0.0
    for _ in range(most):
        step = precondition(residual)
        size = dot(residual, step)
        if last_size:
            direction = [new + size / last_size * old for new, old in zip(step, direction, strict=True)]
        else:
            direction = step
        action = apply(direction)
        curvature = dot(direction, action)
        if curvature <= 0:
            break
        gain = size**2 / curvature
        total += gain
        last_size = size
        if gain < _LEAST_GAIN * total:
            break
        residual = [old - size / curvature * change for old, change in zip(residual, action, strict=True)]
    return total


def drag(hamiltonian: Hamiltonian, spaces: Subspaces, change: Rows) -> float:
    """Return the mass that electrons add to a coordinate along which the occupied orbitals change at this rate.

    It is 2 f <change|(H - e)^-1|change>, with no Hartree or exchange term, since a current costs no density.
    A rigid translation gives the number of electrons.
    """
    orbitals = spaces.read()
    operators = spaces.operators(hamiltonian)
    preconditioners = spaces.preconditioners(PRECONDITIONER_ENERGY)
    levels = list(map(spaces.gram, spaces.actions(hamiltonian), orbitals))

    def apply(vector: Rows) -> Rows:
        return [h(x) - spaces.combine(level, x) for h, level, x in zip(operators, levels, vector, strict=True)]

    def precondition(vector: Rows) -> Rows:
        return [
            spaces.without(preconditioner(spaces.without(x, occupied)), occupied)
            for preconditioner, occupied, x in zip(preconditioners, orbitals, vector, strict=True)
        ]

    return 2 * inverse_form(apply, precondition, spaces.dot, change, _DRAG_ITERATIONS)


def excitation_energy(hamiltonian: Hamiltonian, electrons: Electrons) -> float:
    """Estimate how far complex orbitals are above the ground state of the present H, in Ha.

    One mixture of the orbitals with random phases stands for them all, so that the cost is that of a step.
    """
    mine = sum(channel.space.weight * _Mixture(hamiltonian, channel).energy() for channel in electrons.mine)
    mesh = electrons.basis.mesh
    return float(mesh.world.allreduce_host(mine)) / mesh.team.size


class _Mixture:
    """One sum of a channel's orbitals with random phases. Each state group has a copy of it."""

    def __init__(self, hamiltonian: Hamiltonian, channel: Channel) -> None:
        self._hamiltonian = hamiltonian
        self._channel = channel
        self._mesh = hamiltonian.basis.mesh
        self._backend = hamiltonian.basis.backend
        self._shape = (1, *channel.orbitals.shape[1:])
        self._rows = channel.orbitals.reshape(len(channel.orbitals), self._shape[1] * self._shape[2])
        self._preconditioner = hamiltonian.basis.overlap.preconditioner(channel.space, PRECONDITIONER_ENERGY)

    def energy(self) -> float:
        """Return <r|(H - e)^-1|r>, where r is the part of H times the mixture that lies outside the orbitals."""
        channel = self._channel
        angles = 2 * np.pi * np.random.default_rng(0).random(channel.count)
        amounts = np.sqrt(channel.occupations) * [np.cos(angles), np.sin(angles)]
        mixture = self._combine(self._backend.to_device(amounts[:, channel.space.my_states(channel.count)]))
        action = self._applied(mixture)
        level = self._dot([mixture], [action]) / channel.occupations.sum()

        def shifted(vector: Rows) -> Rows:
            return [self._applied(vector[0]) - level * vector[0]]

        return inverse_form(shifted, self._precondition, self._dot, [action], _EXCITATION_ITERATIONS)

    def _applied(self, vector: Array) -> Array:
        out = self._backend.xp.empty(self._shape)
        self._hamiltonian.apply(self._channel, vector, out)
        return out

    def _precondition(self, vector: Rows) -> Rows:
        out = self._backend.xp.empty(self._shape)
        self._preconditioner(self._outside(vector[0]), out)
        return [self._outside(out)]

    def _dot(self, left: Rows, right: Rows) -> float:
        return float(
            self._mesh.domains.allreduce_to_host(row_products(self._backend, left[0].reshape(-1), right[0].reshape(-1)))
        )

    def _combine(self, amounts: Array) -> Array:
        """Return the sum of the orbitals with these complex amounts [real or imaginary part, state]."""
        real, imaginary = self._mesh.states.allreduce(amounts @ self._rows).reshape(2, *self._shape)
        return real + times_i(self._backend, imaginary)

    def _outside(self, vector: Array) -> Array:
        """Return the part of a vector that is orthogonal to the orbitals."""
        both = self._backend.xp.stack([vector, -times_i(self._backend, vector)]).reshape(2, -1)
        return vector - self._combine(self._mesh.domains.allreduce(both @ self._rows.T))
