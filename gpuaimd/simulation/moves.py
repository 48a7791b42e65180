"""From the input's sections to the moves around a method."""

import logging
from collections.abc import Callable
from dataclasses import replace
from math import pi

import numpy as np

from gpuaimd.arrays import Floats, Integers
from gpuaimd.basis.planewaves.plane_waves import PlaneWaves
from gpuaimd.dynamics.ensembles.barostat import Barostat, Crystal, Strains, cell_mass
from gpuaimd.dynamics.ensembles.constraints import Rattle
from gpuaimd.dynamics.ensembles.thermostats import Body, Langevin, NoseHoover, Rescaling
from gpuaimd.dynamics.integrator import Integrator, Move
from gpuaimd.dynamics.methods.method import Method
from gpuaimd.dynamics.nuclei import Nuclei
from gpuaimd.dynamics.path_integrals.beads import Beads
from gpuaimd.dynamics.path_integrals.ring import Paths, Ring
from gpuaimd.dynamics.verlet import Verlet
from gpuaimd.errors import NumericalError
from gpuaimd.hamiltonian.hamiltonian import Hamiltonian
from gpuaimd.settings.schema import Settings
from gpuaimd.settings.structures.structure import Structure
from gpuaimd.simulation.ensembles import constraint_surface, ring_modes, temperature_ramp

log = logging.getLogger(__name__)

_LARGEST_STRAIN = 0.04  # for a fixed set of plane waves with no effective cutoff


def draw_velocities(settings: Settings, structure: Structure, nuclei: Nuclei, random: np.random.Generator) -> None:
    """At dynamics.temperature or, for atoms at rest, at the thermostat's."""
    assert settings.dynamics is not None
    temperature, shot = settings.dynamics.temperature, settings.projectile
    if temperature is None and settings.thermostat and not nuclei.velocities.any():
        temperature = settings.thermostat.temperature
    if temperature is not None:
        normals = (
            constraint_surface(settings, structure).measure(nuclei.positions, 0.0)[1] if settings.constraint else None
        )
        nuclei.thermalise(temperature, random, shot.atom - 1 if shot and shot.atom else None, normals)


def new_paths(settings: Settings, nuclei: Nuclei, random: np.random.Generator | None) -> Paths:
    """A ring starts as a point, with `random` velocities of twice the temperature: half goes to its springs."""
    (modes, frequency), thermal_energy = ring_modes(settings), temperature_ramp(settings).first
    paths = Paths(nuclei, modes, thermal_energy, frequency)
    if random is not None:
        paths.add_motion(np.sqrt(2 * thermal_energy) * random.standard_normal(len(paths.thermal_motion())))
    return paths


def new_integrator(
    settings: Settings, structure: Structure, nuclei: Nuclei, method: Method, random: np.random.Generator, *,
    crystal: Callable[[], Crystal], is_start: bool,
) -> Integrator:  # fmt: skip
    assert settings.dynamics is not None and settings.dynamics.timestep is not None
    timestep, thermostat, moves = settings.dynamics.timestep, settings.thermostat, dict[str, Move]()

    def add_bath(name: str, body: Body, kind: str, period: float, groups: Integers, counts: Integers) -> None:
        common = (body, temperature_ramp(settings), (2 * pi if "nose-hoover" in kind else 1) / period, f"{name}_ha")
        if "nose-hoover" in kind:
            moves[name] = NoseHoover(*common, groups=groups, counts=counts)
        else:
            moves[name] = (
                Langevin(*common, random) if kind == "langevin" else Rescaling(*common, random, count=counts[0])
            )

    verlet = Verlet(nuclei, method)
    if settings.constraint:
        verlet = Rattle(nuclei, method, constraint_surface(settings, structure), timestep, is_start=is_start)
    elif barostat := settings.barostat:
        strains = Strains(barostat.inertia * cell_mass(nuclei, structure.cell), is_flexible=barostat.cell == "flexible")
        verlet = Barostat(nuclei, method, crystal(), strains, barostat.pressure)
        if thermostat and thermostat.time:
            count = len(strains.motion)
            add_bath(
                "cell_thermostat", strains, thermostat.kind, thermostat.time, np.zeros(count, int), np.array([count])
            )
    if thermostat and thermostat.time:
        add_bath("thermostat", verlet, thermostat.kind, thermostat.time, *_groups(thermostat.kind, structure, nuclei))
    if isinstance(method, Beads) and (count := len(method.paths.thermal_motion())):
        kind = "langevin" if thermostat and thermostat.kind == "langevin" else "nose-hoover"
        period = (1 if kind == "langevin" else 2 * pi) / ring_modes(settings)[1]
        add_bath("ring_thermostat", method.paths, kind, period, np.arange(count), np.ones(count, int))
    moves["nuclei"] = verlet
    if isinstance(method, Beads):
        moves["ring"] = Ring(method.paths, method, temperature_ramp(settings))
    return Integrator(method, moves, timestep)


def _groups(kind: str, structure: Structure, nuclei: Nuclei) -> tuple[Integers, Integers]:
    """Each free coordinate's chain, and each chain's degrees of freedom."""
    atoms = np.nonzero(nuclei.free)[0]
    if not kind.endswith("-nose-hoover"):
        return 0 * atoms, np.array([nuclei.degrees_of_freedom()])
    labels = np.array(structure.symbols)[atoms] if kind.startswith("species") else np.arange(len(atoms))
    _, groups, counts = np.unique(labels, return_inverse=True, return_counts=True)
    return groups, counts


class StrainedCrystal:
    """The Hamiltonian's cell, in which the plane waves stay the same ones."""

    def __init__(self, hamiltonian: Hamiltonian, method: Method, waves: object) -> None:
        assert isinstance(waves, PlaneWaves)
        self._hamiltonian, self._method, self._waves, self._has_warned = hamiltonian, method, waves, False

    @property
    def vectors(self) -> Floats:
        return self._hamiltonian.basis.cell.vectors

    @vectors.setter
    def vectors(self, vectors: Floats) -> None:
        if not np.isfinite(vectors).all() or np.abs(np.log(self._waves.stretches(vectors))).max() > 0.7:
            raise NumericalError(
                "The cell has doubled or halved along an axis. Check barostat.pressure, and raise barostat.inertia."
            )
        self._hamiltonian.set_cell(replace(self._waves.cell, vectors=vectors))
        is_near = (
            self._waves.kinetic_step is None and np.abs(self._waves.stretches(vectors) - 1).max() < _LARGEST_STRAIN
        )
        if not (is_near or self._waves.holds_step(vectors) or self._has_warned):
            self._has_warned = True
            log.warning(
                "The cell has changed so much that the plane waves no longer make up the cutoff that was asked for. Go "
                "on in a new run with system.start_from, and give basis.effective_cutoff well below basis.cutoff."
            )

    def stress(self) -> Floats:
        return self._hamiltonian.stress(self._method.electrons)
