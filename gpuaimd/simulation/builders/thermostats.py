"""The thermostats, by their words in thermostat.kind.

To add one, write a `ThermostatBuilder` beside its class, and give it a line in `THERMOSTATS`.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from math import pi

import numpy as np

from gpuaimd.arrays import Integers
from gpuaimd.dynamics.ensembles.thermostats import Body, Langevin, NoseHoover, Rescaling
from gpuaimd.dynamics.integrator import Move, Ramp
from gpuaimd.settings.schema import Settings
from gpuaimd.simulation.builders.registry import Registry
from gpuaimd.simulation.setup.features import Feature
from gpuaimd.simulation.setup.table import CONSTRAINT


@dataclass(frozen=True)
class Bath:
    """What a thermostat is built from. Its body is the nuclei, a barostat's cell, or the rings of a path integral."""

    body: Body
    thermal_energy: Ramp  # kT in Ha
    time: float  # a chain's period, or else the kinetic energy's relaxation time
    column: str  # of observables.csv, for the thermostat's share of the conserved energy
    random: np.random.Generator  # the run's, which the checkpoint holds
    degrees_of_freedom: int
    species: Integers  # for each coordinate of the body, a label of its element
    coordinates: Integers  # for each coordinate, a label that it shares with those that count as one with it


@dataclass(frozen=True)
class ThermostatBuilder:
    """All that a run knows of a thermostat."""

    build: Callable[[Bath], Move]
    keeps_momentum: bool  # and angular momentum
    is_oscillator: bool = False  # whether it has a mass and a period, which the time step must resolve
    serves_rings: bool = False  # whether the rings' inner modes take it, in place of a chain on each coordinate
    excludes: Mapping[Feature, str] = field(default_factory=dict)  # with the reason against each


def _chains(bath: Bath, groups: Integers, counts: Integers) -> NoseHoover:
    frequency = 2 * pi / bath.time
    return NoseHoover(bath.body, bath.thermal_energy, frequency, bath.column, groups=groups, counts=counts)


def _one_chain(bath: Bath) -> NoseHoover:
    return _chains(bath, np.zeros(len(bath.coordinates), int), np.array([bath.degrees_of_freedom]))


def _chain_on_each_species(bath: Bath) -> NoseHoover:
    return _chains(bath, *np.unique(bath.species, return_inverse=True, return_counts=True)[1:])


def _chain_on_each_coordinate(bath: Bath) -> NoseHoover:
    return _chains(bath, *np.unique(bath.coordinates, return_inverse=True, return_counts=True)[1:])


def _langevin(bath: Bath) -> Langevin:
    return Langevin(bath.body, bath.thermal_energy, 1 / bath.time, bath.column, bath.random)


def _rescaling(bath: Bath) -> Rescaling:
    rate = 1 / bath.time
    return Rescaling(bath.body, bath.thermal_energy, rate, bath.column, bath.random, count=bath.degrees_of_freedom)


def _separate_chains(build: Callable[[Bath], Move]) -> ThermostatBuilder:
    excludes = {CONSTRAINT: "such chains are not canonical under constraints"}
    return ThermostatBuilder(build, keeps_momentum=False, is_oscillator=True, excludes=excludes)


MASSIVE_CHAINS = _separate_chains(_chain_on_each_coordinate)
THERMOSTATS = Registry(
    "thermostat.kind",
    {
        "nose-hoover": ThermostatBuilder(_one_chain, keeps_momentum=True, is_oscillator=True),
        "species-nose-hoover": _separate_chains(_chain_on_each_species),
        "massive-nose-hoover": MASSIVE_CHAINS,
        "langevin": ThermostatBuilder(_langevin, keeps_momentum=False, serves_rings=True),
        "csvr": ThermostatBuilder(_rescaling, keeps_momentum=True),
    },
)


def keeps_momentum(settings: Settings) -> bool:
    """Whether the run conserves momentum and angular momentum, as far as its thermostat goes."""
    return settings.thermostat is None or THERMOSTATS[settings.thermostat.kind].keeps_momentum
