"""The checks and defaults of thermostats, constraints, the barostat and path integrals."""

import logging
from dataclasses import replace
from math import pi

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
from gpuaimd.simulation.job import Job, nuclei_of

log = logging.getLogger(__name__)

_CHAINS: dict[str, type[Coordinate]] = {"distance": Distance, "angle": Angle, "torsion": Torsion}
_SLOWEST = 500 * WAVE_NUMBER  # stands for the fastest vibration if there is no bond
_ADIABATIC = 3.0  # the rings' inner modes over the fastest vibration, in centroid dynamics


def with_ensemble(settings: Settings, structure: Structure) -> tuple[Settings, Structure]:
    """With the atoms moved onto their constraints."""
    _check_ring_temperature(settings)
    _warn_of_wandering(settings, structure)
    if settings.constraint:
        positions = constraint_surface(settings, structure).placed(structure.positions)
        if positions is None:
            raise InputError(
                "The atoms cannot be moved onto the constraints. See that these are independent, that each has a free "
                "atom, and that no angle is straight. Start from a structure nearer to their values."
            )
        if (moved := np.linalg.norm(positions - structure.positions, axis=1).max()) > 1e-6:
            log.info("The atoms are moved by up to %.3f A, onto the constraints.", moved / ANGSTROM)
        structure = replace(structure, positions=positions)
    if not (settings.thermostat or settings.path_integral):
        return settings, structure
    nuclei = nuclei_of(settings, structure)
    if nuclei.degrees_of_freedom() < 1:
        raise InputError('There is no motion to keep warm. Free some atoms, or use thermostat.kind = "langevin".')
    frequency = max(fastest_mode(structure.symbols, nuclei, _cell(structure))[0], _SLOWEST)
    if (thermostat := settings.thermostat) and thermostat.time is None:
        in_fs = 2 * (2 * pi / frequency) / FEMTOSECOND if "nose-hoover" in thermostat.kind else 100
        settings = changed(settings, thermostat={"time": f"{in_fs:.3g} fs"})
    if (path := settings.path_integral) and path.centroid and path.mode_frequency is None:
        settings = changed(
            settings, path_integral={"mode_frequency": f"{_ADIABATIC * frequency / WAVE_NUMBER:.0f} /cm"}
        )
    return settings, structure


def _check_ring_temperature(settings: Settings) -> None:
    path = settings.path_integral
    if path is None:
        return
    assert settings.dynamics is not None
    if not (settings.thermostat or (path.centroid and settings.dynamics.temperature)):
        raise InputError(
            "[path_integral] needs a temperature. Give [thermostat] or, for centroid dynamics, dynamics.temperature."
        )
    ramp = temperature_ramp(settings)
    if not (ramp.first and ramp.last):
        raise InputError("A path integral cannot reach 0 K, where its rings have no springs. Raise the temperature.")


def _warn_of_wandering(settings: Settings, structure: Structure) -> None:
    thermostat = settings.thermostat
    is_in_spheres = settings.basis.kind == "grid" and settings.basis.shape == "spheres" and not structure.periodic.any()
    if thermostat and not thermostat.keeps_momentum and is_in_spheres and structure.free.all():
        log.warning(
            'Under this thermostat the molecule turns and wanders, and may leave the grid. Use "nose-hoover" or '
            '"csvr", which hold it in place, or plane waves.'
        )


def with_ramps(job: Job) -> Job:
    """A ramp lasts as long as the run that was first asked for, and a resume that extends the run leaves it so."""
    settings, table = job.settings, job.settings.as_table()
    assert settings.dynamics is not None and settings.dynamics.timestep is not None
    whole = {"ramp_time": f"{max(job.steps, 1) * settings.dynamics.timestep / FEMTOSECOND:.12g} fs"}
    if settings.thermostat and settings.thermostat.final_temperature is not None:
        table["thermostat"] = whole | table["thermostat"]
    if settings.constraint:
        sections = [constraint.model_dump(exclude_none=True) for constraint in settings.constraint]
        table["constraint"] = [whole | keys if "final_value" in keys else keys for keys in sections]
    return replace(job, settings=validate(table, "defaults"))


def _cell(structure: Structure) -> Cell:
    return Cell(AseCell(structure.cell * structure.periodic[:, None]).complete().array, structure.periodic)


def constraint_surface(settings: Settings, structure: Structure) -> Surface:
    coordinates, values = [], []
    for constraint in settings.constraint or ():
        coordinates.append(coordinate := _coordinate(constraint, structure))
        first, last = map(constraint.in_atomic_units, (constraint.value, constraint.final_value))
        first = coordinate(structure.positions)[0] if first is None else first
        values.append(Ramp(first, first if last is None else last, constraint.ramp_time or np.inf))
    return Surface(nuclei_of(settings, structure), coordinates, values)


def _coordinate(constraint: Constraint, structure: Structure) -> Coordinate:
    def named(name: int | str) -> list[int]:
        if found := [atom for atom, symbol in enumerate(structure.symbols) if name in (atom + 1, symbol)]:
            return found
        raise InputError(
            f"A constraint names {name}, which the structure has not. Count its {len(structure.symbols)} atoms from 1."
        )

    atoms, cell = [named(number)[0] for number in constraint.atoms], _cell(structure)
    if constraint.radius is None:
        return _CHAINS[constraint.kind](cell, atoms[:-1], atoms[1:])
    others = sorted({atom for name in constraint.neighbours or () for atom in named(name)})
    pairs = np.array([(a, b) for a in atoms for b in others if a != b], int).reshape(-1, 2)
    return Coordination(cell, pairs[:, 0].tolist(), pairs[:, 1].tolist(), constraint.radius, constraint.width)


def temperature_ramp(settings: Settings) -> Ramp:
    """Of the thermostat, or else of the rings."""
    if (thermostat := settings.thermostat) is None:
        assert settings.dynamics is not None and settings.dynamics.temperature is not None
        return Ramp(settings.dynamics.temperature, settings.dynamics.temperature, np.inf)
    return Ramp(thermostat.temperature, thermostat.last_temperature, thermostat.ramp_time or np.inf)


def ring_modes(settings: Settings) -> tuple[Modes, float]:
    """With the frequency of a free ring's inner modes."""
    path = settings.path_integral
    assert path is not None
    modes = (Modes.staging if path.coordinates == "staging" else Modes.normal)(path.beads)
    return modes, path.mode_frequency or modes.chain_frequency(temperature_ramp(settings).first)
