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


def inverse_form(apply: Map, precondition: Map, dot: Callable[[Rows, Rows], float], vector: Rows, most: int) -> float:
    """<vector|A^-1|vector> for a positive A, to about 1%. Conjugate gradients approach it from below."""
    total, residual, direction, last = 0.0, vector, list[Array](), 0.0
    for _ in range(most):
        step = precondition(residual)
        size = dot(residual, step)
        direction = [new + size / last * old for new, old in zip(step, direction, strict=True)] if last else step
        action = apply(direction)
        if (curvature := dot(direction, action)) <= 0:
            break
        total, last = total + size**2 / curvature, size
        if size**2 / curvature < 1e-3 * total:
            break
        residual = [old - size / curvature * change for old, change in zip(residual, action, strict=True)]
    return total


def drag(hamiltonian: Hamiltonian, spaces: Subspaces, change: Rows) -> float:
    """The mass that electrons add to a coordinate along which the filled orbitals change at this rate.

    It is 2 f <change|(H - e)^-1|change>, with no Hartree or exchange term, since a current costs no density.
    A rigid translation gives the number of electrons.
    """
    rows, operators, softeners = (
        spaces.read(),
        spaces.operators(hamiltonian),
        spaces.preconditioners(PRECONDITIONER_ENERGY),
    )
    levels = list(map(spaces.gram, spaces.actions(hamiltonian), rows))

    def apply(vector: Rows) -> Rows:
        return [h(x) - spaces.combine(level, x) for h, level, x in zip(operators, levels, vector, strict=True)]

    def precondition(vector: Rows) -> Rows:
        return [spaces.without(f(spaces.without(x, r)), r) for f, r, x in zip(softeners, rows, vector, strict=True)]

    return 2 * inverse_form(apply, precondition, spaces.dot, change, 40)


def excitation_energy(hamiltonian: Hamiltonian, electrons: Electrons) -> float:
    """Roughly, how far complex orbitals are above the ground state of the present H.

    One mixture of the orbitals with random phases stands for them all, so that the cost is that of a step.
    """
    mine = sum(channel.space.weight * _Mixture(hamiltonian, channel).energy() for channel in electrons.mine)
    mesh = electrons.basis.mesh
    return float(mesh.world.host_total(mine)) / mesh.team.size


class _Mixture:
    """Works on single complex orbitals, of which each state group has a copy."""

    def __init__(self, hamiltonian: Hamiltonian, channel: Channel) -> None:
        self._hamiltonian, self._channel, self._mesh = hamiltonian, channel, hamiltonian.basis.mesh
        self._backend, self._shape = hamiltonian.basis.backend, (1, *channel.orbitals.shape[1:])
        self._rows = channel.orbitals.reshape(len(channel.orbitals), self._shape[1] * self._shape[2])
        self._soften = hamiltonian.basis.overlap.preconditioner(channel.space, PRECONDITIONER_ENERGY)

    def energy(self) -> float:
        channel = self._channel
        angles = 2 * np.pi * np.random.default_rng(0).random(channel.count)
        amounts = np.sqrt(channel.occupations) * [np.cos(angles), np.sin(angles)]
        mixture = self._combine(self._backend.to_device(amounts[:, channel.space.my_states(channel.count)]))
        action = self._applied(mixture)
        level = self._dot([mixture], [action]) / channel.occupations.sum()
        return inverse_form(lambda x: [self._applied(x[0]) - level * x[0]], self._precondition, self._dot, [action], 8)

    def _applied(self, vector: Array) -> Array:
        out = self._backend.xp.empty(self._shape)
        self._hamiltonian.apply(self._channel, vector, out)
        return out

    def _precondition(self, vector: Rows) -> Rows:
        out = self._backend.xp.empty(self._shape)
        self._soften(self._outside(vector[0]), out)
        return [self._outside(out)]

    def _dot(self, left: Rows, right: Rows) -> float:
        return float(self._mesh.domains.total(row_products(self._backend, left[0].reshape(-1), right[0].reshape(-1))))

    def _combine(self, amounts: Array) -> Array:
        """`amounts` is [real or imaginary part, state]."""
        real, imaginary = self._mesh.states.allreduce(amounts @ self._rows).reshape(2, *self._shape)
        return real + times_i(self._backend, imaginary)

    def _outside(self, vector: Array) -> Array:
        both = self._backend.xp.stack([vector, -times_i(self._backend, vector)]).reshape(2, -1)
        return vector - self._combine(self._mesh.domains.allreduce(both @ self._rows.T))
