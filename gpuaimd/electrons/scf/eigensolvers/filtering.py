"""The lowest eigenstates by a Chebyshev filter: Zhou, Saad, Tiago and Chelikowsky, J. Comput. Phys. 219, 172 (2006).

It applies H many times to one state, which stays in the cache, and needs few products between states.
"""

from math import acosh, sqrt

from gpuaimd.arrays import Array, Floats
from gpuaimd.basis.densities import Potentials
from gpuaimd.compute.operations import as_reals, row_products
from gpuaimd.electrons.scf.eigensolvers.ritz import column_slices, rayleigh_ritz
from gpuaimd.hamiltonian.electrons import Channel
from gpuaimd.hamiltonian.hamiltonian import Hamiltonian

_STRENGTH = 5.0  # a state that lies x Ha below the damped range grows by cosh(_STRENGTH sqrt(x))
_MOST_GROWTH = 1e5  # of the deepest state, which would otherwise drown the others
_LEAST_GAP = 0.1  # Ha between the highest occupied state and the damped range


def _lowest_foot(channel: Channel, values: Floats) -> float:
    """Return the lowest energy in Ha at which the damped range may begin."""
    return float(values[channel.occupations > 0].max(initial=values[0])) + _LEAST_GAP


def can_part(channel: Channel, values: Floats) -> bool:
    """Return whether the spare states' Ritz `values` reach so far above the occupied ones that the filter is quick."""
    return not channel.count or bool(values[-1] >= _lowest_foot(channel, values))


def damp_high_states(
    hamiltonian: Hamiltonian, channel: Channel, potential: Potentials, values: Floats, top: float
) -> None:
    """Multiply the channel's orbitals by a polynomial in H that damps the high states.

    The polynomial is small from the last of the Ritz `values` to the `top` of the spectrum, both in Ha. H is left with
    this Hartree-XC potential.
    """
    foot = max(values[-1], _lowest_foot(channel, values))
    radius = float(top - foot) / 2
    backend = hamiltonian.basis.backend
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
    """Diagonalise H among the channel's orbitals. Return the Ritz values, and the residuals' squared norms [state]."""
    space = channel.space
    team = hamiltonian.basis.mesh.team
    backend = hamiltonian.basis.backend
    images = backend.scratch("actions", channel.orbitals.shape)
    hamiltonian.apply_to_all(channel, channel.orbitals, images)
    rows = space.spread(channel.orbitals, channel.count)
    actions = space.spread(images, channel.count)
    values, coefficients = rayleigh_ritz(team, rows, actions, channel.count)
    with backend.profile.phase("rotate", 32 * rows.size, 4 * len(rows) * rows.size):
        for part in column_slices(backend, rows):
            turned = coefficients @ rows[:, part]
            rows[:, part] = turned
            turned *= -values[:, None]
            backend.xp.add(coefficients @ actions[:, part], turned, out=actions[:, part])
    space.unspread(rows, channel.orbitals)
    return backend.to_host(values), team.allreduce_to_host(row_products(backend, as_reals(actions), as_reals(actions)))
