"""Text files that grow by a block for some frames: the beads, the Wannier centres, and the molecules' dipoles."""

import io
import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.formula import Formula

from gpuaimd.arrays import Floats
from gpuaimd.compute.shard import Saved, State
from gpuaimd.dynamics.frame import Frame
from gpuaimd.files import sync, write_all
from gpuaimd.settings.structures.structure import Structure
from gpuaimd.settings.system import System
from gpuaimd.settings.units import ANGSTROM
from gpuaimd.storage.folder import RunFolder
from gpuaimd.storage.geometry import described_atoms

_MOLECULES_HEADER = "step,time_fs,first_atom,formula,dipole_x_au,dipole_y_au,dipole_z_au\n"


class SampleWriter:
    """A checkpoint has the files' lengths, to which a resume takes them back."""

    def __init__(self, folder: RunFolder, structure: Structure, system: System) -> None:
        self._folder = folder
        self._structure = structure
        self._described = described_atoms(structure, system)
        self._last_step = -1
        self._sizes = dict.fromkeys((folder.beads, folder.wannier, folder.molecules), 0)

    def rewind(self) -> None:
        for path, size in self._sizes.items():
            self._sizes[path] = min(size, path.stat().st_size) if path.exists() else 0
            if path.exists():
                os.truncate(path, self._sizes[path])

    def append(self, frame: Frame, *, with_beads: bool) -> None:
        if frame.step <= self._last_step:
            return
        for path, text in self._blocks(frame, with_beads):
            with path.open("ab", buffering=0) as file:
                write_all(file.fileno(), data := text.encode(), self._sizes[path])
            self._sizes[path] += len(data)
        self._last_step = frame.step

    def _blocks(self, frame: Frame, with_beads: bool) -> Iterator[tuple[Path, str]]:
        if with_beads and frame.beads_bohr is not None:
            yield (
                self._folder.beads,
                _xyz([self._atoms(frame, own, bead=n + 1) for n, own in enumerate(frame.beads_bohr)]),
            )
        if (centres := frame.wannier_centres_bohr) is not None and frame.wannier_spreads_bohr2 is not None:
            atoms = self._atoms(frame, frame.positions_bohr) + Atoms(f"X{len(centres)}", centres / ANGSTROM)
            atoms.set_array("spread", np.pad(frame.wannier_spreads_bohr2 / ANGSTROM**2, (len(frame.positions_bohr), 0)))
            yield self._folder.wannier, _xyz([atoms])
        if frame.molecules is not None and frame.molecular_dipoles_au is not None:
            lines = [] if self._sizes[self._folder.molecules] else [_MOLECULES_HEADER]
            for members, dipole in zip(frame.molecules, frame.molecular_dipoles_au.tolist(), strict=True):
                formula = Formula.from_list([self._structure.symbols[atom] for atom in members]).format("hill")
                lines.append(",".join(map(str, (frame.step, frame.time_fs, members[0] + 1, formula, *dipole))) + "\n")
            yield self._folder.molecules, "".join(lines)

    def _atoms(self, frame: Frame, positions: Floats, **info: int) -> Atoms:
        atoms = self._described.copy()
        atoms.positions = positions / ANGSTROM
        if frame.cell_bohr is not None:
            atoms.cell = frame.cell_bohr / ANGSTROM
        atoms.info = {"step": frame.step, "time_fs": frame.time_fs} | info | atoms.info
        return atoms

    def sync(self) -> None:
        for path, size in self._sizes.items():
            if size:
                sync(path)

    def state(self) -> State:
        return {"last_step": self._last_step} | {path.name: size for path, size in self._sizes.items()}

    def restore(self, saved: Saved) -> None:
        self._last_step = int(saved.value("last_step"))
        self._sizes = {path: int(saved.value(path.name)) for path in self._sizes}


def _xyz(images: list[Atoms]) -> str:
    from ase.io.extxyz import write_extxyz

    write_extxyz(text := io.StringIO(), images)
    return text.getvalue()
