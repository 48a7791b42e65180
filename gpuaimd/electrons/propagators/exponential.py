"""The exponential of an operator on the orbitals, by its Taylor series."""

from collections.abc import Callable
from functools import partial
from math import ceil

from gpuaimd.arrays import Array, Floats
from gpuaimd.compute.operations import horner
from gpuaimd.hamiltonian.electrons import Channel, Electrons

Action = Callable[[Channel, Array, Array, complex, Array], None]  # as `Hamiltonian.apply`

TAYLOR_ORDER = 4
_PHASE_ORDER = 14  # of the series for a phase of one radian


def times_field(field: Array) -> Action:
    """Return the action that multiplies orbitals by a field on this rank's domain."""
    return lambda channel, *arguments: channel.space.multiply(field, *arguments)


def exponentiate(
    electrons: Electrons, apply: Action, factor: complex, orders: int = TAYLOR_ORDER, *, is_replayable: bool = False
) -> None:
    """Replace each orbital psi by exp(factor A) psi, where `apply` applies A, with a Taylor series of this order.

    The series is summed by Horner's rule. A batch takes all orders while it is in the cache.
    """
    basis = electrons.basis
    factors = [factor / order for order in range(1, orders + 1)]
    with basis.backend.profile.phase("exponential"):
        for channel in electrons.mine:
            series = partial(horner, basis.backend, partial(apply, channel), factors=factors)
            channel.space.each_batch(series, channel.orbitals, is_replayable=is_replayable)


def give_momentum(electrons: Electrons, momentum: Floats, centre: Floats) -> None:
    """Multiply the orbitals by exp(i momentum . (r - centre)), as a series, so that it is unitary in any basis."""
    fields = electrons.basis.fields
    angles = electrons.basis.backend.zeros((fields.domain_size,))
    ramp, largest = fields.ramp(momentum, centre)
    pieces = ceil(largest)
    fields.localise(ramp / max(pieces, 1), angles)
    for _ in range(pieces):  # each turns a phase by 1 at most
        exponentiate(electrons, times_field(angles), 1j, _PHASE_ORDER)
