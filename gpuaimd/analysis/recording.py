"""A run's folder, read back as evenly spaced series in atomic units."""

import tomllib
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from ase import Atoms

from gpuaimd.arrays import Floats, Integers
from gpuaimd.errors import InputError
from gpuaimd.files import read_text
from gpuaimd.settings.reading import validate
from gpuaimd.settings.units import ANGSTROM, DALTON, FEMTOSECOND
from gpuaimd.storage.folder import RunFolder
from gpuaimd.storage.table import read_table
from gpuaimd.storage.trajectory import FORCE_UNIT, FrameRecords, read_frames, read_system, record_type

_LEAST_SAMPLES = 16
_FRAMES_PER_FS = 2  # at most; more add nothing to a vibrational spectrum
_SPARE_FRAMES = 8 * _LEAST_SAMPLES  # so that a very short run is not thinned out
_STEP_ROUNDING = 1e-6  # a skipped time that is a whole number of steps keeps the step at its end


def _last_even_stretch(steps: Integers) -> slice:
    """Return the longest tail of `steps` that has one stride. A resume may have changed the stride."""
    changes = np.flatnonzero(np.diff(steps, 2))
    start = changes[-1] + 1 if len(changes) else 0
    return slice(start, None)


def even_frames(folder: RunFolder, atoms: int, most: int) -> FrameRecords:
    """Return evenly spaced frames from the trajectory's latest stretch with one stride.

    While there are more than `most`, every second frame is dropped. The units are those of the H5MD file.
    """
    kept: list[FrameRecords] = []
    stride = 1
    seen = 0
    for block in read_frames(folder, atoms):
        first = -seen % stride
        kept.append(block[first::stride].copy())
        seen += len(block)
        while sum(map(len, kept)) > most:
            kept = [np.concatenate(kept)[::2]]
            stride *= 2
    frames = np.concatenate(kept) if kept else np.zeros(0, record_type(atoms))
    return frames[_last_even_stretch(frames["step"])]


@dataclass(frozen=True)
class Series:
    """Evenly spaced samples of a quantity, in atomic units."""

    steps: Integers  # [sample]
    interval: float  # the time between samples
    values: Floats  # [sample, ...]


@dataclass(frozen=True)
class Motion:
    """Evenly spaced frames of a trajectory, in atomic units. The vectors are [frame, atom, axis]."""

    steps: Integers  # [frame]
    interval: float  # the time between frames
    masses: Floats  # [atom]
    positions: Floats
    velocities: Floats
    forces: Floats


class Recording:
    """The settings, observables and trajectory of a run with dynamics, which may still be in progress.

    What came before the time `skip`, in atomic units, is left out of `motion` and `dipole`.
    """

    def __init__(self, folder: RunFolder, skip: float = 0.0) -> None:
        if not folder.observables.is_file():
            raise InputError(f"{folder.path} holds no dynamics. Give the folder that `gpuaimd run` wrote.")
        try:
            table = tomllib.loads(read_text(folder.resolved_input, "resolved input"))
        except tomllib.TOMLDecodeError as error:
            raise InputError(f"{folder.resolved_input} is damaged ({error}). A resume writes it again.") from None
        self.folder = folder
        self.settings = validate(table, str(folder.resolved_input))
        if self.settings.dynamics is None or self.settings.dynamics.timestep is None:
            raise InputError(f"{folder.path} holds only a ground state. Give a run with [dynamics].")
        self.dynamics = self.settings.dynamics
        self.timestep = float(self.settings.dynamics.timestep)
        self.table = read_table(folder.observables)
        self.first_step = skip / self.timestep - _STEP_ROUNDING
        self._check_length(self.column("step") >= self.first_step, "steps", "Run it longer, or skip less.")

    def column(self, name: str) -> Floats:
        """Return a whole column of observables.csv, in the unit that its name gives."""
        if name not in self.table:
            raise InputError(f"{self.folder.observables} lacks the column {name}. Put the original back.")
        return self.table[name]

    def _check_length(self, kept: Integers, what: str, remedy: str) -> None:
        count = np.count_nonzero(kept)
        if count < _LEAST_SAMPLES:
            raise InputError(f"{self.folder.path} has {count} {what} to work with, which is too few. {remedy}")

    @property
    def mu(self) -> float | None:
        """Return the factor mu by which the electrons were slowed, or None if the run's method has no such key."""
        return self.dynamics.own("mu")

    @property
    def label(self) -> str:
        """Return the run's name in tables and legends. Runs with one label have spectra that can be averaged."""
        if self.settings.path_integral:
            return f"centroids of {self.settings.path_integral.beads} beads"
        electron_mass = self.dynamics.own("electron_mass")
        if electron_mass is not None:
            return f"{self.dynamics.method} {electron_mass:g} au"
        if self.mu is not None:
            return f"mu = {self.mu:g}"
        return self.dynamics.method

    @cached_property
    def system(self) -> Atoms:
        """Return the run's elements, masses and cell, as ASE atoms with no positions."""
        return read_system(self.folder)

    @cached_property
    def motion(self) -> Motion:
        """Return the trajectory after the skipped time, thinned out to what a vibrational spectrum needs."""
        most = int(_FRAMES_PER_FS * self.column("time_fs")[-1]) + _SPARE_FRAMES
        frames = even_frames(self.folder, len(self.system), most)
        kept = frames["step"] >= self.first_step
        self._check_length(kept, "frames", "Run it longer, or lower output.trajectory_every.")
        frames = frames[kept]
        return Motion(
            steps=frames["step"],
            interval=self.timestep * float(frames["step"][1] - frames["step"][0]),
            masses=self.system.get_masses() * DALTON,
            positions=frames["position"] * ANGSTROM,
            velocities=frames["velocity"] * ANGSTROM / FEMTOSECOND,
            forces=frames["force"] * FORCE_UNIT,
        )

    @cached_property
    def dipole(self) -> Series | None:
        """Return the dipole [sample, axis] after the skipped time, or None if the run has too few samples of it."""
        if "dipole_x_au" not in self.table:
            return None
        values = np.column_stack([self.column(f"dipole_{axis}_au") for axis in "xyz"])
        steps = self.column("step")
        kept = np.flatnonzero(np.isfinite(values[:, 0]) & (steps >= self.first_step))
        kept = kept[_last_even_stretch(steps[kept])]
        if len(kept) < _LEAST_SAMPLES:
            return None
        interval = self.timestep * (steps[kept[1]] - steps[kept[0]])
        return Series(steps[kept].astype(int), interval, values[kept])
