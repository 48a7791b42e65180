"""The lowest eigenstates by a Chebyshev filter: Zhou, Saad, Tiago and Chelikowsky, J. Comput. Phys. 219, 172 (2006).

It applies H many times to one state, which stays in the cache, and needs few products between states.
"""

from math import acosh, sqrt

from gpuaimd.arrays import Array, Floats
from gpuaimd.basis.densities import Potentials
from gpuaimd.compute.operations import as_reals, row_products
from gpuaimd.electrons.scf.eigensolver import column_slices, rayleigh_ritz
from gpuaimd.hamiltonian.electrons import Channel
from gpuaimd.hamiltonian.hamiltonian import Hamiltonian

_STRENGTH = 5.0  # a state that lies x Ha below the damped range grows by cosh(_STRENGTH sqrt(x))
_MOST_GROWTH = 1e5  # of the deepest state, which would otherwise drown the others
_LEAST_GAP = 0.1  # Ha between the highest occupied state and the damped range


def _lowest_foot(channel: Channel, values: Floats) -> float:
    return float(values[channel.occupations > 0].max(initial=values[0])) + _LEAST_GAP


def can_part(channel: Channel, values: Floats) -> bool:
    """Whether the spare states reach so far above the occupied ones that the filter is quick."""
    return not channel.count or bool(values[-1] >= _lowest_foot(channel, values))


def damp_high_states(
    hamiltonian: Hamiltonian, channel: Channel, potential: Potentials, values: Floats, top: float
) -> None:
    """Multiply by a polynomial that is small from the last of the Ritz `values` to the `top` of the spectrum."""
    foot = max(values[-1], _lowest_foot(channel, values))
    radius, backend = float(top - foot) / 2, hamiltonian.basis.backend
    degree = min(_STRENGTH * sqrt(radius / 2), acosh(_MOST_GROWTH) / acosh(1 + (foot - values[0]) / radius))

    def polynomial(channel: Channel, psi: Array) -> None:
        """With the signs +, +, -, - on Chebyshev's polynomials, each is added in place to the last but one."""
        odd = backend.scratch("orbital work", psi.shape)
        for turn in range(max(1, round(degree / 2))):
            hamiltonian.apply(channel, psi, odd, (2 if turn else 1) / radius, odd if turn else None)
            hamiltonian.apply(channel, odd, psi, -2 / radius, psi)

    hamiltonian.set_potential(potential, shift=-float(foot) - radius)
    with backend.profile.phase("filter"):
        hamiltonian.each_batch(channel, polynomial, channel.orbitals)
    hamiltonian.set_potential(potential)


def turn_to_ritz_vectors(hamiltonian: Hamiltonian, channel: Channel) -> tuple[Floats, Floats]:
    """Returns the Ritz values, and the squared norms of the residuals."""
    space, team, backend = channel.space, hamiltonian.basis.mesh.team, hamiltonian.basis.backend
    hamiltonian.apply_to_all(channel, channel.orbitals, images := backend.scratch("actions", channel.orbitals.shape))
    rows, actions = (space.spread(array, channel.count) for array in (channel.orbitals, images))
    values, coefficients = rayleigh_ritz(team, rows, actions, channel.count)
    with backend.profile.phase("rotate", 32 * rows.size, 4 * len(rows) * rows.size):
        for part in column_slices(backend, rows):
            rows[:, part] = turned = coefficients @ rows[:, part]
            turned *= -values[:, None]
            backend.xp.add(coefficients @ actions[:, part], turned, out=actions[:, part])
    space.unspread(rows, channel.orbitals)
    return backend.to_host(values), team.total(row_products(backend, as_reals(actions), as_reals(actions)))
