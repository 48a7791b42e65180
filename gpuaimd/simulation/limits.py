"""The limits of a job's size, checked by arithmetic before anything large is built, and what makes a job large."""

import json
from collections import Counter
from math import pi, prod, sqrt

import numpy as np
from ase.data import atomic_numbers
from scipy.linalg import null_space

from gpuaimd.arrays import Floats
from gpuaimd.basis.gaussian.integrals import find_shells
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
_USUAL_ATOM_FUNCTIONS = 15
_UNUSUAL = 3.0  # no key is blamed for a smaller factor
_COARSEST_SPACING = 0.45  # of the defaults
_LEAST_MARGIN = 4.0  # around the atoms, along an open axis

_Cause = tuple[float, str]  # the factor by which it multiplies an ordinary job's memory, and its sentences


def check_size(settings: Settings, structure: Structure) -> None:
    """Refuse a job that is too large whatever its defaults turn out to be."""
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
    if "name" in _basis_keys(settings):
        functions = _gaussian_count(settings, structure)
        _check_host(f"{functions:,} functions", gaussian_memory(functions), main_cause(settings, structure, functions))
    elif "spacing" in _basis_keys(settings) or "fft_grid" in _basis_keys(settings):
        check_box(settings, structure, np.array([_least_volume(structure) / _spacing(settings) ** 3]))


def box_memory(shape: Floats) -> float:
    """Bytes for the few arrays of the box's size with which each rank sets up its basis, on the host."""
    return 5 * 8 * prod(map(float, shape))


def gaussian_memory(functions: int) -> float:
    """Bytes for one spin's matrices between Gaussians, which every rank holds whole."""
    return 60 * 8 * float(functions) ** 2


def check_box(settings: Settings, structure: Structure, shape: Floats) -> None:
    """Refuse a grid or an FFT grid with this many points along each axis, if no number of ranks could lay it."""
    points = prod(map(float, shape))
    cause = _blame([_atoms_cause(structure, 1), *_box_causes(settings, structure, points)])
    if points > MOST_POINTS:
        raise InputError(
            f"The basis has {points:.2g} points or more, for {describe_bytes(box_memory(shape))} of memory on each "
            f"rank. The limit is {MOST_POINTS:.0e} points. {cause}"
        )
    _check_host(f"{points:.2g} points or more", box_memory(shape), cause)


def _check_host(size: str, needed: float, cause: str) -> None:
    free = free_host_memory()
    if needed > free:
        raise InputError(
            f"The basis has {size}. Each rank needs at least {describe_bytes(needed)} of memory for it, where "
            f"{describe_bytes(free)} is free. {cause}"
        )


def main_cause(settings: Settings, structure: Structure, size: float) -> str:
    """Sentences that name what most makes a job large, with its remedy.

    `size` is the number of points in the basis's box, or of Gaussians. Each candidate is weighed by the factor by
    which it multiplies the memory of an ordinary job.
    """
    system = settings.system
    counts = Counter(structure.symbols)
    electrons = sum(count * min(atomic_numbers[element], 8) for element, count in counts.items())
    beads = settings.path_integral.beads if settings.path_integral else 1
    fewer_states = "Lower system.states" + " or system.electronic_temperature" * bool(system.electronic_temperature)
    causes = [
        _atoms_cause(structure, 2),
        (_mesh_points(settings), f"The cause is basis.kpoints = {settings.basis.kpoints}. Use a coarser mesh."),
        (beads, f"The cause is path_integral.beads = {beads}. Use fewer beads."),
        (-system.charge / electrons, f"The cause is system.charge = {system.charge}. Give a smaller one."),
        ((system.states or 0) / electrons, f"The cause is the {system.states} states. {fewer_states}."),
    ]
    if "name" in _basis_keys(settings):
        richness = size / len(structure.symbols) / _USUAL_ATOM_FUNCTIONS
        causes.append((richness**2, f'The cause is basis.name = "{settings.basis.name}". Use a smaller set.'))
    elif "width" not in _basis_keys(settings):  # a chain's basis has a limit of its own
        causes += _box_causes(settings, structure, size)
    return _blame(causes)


def _blame(causes: list[_Cause]) -> str:
    factor, sentences = max(causes)
    return sentences if factor > _UNUSUAL else "Nothing in the input is unusually large."


def _atoms_cause(structure: Structure, power: int) -> _Cause:
    atoms = len(structure.symbols)
    return (atoms / _USUAL_ATOMS) ** power, f"The cause is the {atoms:,} atoms. Use a smaller system."


def _box_causes(settings: Settings, structure: Structure, points: float) -> list[_Cause]:
    """A box has many points because they are dense, or because it is large for its atoms."""
    given = settings.basis.model_dump()
    spacing = _spacing(settings)
    volume = points * spacing**3
    causes = []
    if given.get("fft_grid"):
        volume = max(_least_volume(structure), abs(float(np.linalg.det(structure.cell))), _USUAL_VOLUME)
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


def _basis_keys(settings: Settings) -> tuple[str, ...]:
    return settings.basis.own_keys[settings.basis.kind]


def _mesh_points(settings: Settings) -> int:
    return prod(settings.basis.kpoints or ()) if "kpoints" in _basis_keys(settings) else 1


def _spacing(settings: Settings) -> float:
    """Between the points of the grid or of the FFT grid, in bohr. Where the input gives none, the coarsest default."""
    basis = settings.basis
    if "spacing" in _basis_keys(settings):
        spacing = basis.spacing or _COARSEST_SPACING
    else:
        spacing = pi / sqrt(8 * basis.cutoff) if basis.cutoff else _COARSEST_SPACING
    return float(np.clip(spacing, 1e-30, 1e30))  # so that its cube is a number


def _across(structure: Structure) -> Floats:
    """The positions [atom, direction] along the directions that are not periodic."""
    if not structure.periodic.any():
        return structure.positions
    return structure.positions @ null_space(structure.cell[structure.periodic])


def _least_volume(structure: Structure) -> float:
    """Of a box that holds the periodic cell and the atoms, in cubic bohr."""
    vectors = structure.cell[structure.periodic]
    widths = np.ptp(_across(structure), axis=0) + _LEAST_MARGIN
    return float(sqrt(abs(np.linalg.det(vectors @ vectors.T))) * widths.prod())


def _gaussian_count(settings: Settings, structure: Structure) -> int:
    """A shell lists l, and then each exponent with its coefficients in the shell's contractions."""
    shells = json.loads(find_shells(settings.basis.name, structure.symbols))
    counts = {name: sum((2 * shell[0] + 1) * (len(shell[-1]) - 1) for shell in own) for name, own in shells.items()}
    return sum(counts[symbol] for symbol in structure.symbols)
