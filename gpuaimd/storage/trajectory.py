"""The H5MD trajectory, and the journal that protects it.

A kill can ruin an HDF5 file that is open for writing. So while a run lasts, frames go to a journal of
plain records, which is the truth for as long as it exists. The H5MD file catches up at checkpoints,
and is made anew from the journal on a restart. A clean end removes the journal.
"""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from ase import Atoms
from ase import units as ase_units
from ase.data import atomic_numbers

from gpuaimd import __version__
from gpuaimd.dynamics.frame import Frame
from gpuaimd.errors import InputError
from gpuaimd.files import replacing, sync, write_all
from gpuaimd.settings.structures.structure import Structure, hold_axes
from gpuaimd.settings.system import System
from gpuaimd.settings.units import ANGSTROM, DALTON, FEMTOSECOND
from gpuaimd.storage.folder import RunFolder
from gpuaimd.storage.geometry import described_atoms
from gpuaimd.storage.hdf5 import writing_hdf5

_PARTICLES = "particles/trajectory"
_EDGES = f"{_PARTICLES}/box/edges/value"
_UNITS = {"position": "Angstrom", "velocity": "Angstrom fs-1", "force": "kJ mol-1 Angstrom-1"}
FORCE_UNIT = ase_units.kJ / ase_units.mol / ase_units.Hartree / ANGSTROM  # in Ha/bohr
_BLOCK_BYTES = 8 << 20

Records = Any  # a structured array of `_record`


def _record(atoms: int) -> np.dtype[Any]:
    by_atom = ((name, "<f8", (atoms, 3)) for name in _UNITS)
    return np.dtype([("step", "<i8"), ("time", "<f8"), *by_atom, ("edges", "<f8", (3, 3))])


def read_frames(folder: RunFolder, atoms: int) -> Iterator[Records]:
    """Blocks of frames, in the units of the H5MD file. Safe on a run in progress."""
    record = _record(atoms)
    block = max(1, _BLOCK_BYTES // record.itemsize)
    try:
        journal = folder.journal.open("rb")
    except FileNotFoundError:
        yield from _read_h5md(folder.trajectory, record, block) if folder.trajectory.exists() else ()
        return
    with journal:
        while len(data := journal.read(block * record.itemsize)) >= record.itemsize:
            yield np.frombuffer(data, record, len(data) // record.itemsize)
            if len(data) % record.itemsize:
                return


def _read_h5md(path: Path, record: np.dtype[Any], block: int) -> Iterator[Records]:
    try:
        with h5py.File(path, "r", locking=False) as file:
            columns = _columns(file)
            for first in range(0, len(columns["step"]), block):
                records = np.zeros(min(block, len(columns["step"]) - first), record)
                for name, column in columns.items():
                    records[name] = column[first : first + block]
                yield records
    except (OSError, KeyError, ValueError, RuntimeError) as error:
        raise InputError(f"{path} is damaged ({error}). Restore it, or move it away to go on without it.") from None


def _columns(file: h5py.File) -> dict[str, h5py.Dataset]:
    group = file[_PARTICLES]
    columns = {name: group[f"position/{name}"] for name in ("step", "time")} | {n: group[f"{n}/value"] for n in _UNITS}
    return columns | ({"edges": file[_EDGES]} if _EDGES in file else {})


class TrajectoryWriter:
    def __init__(self, folder: RunFolder, structure: Structure, system: System, last_step: int) -> None:
        """Keeps the frames up to `last_step`."""
        self._folder, self._record = folder, _record(len(structure.symbols))
        self._edges = structure.cell / ANGSTROM
        self._last_step, self._journalled, self._published = -1, 0, 0
        with replacing(folder.journal) as scratch, scratch.open("wb") as journal:
            for records in read_frames(folder, len(structure.symbols)):
                # After a power cut, what follows the last checkpoint can be zeros.
                rising = np.diff(records["step"], prepend=self._last_step) > 0
                kept = records[np.logical_and.accumulate(rising & (records["step"] <= last_step))]
                journal.write(kept.tobytes())
                self._journalled += len(kept)
                self._last_step = int(kept["step"].max(initial=self._last_step))
                if len(kept) < len(records):
                    break
        self._descriptor = os.open(folder.journal, os.O_RDWR | os.O_APPEND)
        with replacing(folder.trajectory) as scratch:
            _create_h5md(scratch, structure, system)
            self._publish(scratch)

    def append(self, frame: Frame) -> None:
        if frame.step <= self._last_step:
            return
        arrays = (frame.positions_bohr / ANGSTROM, frame.velocities_au * FEMTOSECOND / ANGSTROM)
        edges = self._edges if frame.cell_bohr is None else frame.cell_bohr / ANGSTROM
        record = np.array((frame.step, frame.time_fs, *arrays, frame.forces_ha_bohr / FORCE_UNIT, edges), self._record)
        write_all(self._descriptor, record.tobytes(), self._journalled * self._record.itemsize)
        self._last_step, self._journalled = frame.step, self._journalled + 1

    def sync(self) -> None:
        os.fsync(self._descriptor)
        self._publish(self._folder.trajectory)

    def _publish(self, path: Path) -> None:
        size, block = self._record.itemsize, max(1, _BLOCK_BYTES // self._record.itemsize)
        with writing_hdf5(path, "r+", (self._journalled - self._published) * size) as file:
            for first in range(self._published, self._journalled, block):
                records = np.frombuffer(os.pread(self._descriptor, block * size, first * size), self._record)
                for name, column in _columns(file).items():
                    column.resize(first + len(records), axis=0)
                    column[first:] = records[name]
        self._published = self._journalled

    def finish(self) -> None:
        self.sync()
        sync(self._folder.trajectory)
        self._folder.journal.unlink()

    def close(self) -> None:
        os.close(self._descriptor)


def _create_h5md(path: Path, structure: Structure, system: System) -> None:
    """H5MD 1.1: de Buyl, Colberg and Hoefling, Comput. Phys. Commun. 185, 1546 (2014)."""
    atoms = len(structure.symbols)
    with writing_hdf5(path, "w", 0) as file:
        file.create_group("h5md").attrs["version"] = [1, 1]
        file.create_group("h5md/author").attrs["name"] = "N/A"
        file.create_group("h5md/creator").attrs.update(name="gpuaimd", version=__version__)
        file.create_group("h5md/modules/units").attrs["version"] = [1, 0]
        group = file.create_group(_PARTICLES)
        group.create_group("box").attrs.update(dimension=3, boundary=np.where(structure.periodic, b"periodic", b"none"))
        group["species"] = [atomic_numbers[symbol] for symbol in structure.symbols]
        group.create_dataset("mass", data=structure.masses / DALTON).attrs["unit"] = "g mol-1"
        step, time = (file.create_dataset(None, (0,), kind, maxshape=(None,), chunks=(512,)) for kind in ("i8", "f8"))
        time.attrs["unit"] = "fs"
        series = {name: (unit, atoms) for name, unit in _UNITS.items()}
        series |= {"box/edges": (_UNITS["position"], 3)} if structure.periodic.any() else {}
        for name, (unit, rows) in series.items():
            group[f"{name}/step"], group[f"{name}/time"] = step, time
            layout = {"maxshape": (None, rows, 3), "chunks": (max(1, 1024 // rows), rows, 3)}
            group.create_dataset(f"{name}/value", (0, rows, 3), "f8", **layout).attrs["unit"] = unit
        parameters = file.create_group("parameters")
        parameters.attrs.update(described_atoms(structure, system).info, cell=structure.cell / ANGSTROM)
        parameters["free"] = structure.free.astype("i1")


def read_system(folder: RunFolder) -> Atoms:
    """The elements, masses and cell, with no positions; also the fixed axes, charge and spin, if they are stored."""
    try:
        with h5py.File(folder.trajectory, "r", locking=False) as file:
            group, cell = file[_PARTICLES], file["parameters"].attrs["cell"]
            periodic = group["box"].attrs["boundary"] == b"periodic"
            atoms = Atoms(group["species"][()], masses=group["mass"][()], cell=cell, pbc=periodic)
            stored = file["parameters"].attrs
            atoms.info = {key: int(stored[key]) for key in ("charge", "unpaired_electrons") if key in stored}
            if "parameters/free" in file:
                hold_axes(atoms, file["parameters/free"][()].astype(bool))
            return atoms
    except (OSError, KeyError):
        raise InputError(
            f"{folder.path} has no readable trajectory. Give the folder of a run; if it was killed, resume it first."
        ) from None
