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
    """Writes beads.xyz, wannier.xyz and molecules.csv.

    A checkpoint stores the files' lengths, to which a resume takes them back.
    """

    def __init__(self, folder: RunFolder, structure: Structure, system: System) -> None:
        self._folder = folder
        self._structure = structure
        self._described = described_atoms(structure, system)
        self._last_step = -1
        self._sizes = dict.fromkeys((folder.beads, folder.wannier, folder.molecules), 0)

    def rewind(self) -> None:
        """Cut each file back to its length at the checkpoint, or to nothing in a new run."""
        for path, size in self._sizes.items():
            if path.exists():
                self._sizes[path] = min(size, path.stat().st_size)
                os.truncate(path, self._sizes[path])
            else:
                self._sizes[path] = 0

    def append(self, frame: Frame, *, with_beads: bool) -> None:
        """Append the samples that `frame` carries, unless its step is written already."""
        if frame.step <= self._last_step:
            return
        for path, text in self._blocks(frame, with_beads):
            data = text.encode()
            with path.open("ab", buffering=0) as file:
                write_all(file.fileno(), data, self._sizes[path])
            self._sizes[path] += len(data)
        self._last_step = frame.step

    def _blocks(self, frame: Frame, with_beads: bool) -> Iterator[tuple[Path, str]]:
        """Yield each file for which the frame has a sample, with the text to append."""
        if with_beads and frame.beads_bohr is not None:
            beads = [self._atoms(frame, positions, bead=n) for n, positions in enumerate(frame.beads_bohr, 1)]
            yield self._folder.beads, _xyz(beads)
        centres = frame.wannier_centres_bohr
        spreads = frame.wannier_spreads_bohr2
        if centres is not None and spreads is not None:
            atoms = self._atoms(frame, frame.positions_bohr) + Atoms(f"X{len(centres)}", centres / ANGSTROM)
            atoms.set_array("spread", np.pad(spreads / ANGSTROM**2, (len(frame.positions_bohr), 0)))
            yield self._folder.wannier, _xyz([atoms])
        if frame.molecules is not None and frame.molecular_dipoles_au is not None:
            lines = [] if self._sizes[self._folder.molecules] else [_MOLECULES_HEADER]
            for members, dipole in zip(frame.molecules, frame.molecular_dipoles_au.tolist(), strict=True):
                formula = Formula.from_list([self._structure.symbols[atom] for atom in members]).format("hill")
                cells = (frame.step, frame.time_fs, members[0] + 1, formula, *dipole)
                lines.append(",".join(map(str, cells)) + "\n")
            yield self._folder.molecules, "".join(lines)

    def _atoms(self, frame: Frame, positions: Floats, **info: int) -> Atoms:
        """Return the system at `positions` (bohr) in the frame's cell, with the step and the time in `info`."""
        atoms = self._described.copy()
        atoms.positions = positions / ANGSTROM
        if frame.cell_bohr is not None:
            atoms.cell = frame.cell_bohr / ANGSTROM
        atoms.info = {"step": frame.step, "time_fs": frame.time_fs} | info | atoms.info
        return atoms

    def sync(self) -> None:
        """Flush the files to the disk."""
        for path, size in self._sizes.items():
            if size:
                sync(path)

    def state(self) -> State:
        """Return the last step written and each file's length in bytes, for the checkpoint."""
        return {"last_step": self._last_step} | {path.name: size for path, size in self._sizes.items()}

    def restore(self, saved: Saved) -> None:
        """Read back what `state` gave. The files themselves change only in `rewind`."""
        self._last_step = int(saved.value("last_step"))
        self._sizes = {path: int(saved.value(path.name)) for path in self._sizes}


def _xyz(images: list[Atoms]) -> str:
    from ase.io.extxyz import write_extxyz

    text = io.StringIO()
    write_extxyz(text, images)
    return text.getvalue()
