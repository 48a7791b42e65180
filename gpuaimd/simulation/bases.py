"""From the input's [basis] to a grid or a set of plane waves, and from those to a distributed basis."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from math import pi
from typing import TypeAlias

import numpy as np

from gpuaimd.arrays import Floats
from gpuaimd.basis.cell import Cell
from gpuaimd.basis.gaussian.build import Gaussians
from gpuaimd.basis.grid.build import best_domain_count
from gpuaimd.basis.grid.grid import Grid, box_shape, build_grid, build_periodic_grid, periodic_shape
from gpuaimd.basis.planewaves.build import best_column_groups
from gpuaimd.basis.planewaves.plane_waves import PlaneWaves, fast_shape, least_shape
from gpuaimd.errors import InputError
from gpuaimd.settings.reading import Table
from gpuaimd.settings.schema import Settings
from gpuaimd.settings.structures.lattices import is_flat, open_parts, reduction
from gpuaimd.settings.structures.structure import Structure
from gpuaimd.simulation.limits import check_box
from gpuaimd.species import needs
from gpuaimd.species.pseudopotential import Pseudopotential

log = logging.getLogger(__name__)

Discretisation: TypeAlias = Grid | PlaneWaves | Gaussians

# Bohr of electrons beyond the outermost atoms, on the two sides together: the least, and the default.
_LEAST_MARGIN, _DEFAULT_MARGIN = 5.0, 8.0
_OFF_AXIS = 1e-5  # bohr: what the rounding in a file may leave of a lattice vector across its axis


def basis_defaults(settings: Settings, structure: Structure, pseudos: Mapping[str, Pseudopotential]) -> Table:
    basis, defaults = settings.basis, {}
    if basis.kind == "plane-waves":
        wave_number = max(needs.resolving_wave_number(pseudo, 5e-4) for pseudo in pseudos.values())
        in_ry = 2.8 * basis.effective_cutoff if basis.effective_cutoff else max(15, 5 * np.ceil(wave_number**2 / 5))
        return {"cutoff": f"{in_ry:.4g} Ry"} if basis.cutoff is None else {}
    # Finite differences are accurate up to about 0.7 of the Nyquist wave number.
    fine_enough, hardest = min((0.72 * pi / needs.resolving_wave_number(p), name) for name, p in pseudos.items())
    if basis.spacing is None:
        defaults["spacing"] = f"{np.clip(fine_enough, 0.1, 0.45):.2f} bohr"
    elif basis.spacing > 1.15 * fine_enough:
        log.warning(
            "The grid is coarse for %s, so the forces will ripple as atoms cross it. For accurate work set "
            'basis.spacing to "%.2f bohr" or less.', hardest, fine_enough,
        )  # fmt: skip
    if basis.radius is None and not structure.periodic.any():
        radius = max(7.0, *map(needs.enclosing_radius, pseudos.values())) + 0.5 + 3 * (settings.system.charge < 0)
        defaults["radius"] = f"{radius:.1f} bohr"
    return defaults


def discretise(settings: Settings, structure: Structure) -> Discretisation:
    if (shot := settings.projectile) and shot.atom and shot.path:  # the basis must cover its flight too
        velocity, distances = (
            structure.velocities[shot.atom - 1],
            np.linspace(0, shot.path, int(min(shot.path, 1e4)) + 2),
        )
        flight = structure.positions[shot.atom - 1] + np.outer(distances, velocity / np.linalg.norm(velocity))
        structure = replace(structure, positions=np.vstack([structure.positions, flight]))
    if settings.basis.kind == "plane-waves":
        return _plane_waves(settings, structure)
    return _periodic_grid(settings, structure) if structure.periodic.any() else _grid(settings, structure)


def _grid(settings: Settings, structure: Structure) -> Grid:
    spacing, radius = settings.basis.spacing, settings.basis.radius
    assert spacing is not None and radius is not None
    if spacing > 1.5 or radius < max(2.0, 3 * spacing):
        raise InputError(
            f"A spacing of {spacing:.3g} bohr with a radius of {radius:.3g} bohr cannot hold an atom. Usual values "
            'are basis.spacing = "0.35 bohr" and basis.radius = "7.6 bohr".'
        )
    check_box(settings, structure, box_shape(structure.positions, spacing, radius))
    return build_grid(structure.positions, spacing, radius, box=settings.basis.shape == "box")


def _periodic_grid(settings: Settings, structure: Structure) -> Grid:
    spacing = settings.basis.spacing
    assert spacing is not None
    edges = np.abs(Cell(structure.cell, structure.periodic).reduced.vectors)
    lengths = edges.max(axis=0)
    if not structure.periodic.all() or np.count_nonzero(edges > _OFF_AXIS) > 3:
        raise InputError(
            "On the grid a periodic cell must be periodic along x, y and z, and its lattice must be rectangular with "
            'edges along them. For this cell, use basis.kind = "plane-waves".'
        )
    if settings.basis.radius is not None:
        log.warning(
            "The structure is periodic, so the grid fills its cell and basis.radius is ignored. If it is a molecule "
            "in a box, set system.periodic = false."
        )
    check_box(settings, structure, periodic_shape(lengths, spacing))
    return build_periodic_grid(lengths, spacing)


def _plane_waves(settings: Settings, structure: Structure) -> PlaneWaves:
    basis, cell, mesh = (
        settings.basis,
        _boxed(structure, settings.basis.fft_grid is None),
        settings.basis.kpoints or (1, 1, 1),
    )
    assert basis.cutoff is not None
    if np.any((np.array(mesh) > 1) & ~structure.periodic):
        raise InputError(
            f"basis.kpoints = {list(mesh)} has points along an axis that is not periodic. Give 1 for an open axis."
        )
    if basis.fft_grid is None:
        check_box(settings, structure, least_shape(cell.reduced, basis.cutoff))
        cell = _fft_cell(cell, basis.cutoff)
    least = least_shape(cell, basis.cutoff)
    check_box(settings, structure, np.maximum(least, basis.fft_grid or 0))
    if basis.fft_grid is not None and np.any(np.array(basis.fft_grid) < least):
        raise InputError(
            f"basis.fft_grid = {list(basis.fft_grid)} cannot hold the density at this cutoff. Give "
            f"{least.astype(int).tolist()} or more, or leave it out."
        )
    # A real-time orbital at -k is no longer the conjugate of that at k.
    time_reversal = settings.dynamics is None or settings.dynamics.method != "ehrenfest"
    shape = np.array(basis.fft_grid or fast_shape(least))
    return PlaneWaves(cell, float(basis.cutoff), shape, np.array(mesh), time_reversal, kinetic_step=_step(settings))


def _fft_cell(cell: Cell, cutoff: float) -> Cell:
    """The cell to lay the FFT grid along: the reduced one, unless the user's vectors give the same points.

    The grid of a skewed cell has needlessly many points, and the XC energy depends a little on where they lie.
    """
    reduced = cell.reduced
    least = least_shape(cell, cutoff)
    shape = np.array(fast_shape(least_shape(reduced, cutoff)))
    if least.prod() <= shape.prod():
        own_shape = np.array(fast_shape(least))
        steps = reduced.fractions(cell.vectors / own_shape[:, None]) * shape
        if own_shape.prod() == shape.prod() and np.allclose(steps, np.rint(steps), rtol=0, atol=1e-6):
            return cell
    log.info("The FFT grid follows the lattice's shortest vectors. The k-points and the results keep the given cell.")
    return reduced


def _step(settings: Settings) -> Floats | None:
    basis, place = settings.basis, settings.basis.effective_cutoff
    if place is None:
        if basis.step_height or basis.step_width:
            raise InputError(
                "basis.step_height and step_width shape the step at basis.effective_cutoff. Give that too."
            )
        return None
    width = basis.step_width or place / 10
    if place + width >= (basis.cutoff or 0):
        raise InputError(
            f"basis.cutoff does not reach over the step at basis.effective_cutoff. "
            f"Give {2 * (place + 3 * width):.3g} Ry."
        )
    return np.array([basis.step_height or 4 * place, place, width])


def _unskewed(edges: Floats) -> Floats:
    """A slanted box's edges as its lattice's shortest vectors, so that the box does not depend on their choice."""
    is_slanted = np.any(np.abs(np.triu(edges @ edges.T, 1)) > _OFF_AXIS)
    return reduction(edges) @ edges if is_slanted and not is_flat(edges, 1.0) else edges


def _boxed(structure: Structure, may_grow: bool) -> Cell:
    """The cell, with a box along its open axes that is twice as long as the electrons reach."""
    vectors, periodic = structure.cell.copy(), structure.periodic
    if may_grow:
        vectors[~periodic] = _unskewed(open_parts(vectors, periodic))
    for axis in np.flatnonzero(~periodic):
        others = [*vectors[periodic], *vectors[:axis][~periodic[:axis]]]
        across = np.eye(3) - (np.linalg.pinv(others) @ others if others else 0)
        given = across @ vectors[axis]
        direction = given if given @ given > 1e-6 else across[np.linalg.norm(across, axis=1).argmax()]
        direction = direction / np.linalg.norm(direction)
        extent, size = np.ptp(structure.positions @ direction), float(np.linalg.norm(given))
        if size < 1e-3 or (size < 2 * (extent + _LEAST_MARGIN) and may_grow):
            size = 2 * (extent + _DEFAULT_MARGIN)
            log.info("The box along the open axis %d is made %.1f bohr long, to keep images away.", axis + 1, size)
        elif size < 2 * (extent + _LEAST_MARGIN):
            log.warning(
                "The box along the open axis %d is too short to keep images away. Make it %.1f bohr, or leave "
                "basis.fft_grid out.", axis + 1, 2 * (extent + _DEFAULT_MARGIN),
            )  # fmt: skip
        vectors[axis] = size * direction
    return Cell(vectors, periodic)


def best_domains(discretisation: Discretisation, state_counts: list[int], ranks: int, *, only_propagates: bool) -> int:
    if isinstance(discretisation, Gaussians):
        return ranks
    if isinstance(discretisation, PlaneWaves):
        return best_column_groups(discretisation, ranks)
    return best_domain_count(discretisation, state_counts, ranks, regroups=not only_propagates)
