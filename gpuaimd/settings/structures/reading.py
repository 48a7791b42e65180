"""From a structure file to ASE's atoms."""

import logging
import re
import tempfile
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms

from gpuaimd.errors import InputError
from gpuaimd.files import decode, read_bytes
from gpuaimd.settings.structures.cp2k import looks_like_cp2k_input, read_cp2k_input
from gpuaimd.settings.structures.espresso import looks_like_espresso_input, read_espresso_input
from gpuaimd.settings.structures.lammps import (
    looks_like_lammps_data,
    looks_like_lammps_dump,
    read_lammps_data,
    read_lammps_dump,
)
from gpuaimd.settings.structures.source import Source
from gpuaimd.settings.structures.xyz import looks_like_xyz, read_xyz

log = logging.getLogger(__name__)


# ASE's name of a format, and its reader. ASE alone reads every other format.
_READERS: dict[str, Callable[[Source], Atoms]] = {
    "extxyz": read_xyz,
    "xyz": read_xyz,
    "lammps-data": read_lammps_data,
    "lammps-dump-text": read_lammps_dump,
    "espresso-in": read_espresso_input,
    "cp2k-restart": read_cp2k_input,
}
# The formats that a file's text gives away, whatever its name, in the order in which they are tried.
_SIGNATURES: dict[str, Callable[[str], bool]] = {
    "lammps-dump-text": looks_like_lammps_dump,
    "lammps-data": looks_like_lammps_data,
    "espresso-in": looks_like_espresso_input,
    "cp2k-restart": looks_like_cp2k_input,
    "extxyz": looks_like_xyz,
}
_SUFFIXES = {
    ".xyz": "extxyz",
    ".extxyz": "extxyz",
    ".lammps-data": "lammps-data",
    ".lammpstrj": "lammps-dump-text",
    ".pwi": "espresso-in",
}


def read_atoms(path: Path, format_name: str | None = None, elements: Sequence[str] | None = None) -> Atoms:
    """The last structure in a file. `format_name` and `elements` are `system.format` and `system.elements`."""
    raw = read_bytes(path, "structure file")
    source = Source(path, decode(raw), None if elements is None else tuple(elements))
    kind = format_name or _SUFFIXES.get(path.suffix.lower())
    kind = kind or next((name for name, matches in _SIGNATURES.items() if matches(source.text)), None)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # ASE's remarks on cell settings and missing fields
            frames = [_READERS[kind](source)] if kind in _READERS else _by_ase(path, raw)
    except InputError:
        raise
    except Exception as error:  # ASE's readers raise whatever their parsing runs into
        raise InputError(
            f"Cannot read the structure file {path} ({type(error).__name__}: {error}). Check that it is whole, "
            "and that its name tells its format, as .xyz, .cif, .pdb and POSCAR do."
        ) from None
    if not frames:
        raise InputError(f"{path} holds no structure. Check that its name tells its format.")
    if len(frames) > 1:
        log.warning("%s holds %d frames. The last one is used.", path, len(frames))
    return frames[-1]


def _by_ase(path: Path, raw: bytes) -> list[Any]:
    from ase.io import formats, read

    kind = formats.filetype(str(path)) if path.suffix.lower() not in (".cif", ".pdb") else None
    is_text = kind is None or not (formats.ioformats[kind].isbinary or formats.get_compression(str(path))[1])
    if not is_text or kind == "db":
        return read(str(path), ":", do_not_split_by_at_sign=True)
    text = re.sub(r"\A\s*\n", "", decode(raw)) if kind is None else decode(raw)
    with tempfile.TemporaryDirectory() as folder:
        tidied = Path(folder, f"structure{path.suffix.lower()}")
        tidied.write_text(text, encoding="ascii", errors="replace")
        frames = read(tidied, ":", format=kind)
    for atoms in frames:
        if np.allclose(atoms.cell.lengths(), 1):  # the PDB format's way to say "no cell"
            atoms.pbc = False
    return frames
