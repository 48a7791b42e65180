"""What makes a job large: the key or the part of the structure that a refusal names, with its remedy."""

from collections import Counter
from math import prod, sqrt

import numpy as np
from ase.data import atomic_numbers
from scipy.linalg import null_space

from gpuaimd.arrays import Floats
from gpuaimd.settings.schema import Settings
from gpuaimd.settings.structures.structure import Structure
from gpuaimd.settings.units import ANGSTROM

# An ordinary job, against which the cause of a large one is judged. Lengths are in bohr.
_USUAL_ATOMS = 30
_USUAL_SPACING = 0.25  # of the grid, or of the FFT grid at 40 Ry
_USUAL_VOLUME = 30.0**3  # of a small molecule's box
_USUAL_ATOM_VOLUME = 400.0
_UNUSUAL = 3.0  # no key is blamed for a smaller factor
_LEAST_MARGIN = 4.0  # around the atoms, along an open axis
_MOST_VALENCE_ELECTRONS = 8  # of an atom, as a guess before its pseudopotential is read
_EMPTY_CELL = 4  # a cell that is this many times as wide as its atoms' spread is mostly empty
_STRAY_ATOM = 3  # an atom is astray at this many times the median distance from the middle

SizeCause = tuple[float, str]  # the factor on an ordinary job's memory, and the sentences that name the cause


def main_cause(settings: Settings, structure: Structure, of_basis: list[SizeCause]) -> str:
    """Return sentences that name what most makes a job large, with its remedy.

    `of_basis` has the basis's own candidates. Each candidate is weighed by the factor by which it multiplies the memory
    of an ordinary job.
    """
    system = settings.system
    counts = Counter(structure.symbols)
    electrons = sum(count * min(atomic_numbers[element], _MOST_VALENCE_ELECTRONS) for element, count in counts.items())
    beads = settings.path_integral.beads if settings.path_integral else 1
    fewer_states = "Lower system.states"
    if system.electronic_temperature:
        fewer_states += " or system.electronic_temperature"
    causes = [
        _atoms_cause(structure, power=2),  # both the states and the basis grow with the atoms
        (count_kpoints(settings), f"The cause is basis.kpoints = {settings.basis.kpoints}. Use a coarser mesh."),
        (beads, f"The cause is path_integral.beads = {beads}. Use fewer beads."),
        (-system.charge / electrons, f"The cause is system.charge = {system.charge}. Give a smaller one."),
        ((system.states or 0) / electrons, f"The cause is the {system.states} states. {fewer_states}."),
    ]
    return _greatest(causes + of_basis)


def main_cause_of_box(settings: Settings, structure: Structure, points: float, spacing: float) -> str:
    """Return sentences that name what most gives a box so many points at a spacing in bohr, with its remedy."""
    return _greatest([_atoms_cause(structure, power=1), *box_causes(settings, structure, points, spacing)])


def box_causes(settings: Settings, structure: Structure, points: float, spacing: float) -> list[SizeCause]:
    """Return why a box may have so many points at a spacing in bohr: they are dense, or it is large for its atoms."""
    given = settings.basis.model_dump()  # with each quantity as it was written
    volume = points * spacing**3
    causes = []
    if given.get("fft_grid"):  # then the points say nothing of the volume
        cell_volume = abs(float(np.linalg.det(structure.cell)))
        volume = max(least_volume(structure), cell_volume, _USUAL_VOLUME)
        text = f"The cause is basis.fft_grid = {given['fft_grid']}. Lower it, or leave it out."
        causes.append((prod(given["fft_grid"]) * spacing**3 / volume, text))
    for key, verb in (("spacing", "Raise"), ("cutoff", "Lower")):
        if given.get(key):
            text = f'The cause is basis.{key} = "{given[key]}". {verb} it.'
            causes.append(((_USUAL_SPACING / spacing) ** 3, text))
    usual_volume = _USUAL_VOLUME + _USUAL_ATOM_VOLUME * len(structure.symbols)
    causes.append((volume / usual_volume, _why_so_empty(settings, structure, volume)))
    return causes


def count_kpoints(settings: Settings) -> int:
    """Return the number of points of the whole Monkhorst-Pack mesh, which is 1 if the input has none."""
    return prod(settings.basis.kpoints or ())


def least_volume(structure: Structure) -> float:
    """Return the volume of a box that holds the periodic cell and the atoms, in cubic bohr."""
    vectors = structure.cell[structure.periodic]
    periodic_size = sqrt(abs(np.linalg.det(vectors @ vectors.T)))  # a length, an area or a volume; 1 for a molecule
    open_widths = np.ptp(_open_coordinates(structure), axis=0) + _LEAST_MARGIN
    return float(periodic_size * open_widths.prod())


def _greatest(causes: list[SizeCause]) -> str:
    """Return the sentences of the cause with the greatest factor, if that factor is unusual."""
    factor, sentences = max(causes)
    return sentences if factor > _UNUSUAL else "Nothing in the input is unusually large."


def _atoms_cause(structure: Structure, power: int) -> SizeCause:
    """Return the number of atoms as a cause, for memory that grows with this power of it."""
    atoms = len(structure.symbols)
    return (atoms / _USUAL_ATOMS) ** power, f"The cause is the {atoms:,} atoms. Use a smaller system."


def _why_so_empty(settings: Settings, structure: Structure, volume: float) -> str:
    """Return sentences that name what gives a box this volume in cubic bohr, when its atoms need far less."""
    coordinates = _open_coordinates(structure)[: len(structure.symbols)]  # a projectile's flight may follow the atoms
    spread = float(np.ptp(coordinates, axis=0).max(initial=0))
    given = settings.basis.model_dump()
    diameter = 0.0  # of the sphere around each atom
    if given.get("radius") and coordinates.size:
        diameter = 2 * (settings.basis.radius or 0)
    path = settings.projectile.path if settings.projectile else None
    if path and path > max(spread, diameter):
        return "The cause is the length of projectile.path. Shorten it."
    if diameter > spread:
        return f'The cause is basis.radius = "{given["radius"]}". Lower it.'
    if spread < volume ** (1 / 3) / _EMPTY_CELL:
        edges = " x ".join(f"{length:.4g}" for length in np.linalg.norm(structure.cell, axis=1) / ANGSTROM)
        return f"The cause is the cell of {edges} A, which is mostly empty. Make it smaller, or check its unit."
    distances = np.linalg.norm(coordinates - np.median(coordinates, axis=0), axis=1)
    farthest = int(distances.argmax())
    if distances[farthest] > _STRAY_ATOM * np.median(distances):
        return (
            f"The cause is atom {farthest + 1} ({structure.symbols[farthest]}), which lies "
            f"{distances[farthest] / ANGSTROM:.4g} A from the middle of the others. Mend its position, or remove it."
        )
    return (
        f"The cause is that the atoms are spread over {spread / ANGSTROM:.4g} A. Check their positions and their unit."
    )


def _open_coordinates(structure: Structure) -> Floats:
    """Return the positions [atom, direction] along the directions that are not periodic, in bohr."""
    if not structure.periodic.any():
        return structure.positions
    return structure.positions @ null_space(structure.cell[structure.periodic])
