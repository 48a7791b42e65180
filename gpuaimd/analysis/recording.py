"""A run's folder, read back as evenly spaced series in atomic units."""

import tomllib
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from ase import Atoms

from gpuaimd.arrays import Floats, Integers
from gpuaimd.errors import InputError
from gpuaimd.files import read_text
from gpuaimd.settings.reading import validate
from gpuaimd.settings.units import ANGSTROM, DALTON, FEMTOSECOND
from gpuaimd.storage.folder import RunFolder
from gpuaimd.storage.table import read_table
from gpuaimd.storage.trajectory import FORCE_UNIT, read_frames, read_system

_LEAST_SAMPLES = 16
_FRAMES_PER_FS = 2  # at most; more add nothing to a vibrational spectrum


def _last_even_stretch(steps: Integers) -> slice:
    uneven = np.flatnonzero(np.diff(steps, 2)) if len(steps) > 2 else np.zeros(0, int)
    return slice(uneven[-1] + 1 if len(uneven) else 0, None)


def even_frames(folder: RunFolder, atoms: int, most: int) -> Any:
    """From the latest stretch with one stride, thinned out if there are more than `most`."""
    kept: list[Any] = []
    stride, seen = 1, 0
    for block in read_frames(folder, atoms):
        kept += [block[-seen % stride :: stride].copy()]
        seen += len(block)
        while sum(map(len, kept)) > most:
            kept, stride = [np.concatenate(kept)[::2]], 2 * stride
    frames: Any = np.concatenate(kept) if kept else np.zeros(0)
    return frames[_last_even_stretch(frames["step"])] if len(frames) else frames


@dataclass(frozen=True)
class Series:
    steps: Integers
    interval: float
    values: Floats  # [sample, ...]


@dataclass(frozen=True)
class Motion:
    """Arrays are [frame, atom, axis]."""

    steps: Integers
    interval: float
    masses: Floats
    positions: Floats
    velocities: Floats
    forces: Floats


class Recording:
    """Works on a run in progress. What came before the time `skip` is left out."""

    def __init__(self, folder: RunFolder, skip: float = 0.0) -> None:
        if not folder.observables.is_file():
            raise InputError(f"{folder.path} holds no dynamics. Give the folder that `gpuaimd run` wrote.")
        try:
            table = tomllib.loads(read_text(folder.resolved_input, "resolved input"))
        except tomllib.TOMLDecodeError as error:
            raise InputError(f"{folder.resolved_input} is damaged ({error}). A resume writes it again.") from None
        self.folder, self.settings = folder, validate(table, str(folder.resolved_input))
        if self.settings.dynamics is None or self.settings.dynamics.timestep is None:
            raise InputError(f"{folder.path} holds only a ground state. Give a run with [dynamics].")
        self.dynamics, self.timestep = self.settings.dynamics, float(self.settings.dynamics.timestep)
        self.table, self.first_step = read_table(folder.observables), skip / self.timestep - 1e-6
        self._check_length(self.column("step") >= self.first_step, "steps", "Run it longer, or skip less.")

    def column(self, name: str) -> Floats:
        if name not in self.table:
            raise InputError(f"{self.folder.observables} lacks the column {name}. Put the original back.")
        return self.table[name]

    def _check_length(self, kept: Integers, what: str, remedy: str) -> None:
        if (count := np.count_nonzero(kept)) < _LEAST_SAMPLES:
            raise InputError(f"{self.folder.path} has {count} {what} to work with, which is too few. {remedy}")

    @property
    def mu(self) -> float | None:
        return self.dynamics.mu if self.dynamics.method == "ehrenfest" else None

    @property
    def label(self) -> str:
        """The same for runs whose spectra can be averaged."""
        if path := self.settings.path_integral:
            return f"centroids of {path.beads} beads"
        if self.dynamics.method == "car-parrinello":
            return f"car-parrinello {self.dynamics.electron_mass:g} au"
        return self.dynamics.method if self.mu is None else f"mu = {self.mu:g}"

    @cached_property
    def system(self) -> Atoms:
        return read_system(self.folder)

    @cached_property
    def motion(self) -> Motion:
        most = int(_FRAMES_PER_FS * self.column("time_fs")[-1]) + 8 * _LEAST_SAMPLES
        frames = even_frames(self.folder, len(self.system), most)
        kept = frames["step"] >= self.first_step if len(frames) else np.zeros(0, bool)
        self._check_length(kept, "frames", "Run it longer, or lower output.trajectory_every.")
        frames = frames[kept]
        return Motion(
            frames["step"], self.timestep * float(frames["step"][1] - frames["step"][0]),
            self.system.get_masses() * DALTON, frames["position"] * ANGSTROM,
            frames["velocity"] * ANGSTROM / FEMTOSECOND, frames["force"] * FORCE_UNIT,
        )  # fmt: skip

    @cached_property
    def dipole(self) -> Series | None:
        if "dipole_x_au" not in self.table:
            return None
        values, steps = np.column_stack([self.column(f"dipole_{axis}_au") for axis in "xyz"]), self.column("step")
        kept = np.flatnonzero(np.isfinite(values[:, 0]) & (steps >= self.first_step))
        if len(kept := kept[_last_even_stretch(steps[kept])]) < _LEAST_SAMPLES:
            return None
        return Series(steps[kept].astype(int), self.timestep * (steps[kept[1]] - steps[kept[0]]), values[kept])
