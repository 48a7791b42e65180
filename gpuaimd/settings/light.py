"""The input's sections for real-time response: a kick, laser pulses, and the boundary that absorbs."""

from typing import Self

from pydantic import Field, model_validator

from gpuaimd.settings.units import read_quantity
from gpuaimd.settings.values import (
    Delay,
    Direction,
    ElectricField,
    Energy,
    Finite,
    Intensity,
    Length,
    Section,
    Time,
    WaveNumber,
)


class Kick(Section):
    """The [kick] section: a sudden, uniform change of the electrons' momentum, for an absorption spectrum."""

    strength: WaveNumber = Field(default=read_quantity("0.001 au", "wave number"))
    direction: Direction


class Pulse(Section):
    """A [[pulse]] section: a laser pulse with an amplitude or an intensity, and a photon energy or a wavelength."""

    direction: Direction
    duration: Time
    start: Delay = Field(default=read_quantity("0 fs", "time"))
    amplitude: ElectricField | None = None
    intensity: Intensity | None = None
    photon_energy: Energy | None = None
    wavelength: Length | None = None
    phase_degrees: Finite = 0.0

    @model_validator(mode="after")
    def _one_of_each_pair(self) -> Self:
        for first, second in (("amplitude", "intensity"), ("photon_energy", "wavelength")):
            if (getattr(self, first) is None) == (getattr(self, second) is None):
                raise ValueError(f"needs either {first} or {second}. Give one of them.")
        return self


class Absorber(Section):
    """The [absorber] section: an imaginary potential at the box's walls that takes up escaping electrons."""

    width: Length = Field(default=read_quantity("4 bohr", "length"))
    strength: Energy = Field(default=read_quantity("0.5 Ha", "energy"))
