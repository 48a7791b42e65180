"""A job: all that defines a run, with no default left open and no file left to read."""

from dataclasses import dataclass, replace
from functools import cached_property

import tomli_w

from gpuaimd.dynamics.nuclei import Nuclei
from gpuaimd.electrons.occupations import OccupationRule
from gpuaimd.settings.reading import Table, changed
from gpuaimd.settings.schema import Dynamics, Settings
from gpuaimd.settings.structures.structure import Structure
from gpuaimd.simulation.builders.bases.builder import BasisBuilder, Species
from gpuaimd.simulation.builders.thermostats import keeps_momentum
from gpuaimd.simulation.setup.electron_count import count_electrons
from gpuaimd.species.ions import Ions


@dataclass(frozen=True)
class Job:
    """The settings, the structure at the start, each element's pseudopotential, and the builder of the basis."""

    settings: Settings
    structure: Structure
    pseudopotentials: Species
    basis: BasisBuilder

    @cached_property
    def ions(self) -> Ions:
        """Each atom's pseudopotential and charge."""
        return Ions(self.structure.symbols, self.pseudopotentials)

    @cached_property
    def occupation_rule(self) -> OccupationRule:
        """How many electrons each spin has, and how they fill the states."""
        rule = count_electrons(self.settings, self.ions, bool(self.structure.periodic.any()))
        return replace(rule, shares_levels=self.basis.shares_levels)

    @property
    def spins(self) -> int:
        """The number of spins: 1 if they are alike, and else 2."""
        return len(self.occupation_rule.electrons)

    @property
    def dynamics(self) -> Dynamics:
        """The section [dynamics], of a job that has one."""
        assert self.settings.dynamics is not None
        return self.settings.dynamics

    @property
    def timestep(self) -> float:
        """The nuclei's time step in atomic units, once it has been chosen."""
        assert self.dynamics.timestep is not None
        return self.dynamics.timestep

    @property
    def steps(self) -> int:
        """The number of steps from the start of the run. It is 0 for a ground state."""
        return (self.settings.dynamics and self.settings.dynamics.steps) or 0

    @property
    def open_keys(self) -> list[str]:
        """The keys of [dynamics] that wait for the ground state. The time step waits with them."""
        return self.settings.dynamics.open_keys() if self.settings.dynamics else []

    @property
    def projectile(self) -> int | None:
        """The projectile's atom, counted from 0, if there is one."""
        shot = self.settings.projectile
        return shot.atom - 1 if shot and shot.atom else None

    @property
    def beads(self) -> int:
        """The number of beads, which is 1 for classical nuclei."""
        return self.settings.path_integral.beads if self.settings.path_integral else 1

    @property
    def is_singlet(self) -> bool:
        """Whether the electrons are in the first excited singlet."""
        return self.settings.system.state == "s1"

    def with_settings(self, **changes: Table) -> "Job":
        """Return the job with other values for some keys, given by section."""
        return replace(self, settings=changed(self.settings, **changes))

    def nuclei(self) -> Nuclei:
        """Return the nuclei as they are at the start."""
        return nuclei_of(self.settings, self.structure)

    def input_text(self) -> str:
        """Return the settings as an input file, with their defaults filled in."""
        return tomli_w.dumps(self.settings.as_table()).encode(errors="backslashreplace").decode()


def nuclei_of(settings: Settings, start: Structure) -> Nuclei:
    """Return the nuclei of a structure, with the motions that the settings conserve or constrain."""
    has_rings = settings.path_integral is not None and settings.path_integral.beads > 1  # which trade angular momentum
    return Nuclei(
        start.masses,
        start.positions,
        start.velocities,
        start.free,
        can_rotate=not (start.periodic.any() or has_rings),
        keeps_momentum=keeps_momentum(settings),
        constraints=len(settings.constraint or ()),
    )
