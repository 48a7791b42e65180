"""The limits of a job's size, checked by arithmetic before anything large is built, and what makes a job large."""

from collections import Counter
from math import prod, sqrt

import numpy as np
from ase.data import atomic_numbers
from scipy.linalg import null_space

from gpuaimd.arrays import Floats
from gpuaimd.compute.machine import describe_bytes, free_host_memory
from gpuaimd.errors import InputError
from gpuaimd.settings.schema import Settings
from gpuaimd.settings.structures.structure import Structure
from gpuaimd.settings.units import ANGSTROM

MOST_POINTS = 1e9
MOST_KPOINTS = 100_000
MOST_STATES = 100_000

# An ordinary job, against which the cause of a large one is judged. Lengths are in bohr.
_USUAL_ATOMS = 30
_USUAL_SPACING = 0.25  # of the grid, or of the FFT grid at 40 Ry
_USUAL_VOLUME = 30.0**3  # of a small molecule's box
_USUAL_ATOM_VOLUME = 400.0
_UNUSUAL = 3.0  # no key is blamed for a smaller factor
_LEAST_MARGIN = 4.0  # around the atoms, along an open axis

Cause = tuple[float, str]  # the factor by which it multiplies an ordinary job's memory, and its sentences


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
    if _mesh_points(settings) > MOST_KPOINTS:
        raise InputError(
            f"basis.kpoints = {settings.basis.kpoints} is over the limit of {MOST_KPOINTS:,} k-points. Use a coarser "
            "mesh."
        )


def box_memory(shape: Floats) -> float:
    """Return the bytes of the few arrays of the box's size with which each rank sets up its basis, on the host."""
    return 5 * 8 * prod(map(float, shape))


def check_box(settings: Settings, structure: Structure, shape: Floats, spacing: float) -> None:
    """Refuse a grid or an FFT grid with this many points along each axis, if no number of ranks could lay it."""
    points = prod(map(float, shape))
    cause = _blame([_atoms_cause(structure, 1), *box_causes(settings, structure, points, spacing)])
    if points > MOST_POINTS:
        raise InputError(
            f"The basis has {points:.2g} points or more, for {describe_bytes(box_memory(shape))} of memory on each "
            f"rank. The limit is {MOST_POINTS:.0e} points. {cause}"
        )
    check_host(f"{points:.2g} points or more", box_memory(shape), cause)


def check_host(size: str, needed: float, cause: str) -> None:
    """Refuse a basis of the `size` in words, if a rank has not the `needed` bytes to lay it."""
    free = free_host_memory()
    if needed > free:
        raise InputError(
            f"The basis has {size}. Each rank needs at least {describe_bytes(needed)} of memory for it, where "
            f"{describe_bytes(free)} is free. {cause}"
        )


def main_cause(settings: Settings, structure: Structure, of_basis: list[Cause]) -> str:
    """Return sentences that name what most makes a job large, with its remedy.

    `of_basis` has the basis's own candidates. Each candidate is weighed by the factor by
    which it multiplies the memory of an ordinary job.
    """
    system = settings.system
    counts = Counter(structure.symbols)
    electrons = sum(count * min(atomic_numbers[element], 8) for element, count in counts.items())
    beads = settings.path_integral.beads if settings.path_integral else 1
    fewer_states = "Lower system.states"
    if system.electronic_temperature:
        fewer_states += " or system.electronic_temperature"
    causes = [
        _atoms_cause(structure, 2),
        (_mesh_points(settings), f"The cause is basis.kpoints = {settings.basis.kpoints}. Use a coarser mesh."),
        (beads, f"The cause is path_integral.beads = {beads}. Use fewer beads."),
        (-system.charge / electrons, f"The cause is system.charge = {system.charge}. Give a smaller one."),
        ((system.states or 0) / electrons, f"The cause is the {system.states} states. {fewer_states}."),
    ]
    return _blame(causes + of_basis)


def _blame(causes: list[Cause]) -> str:
    factor, sentences = max(causes)
    return sentences if factor > _UNUSUAL else "Nothing in the input is unusually large."


def _atoms_cause(structure: Structure, power: int) -> Cause:
    atoms = len(structure.symbols)
    return (atoms / _USUAL_ATOMS) ** power, f"The cause is the {atoms:,} atoms. Use a smaller system."


def box_causes(settings: Settings, structure: Structure, points: float, spacing: float) -> list[Cause]:
    """Return why a box may have so many points at a spacing in bohr: they are dense, or it is large for its atoms."""
    given = settings.basis.model_dump()
    volume = points * spacing**3
    causes = []
    if given.get("fft_grid"):
        volume = max(least_volume(structure), abs(float(np.linalg.det(structure.cell))), _USUAL_VOLUME)
        text = f"The cause is basis.fft_grid = {given['fft_grid']}. Lower it, or leave it out."
        causes.append((prod(given["fft_grid"]) * spacing**3 / volume, text))
    for key, verb in (("spacing", "Raise"), ("cutoff", "Lower")):
        if given.get(key):
            causes.append(((_USUAL_SPACING / spacing) ** 3, f'The cause is basis.{key} = "{given[key]}". {verb} it.'))
    usual_volume = _USUAL_VOLUME + _USUAL_ATOM_VOLUME * len(structure.symbols)
    return [*causes, (volume / usual_volume, _why_so_empty(settings, structure, volume))]


def _why_so_empty(settings: Settings, structure: Structure, volume: float) -> str:
    across = _across(structure)[: len(structure.symbols)]  # a projectile's flight may follow the atoms
    spread = float(np.ptp(across, axis=0).max(initial=0))
    given = settings.basis.model_dump()
    radius = settings.basis.radius if given.get("radius") and across.size else 0
    path = settings.projectile.path if settings.projectile else 0
    if (path or 0) > max(spread, 2 * (radius or 0)):
        return "The cause is the length of projectile.path. Shorten it."
    if 2 * (radius or 0) > spread:
        return f'The cause is basis.radius = "{given["radius"]}". Lower it.'
    if spread < volume ** (1 / 3) / 4:
        edges = " x ".join(f"{length:.4g}" for length in np.linalg.norm(structure.cell, axis=1) / ANGSTROM)
        return f"The cause is the cell of {edges} A, which is mostly empty. Make it smaller, or check its unit."
    distances = np.linalg.norm(across - np.median(across, axis=0), axis=1)
    farthest = int(distances.argmax())
    if distances[farthest] > 3 * np.median(distances):
        return (
            f"The cause is atom {farthest + 1} ({structure.symbols[farthest]}), which lies "
            f"{distances[farthest] / ANGSTROM:.4g} A from the middle of the others. Mend its position, or remove it."
        )
    return (
        f"The cause is that the atoms are spread over {spread / ANGSTROM:.4g} A. Check their positions and their unit."
    )


def _mesh_points(settings: Settings) -> int:
    return prod(settings.basis.kpoints or ())


def _across(structure: Structure) -> Floats:
    """The positions [atom, direction] along the directions that are not periodic."""
    if not structure.periodic.any():
        return structure.positions
    return structure.positions @ null_space(structure.cell[structure.periodic])


def least_volume(structure: Structure) -> float:
    """Return the volume of a box that holds the periodic cell and the atoms, in cubic bohr."""
    vectors = structure.cell[structure.periodic]
    widths = np.ptp(_across(structure), axis=0) + _LEAST_MARGIN
    return float(sqrt(abs(np.linalg.det(vectors @ vectors.T))) * widths.prod())
