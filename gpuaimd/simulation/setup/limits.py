"""The limits of a job's size, checked by arithmetic before anything large is built."""

from math import prod

from gpuaimd.arrays import Floats
from gpuaimd.compute.machine import describe_bytes, free_host_memory
from gpuaimd.errors import InputError
from gpuaimd.settings.schema import Settings
from gpuaimd.settings.structures.structure import Structure
from gpuaimd.simulation.setup.size_causes import count_kpoints, main_cause_of_box

MOST_POINTS = 1e9
MOST_KPOINTS = 100_000
MOST_STATES = 100_000

_BOX_ARRAYS = 5
_BYTES_PER_NUMBER = 8


def check_counts(settings: Settings) -> None:
    """Refuse more states, electrons or k-points than any job can have."""
    system = settings.system
    if (system.states or 0) > MOST_STATES:
        raise InputError(f"system.states = {system.states} is over the limit of {MOST_STATES:,}. Ask for fewer.")
    if -system.charge > 2 * MOST_STATES:
        raise InputError(
            f"system.charge = {system.charge} adds electrons for more than the limit of {MOST_STATES:,} states. Give "
            "the total charge, in units of the proton's."
        )
    if count_kpoints(settings) > MOST_KPOINTS:
        raise InputError(
            f"basis.kpoints = {settings.basis.kpoints} is over the limit of {MOST_KPOINTS:,} k-points. Use a coarser "
            "mesh."
        )


def box_memory(shape: Floats) -> float:
    """Return the bytes of the few arrays of the box's size with which each rank sets up its basis, on the host.

    `shape` [axis] has the number of points along each axis.
    """
    return _BOX_ARRAYS * _BYTES_PER_NUMBER * prod(map(float, shape))


def check_box(settings: Settings, structure: Structure, shape: Floats, spacing: float) -> None:
    """Refuse a grid or an FFT grid that is too large for any number of MPI ranks.

    `shape` [axis] has the number of points along each axis, and `spacing` is their distance in bohr.
    """
    points = prod(map(float, shape))
    cause = main_cause_of_box(settings, structure, points, spacing)
    if points > MOST_POINTS:
        raise InputError(
            f"The basis has {points:.2g} points or more, for {describe_bytes(box_memory(shape))} of memory on each "
            f"rank. The limit is {MOST_POINTS:.0e} points. {cause}"
        )
    check_host(f"{points:.2g} points or more", box_memory(shape), cause)


def check_host(size: str, needed: float, cause: str) -> None:
    """Refuse a basis if the host has fewer free bytes than are `needed` to set it up.

    For the message, `size` says in words how large the basis is, and `cause` why.
    """
    free = free_host_memory()
    if needed > free:
        raise InputError(
            f"The basis has {size}. Each rank needs at least {describe_bytes(needed)} of memory for it, where "
            f"{describe_bytes(free)} is free. {cause}"
        )
