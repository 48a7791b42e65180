"""From the input's sections to the moves around a method: Verlet's rule, constraints, thermostats and the cell."""

import logging
from collections.abc import Callable
from dataclasses import replace
from math import pi
from typing import assert_never

import numpy as np

from gpuaimd.arrays import Floats, Integers
from gpuaimd.dynamics.ensembles.barostat import Barostat, Crystal, Strains, cell_mass
from gpuaimd.dynamics.ensembles.constraints import Rattle
from gpuaimd.dynamics.ensembles.thermostats import Body
from gpuaimd.dynamics.integrator import Integrator, Move
from gpuaimd.dynamics.methods.method import Method
from gpuaimd.dynamics.nuclei import Nuclei
from gpuaimd.dynamics.path_integrals.beads import Beads
from gpuaimd.dynamics.path_integrals.ring import Paths, Ring
from gpuaimd.dynamics.verlet import Verlet
from gpuaimd.errors import NumericalError
from gpuaimd.hamiltonian.hamiltonian import Hamiltonian
from gpuaimd.settings import ensembles
from gpuaimd.settings.schema import Settings
from gpuaimd.settings.structures.structure import Structure
from gpuaimd.simulation.builders.thermostats import MASSIVE_CHAINS, THERMOSTATS, Bath
from gpuaimd.simulation.job import Job
from gpuaimd.simulation.setup.ensembles import constraint_surface, ring_modes, temperature_ramp

log = logging.getLogger(__name__)

_LARGEST_STRAIN = 0.04  # for a fixed set of plane waves with no effective cutoff
_LARGEST_LOG_STRETCH = 0.7  # a factor of two


def draw_velocities(settings: Settings, structure: Structure, nuclei: Nuclei, random: np.random.Generator) -> None:
    """Give the nuclei velocities at dynamics.temperature or, if they are at rest, at the thermostat's."""
    assert settings.dynamics is not None
    temperature = settings.dynamics.temperature
    if temperature is None and settings.thermostat and not nuclei.velocities.any():
        temperature = settings.thermostat.temperature
    if temperature is None:
        return
    normals = None
    if settings.constraint:
        _, normals = constraint_surface(settings, structure).measure(nuclei.positions, 0.0)
    shot = settings.projectile
    nuclei.thermalise(temperature, random, shot.atom - 1 if shot and shot.atom else None, normals)


def new_paths(settings: Settings, nuclei: Nuclei, random: np.random.Generator | None) -> Paths:
    """Return rings that are points, with `random` velocities of twice the temperature: half goes to their springs."""
    modes, frequency = ring_modes(settings)
    thermal_energy = temperature_ramp(settings).first
    paths = Paths(nuclei, modes, thermal_energy, frequency)
    if random is not None:
        paths.add_motion(np.sqrt(2 * thermal_energy) * random.standard_normal(len(paths.thermal_motion())))
    return paths


def new_integrator(
    settings: Settings,
    structure: Structure,
    nuclei: Nuclei,
    method: Method,
    random: np.random.Generator,
    *,
    beads: Beads | None,
    crystal: Callable[[], Crystal],
    is_start: bool,
) -> Integrator:
    """Return the integrator with the input's moves around a method. In a path integral the method is `beads`."""
    assert settings.dynamics is not None and settings.dynamics.timestep is not None
    timestep = settings.dynamics.timestep
    thermostats = _Thermostats(settings, random)
    moves: dict[str, Move] = {}  # from the outermost to the innermost
    verlet = Verlet(nuclei, method)
    if settings.constraint:
        verlet = Rattle(nuclei, method, constraint_surface(settings, structure), timestep, is_start=is_start)
    elif settings.barostat:
        strains = _strains(settings.barostat, nuclei, structure)
        verlet = Barostat(nuclei, method, crystal(), strains, settings.barostat.pressure)
        moves |= thermostats.on_cell(strains)
    moves |= thermostats.on_nuclei(verlet, nuclei, structure)
    if beads:
        moves |= thermostats.on_rings(beads.paths)
    moves["nuclei"] = verlet
    if beads:
        moves["ring"] = Ring(beads.paths, beads, temperature_ramp(settings))
    return Integrator(method, moves, timestep)


def _strains(keys: ensembles.Barostat, nuclei: Nuclei, structure: Structure) -> Strains:
    mass = keys.inertia * cell_mass(nuclei, structure.cell)
    match keys.cell:
        case "isotropic":
            return Strains(mass, is_flexible=False)
        case "flexible":
            return Strains(mass, is_flexible=True)
        case _:
            assert_never(keys.cell)


class _Thermostats:
    """Builds the thermostat for each body, under its name. A body that takes none gives an empty table."""

    def __init__(self, settings: Settings, random: np.random.Generator) -> None:
        self._settings = settings
        self._random = random

    def on_nuclei(self, body: Body, nuclei: Nuclei, structure: Structure) -> dict[str, Move]:
        atoms = np.nonzero(nuclei.free)[0]
        species = np.array(structure.symbols)[atoms]
        return self._of_input("thermostat", body, nuclei.degrees_of_freedom(), species, np.arange(len(atoms)))

    def on_cell(self, strains: Strains) -> dict[str, Move]:
        count = len(strains.motion)
        as_one = np.zeros(count, int)
        return self._of_input("cell_thermostat", strains, count, as_one, as_one)

    def _of_input(self, name: str, body: Body, count: int, species: Integers, coordinates: Integers) -> dict[str, Move]:
        keys = self._settings.thermostat
        if keys is None:
            return {}
        assert keys.time is not None
        ramp = temperature_ramp(self._settings)
        bath = Bath(body, ramp, keys.time, f"{name}_ha", self._random, count, species, coordinates)
        return {name: THERMOSTATS[keys.kind].build(bath)}

    def on_rings(self, paths: Paths) -> dict[str, Move]:
        count = len(paths.thermal_motion())
        if not count:
            return {}
        keys = self._settings.thermostat
        builder = THERMOSTATS[keys.kind] if keys and THERMOSTATS[keys.kind].serves_rings else MASSIVE_CHAINS
        _, frequency = ring_modes(self._settings)
        time = (2 * pi if builder.is_oscillator else 1) / frequency
        ramp = temperature_ramp(self._settings)
        apart = np.arange(count)
        bath = Bath(paths, ramp, time, "ring_thermostat_ha", self._random, count, apart, apart)
        return {"ring_thermostat": builder.build(bath)}


class StrainedCrystal:
    """The Hamiltonian's cell as a barostat sees it. The basis functions stay the same ones while it is strained."""

    def __init__(self, job: Job, hamiltonian: Hamiltonian, method: Method) -> None:
        self._job = job
        self._hamiltonian = hamiltonian
        self._method = method
        self._has_warned = False

    @property
    def vectors(self) -> Floats:
        """The cell's vectors as rows, in bohr. Setting them strains the basis."""
        return self._hamiltonian.basis.cell.vectors

    @vectors.setter
    def vectors(self, vectors: Floats) -> None:
        first = self._job.basis.cell
        stretches = first.stretches(vectors) if np.isfinite(vectors).all() else np.array([np.inf])
        if np.abs(np.log(stretches)).max() > _LARGEST_LOG_STRETCH:
            raise NumericalError(
                "The cell has doubled or halved along an axis. Check barostat.pressure, and raise barostat.inertia."
            )
        self._hamiltonian.set_cell(replace(first, vectors=vectors))
        is_near = self._job.settings.basis.effective_cutoff is None and np.abs(stretches - 1).max() < _LARGEST_STRAIN
        if not (is_near or self._job.basis.holds_cutoff(vectors) or self._has_warned):
            self._has_warned = True
            log.warning(
                "The cell has changed so much that the plane waves no longer make up the cutoff that was asked for. Go "
                "on in a new run with system.start_from, and give basis.effective_cutoff well below basis.cutoff."
            )

    def stress(self) -> Floats:
        """Return the stress [3, 3] of the method's last energy, with ASE's sign."""
        return self._hamiltonian.stress(self._method.electrons)
