"""The checks and defaults of thermostats, constraints and path integrals."""

import logging
from dataclasses import replace
from math import pi
from typing import assert_never

import numpy as np
from ase.cell import Cell as AseCell

from gpuaimd.basis.cell import Cell
from gpuaimd.dynamics.ensembles.constraints import Surface
from gpuaimd.dynamics.ensembles.coordinates import Angle, Coordinate, Coordination, Distance, Torsion
from gpuaimd.dynamics.integrator import Ramp
from gpuaimd.dynamics.path_integrals.ring import Modes
from gpuaimd.dynamics.springs import fastest_mode
from gpuaimd.errors import InputError
from gpuaimd.settings.ensembles import Constraint
from gpuaimd.settings.reading import changed, validate
from gpuaimd.settings.schema import Settings
from gpuaimd.settings.structures.structure import Structure
from gpuaimd.settings.units import ANGSTROM, FEMTOSECOND, WAVE_NUMBER
from gpuaimd.simulation.builders.thermostats import THERMOSTATS
from gpuaimd.simulation.job import Job, nuclei_of

log = logging.getLogger(__name__)

_SLOWEST = 500 * WAVE_NUMBER  # stands for the fastest vibration if there is no bond
_ADIABATIC = 3.0  # the rings' inner modes over the fastest vibration, in centroid dynamics
_RELAXATION_TIME = 100  # fs, of a thermostat that is no oscillator


def with_ensemble(settings: Settings, structure: Structure) -> tuple[Settings, Structure]:
    """Return the settings with the ensemble's defaults, and the structure with its atoms on their constraints."""
    _check_temperatures(settings)
    if settings.constraint:
        structure = _on_constraints(settings, structure)
    thermostat = settings.thermostat
    path = settings.path_integral
    if not (thermostat or path):
        return settings, structure
    nuclei = nuclei_of(settings, structure)
    if nuclei.degrees_of_freedom() < 1:
        raise InputError('There is no motion to keep warm. Free some atoms, or use thermostat.kind = "langevin".')
    frequency = max(fastest_mode(structure.symbols, nuclei, _cell(structure))[0], _SLOWEST)
    if thermostat and thermostat.time is None:
        two_periods = 2 * (2 * pi / frequency) / FEMTOSECOND
        in_fs = two_periods if THERMOSTATS[thermostat.kind].is_oscillator else _RELAXATION_TIME
        settings = changed(settings, thermostat={"time": f"{in_fs:.3g} fs"})
    if path and path.centroid and path.mode_frequency is None:
        per_cm = _ADIABATIC * frequency / WAVE_NUMBER
        settings = changed(settings, path_integral={"mode_frequency": f"{per_cm:.0f} /cm"})
    return settings, structure


def _on_constraints(settings: Settings, structure: Structure) -> Structure:
    positions = constraint_surface(settings, structure).placed(structure.positions)
    if positions is None:
        raise InputError(
            "The atoms cannot be moved onto the constraints. See that these are independent, that each has a free "
            "atom, and that no angle is straight. Start from a structure nearer to their values."
        )
    moved = np.linalg.norm(positions - structure.positions, axis=1).max()
    if moved > 1e-6:
        log.info("The atoms are moved by up to %.3f A, onto the constraints.", moved / ANGSTROM)
    return replace(structure, positions=positions)


def _check_temperatures(settings: Settings) -> None:
    thermostat = settings.thermostat
    is_oscillator = thermostat and THERMOSTATS[thermostat.kind].is_oscillator
    if thermostat and is_oscillator and not (thermostat.temperature or thermostat.final_temperature):
        raise InputError('thermostat: at 0 K a Nose-Hoover chain has no mass. To quench, use kind = "csvr".')
    path = settings.path_integral
    if path is None:
        return
    assert settings.dynamics is not None
    if not (thermostat or (path.centroid and settings.dynamics.temperature)):
        raise InputError(
            "[path_integral] needs a temperature. Give [thermostat] or, for centroid dynamics, dynamics.temperature."
        )
    ramp = temperature_ramp(settings)
    if not (ramp.first and ramp.last):
        raise InputError("A path integral cannot reach 0 K, where its rings have no springs. Raise the temperature.")


def with_ramps(job: Job) -> Job:
    """Return the job with each ramp as long as the run. A resume that extends the run then leaves it so."""
    settings = job.settings
    table = settings.as_table()
    whole = {"ramp_time": f"{max(job.steps, 1) * job.timestep / FEMTOSECOND:.12g} fs"}
    if settings.thermostat and settings.thermostat.final_temperature is not None:
        table["thermostat"] = whole | table["thermostat"]
    if settings.constraint:
        sections = [constraint.model_dump(exclude_none=True) for constraint in settings.constraint]
        table["constraint"] = [whole | keys if "final_value" in keys else keys for keys in sections]
    return replace(job, settings=validate(table, "defaults"))


def _cell(structure: Structure) -> Cell:
    return Cell(AseCell(structure.cell * structure.periodic[:, None]).complete().array, structure.periodic)


def constraint_surface(settings: Settings, structure: Structure) -> Surface:
    """Return the surface on which the input's constraints hold. A constraint without a value keeps the structure's."""
    coordinates = []
    values = []
    for constraint in settings.constraint or ():
        coordinate = _coordinate(constraint, structure)
        first = constraint.in_atomic_units(constraint.value)
        if first is None:
            first, _ = coordinate(structure.positions)
        last = constraint.in_atomic_units(constraint.final_value)
        coordinates.append(coordinate)
        values.append(Ramp(first, first if last is None else last, constraint.ramp_time or np.inf))
    return Surface(nuclei_of(settings, structure), coordinates, values)


def _coordinate(constraint: Constraint, structure: Structure) -> Coordinate:
    atoms = [_named_atoms(number, structure)[0] for number in constraint.atoms]
    cell = _cell(structure)
    match constraint.kind:
        case "distance":
            return Distance(cell, atoms[:-1], atoms[1:])
        case "angle":
            return Angle(cell, atoms[:-1], atoms[1:])
        case "torsion":
            return Torsion(cell, atoms[:-1], atoms[1:])
        case "coordination":
            assert constraint.radius is not None
            others = sorted({atom for name in constraint.neighbours or () for atom in _named_atoms(name, structure)})
            pairs = np.array([(a, b) for a in atoms for b in others if a != b], int).reshape(-1, 2)
            return Coordination(cell, pairs[:, 0].tolist(), pairs[:, 1].tolist(), constraint.radius, constraint.width)
        case _:
            assert_never(constraint.kind)


def _named_atoms(name: int | str, structure: Structure) -> list[int]:
    """The atoms, counted from 0, that a number from 1 or an element stands for."""
    found = [atom for atom, symbol in enumerate(structure.symbols) if name in (atom + 1, symbol)]
    if not found:
        raise InputError(
            f"A constraint names {name}, which the structure has not. Count its {len(structure.symbols)} atoms from 1."
        )
    return found


def temperature_ramp(settings: Settings) -> Ramp:
    """Return kT in Ha over time: the thermostat's, or else that of the rings in centroid dynamics."""
    thermostat = settings.thermostat
    if thermostat is None:
        assert settings.dynamics is not None and settings.dynamics.temperature is not None
        return Ramp(settings.dynamics.temperature, settings.dynamics.temperature, np.inf)
    return Ramp(thermostat.temperature, thermostat.last_temperature, thermostat.ramp_time or np.inf)


def ring_modes(settings: Settings) -> tuple[Modes, float]:
    """Return the inner modes of a path integral's rings, and their angular frequency in a free ring."""
    path = settings.path_integral
    assert path is not None
    match path.coordinates:
        case "normal-modes":
            modes = Modes.normal(path.beads)
        case "staging":
            modes = Modes.staging(path.beads)
        case _:
            assert_never(path.coordinates)
    return modes, path.mode_frequency or modes.chain_frequency(temperature_ramp(settings).first)
