"""From a structure file to ASE's atoms, by the reader that its format has."""

import logging
import re
import tempfile
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
from ase import Atoms

from gpuaimd.errors import InputError
from gpuaimd.files import LARGEST_FILE, decode, read_part
from gpuaimd.settings.structures.detection import COMPRESSIONS, SIGNATURES, checked_format, detected_format
from gpuaimd.settings.structures.formats.atom_types import refuse_elements
from gpuaimd.settings.structures.formats.cif import read_cif
from gpuaimd.settings.structures.formats.cp2k.input import read_cp2k_input
from gpuaimd.settings.structures.formats.espresso.input import read_espresso_input
from gpuaimd.settings.structures.formats.gro import read_gro
from gpuaimd.settings.structures.formats.lammps.data import read_lammps_data
from gpuaimd.settings.structures.formats.lammps.dump import read_lammps_dump
from gpuaimd.settings.structures.formats.others import complete_other_format
from gpuaimd.settings.structures.formats.pdb import read_pdb
from gpuaimd.settings.structures.formats.poscar import read_poscar
from gpuaimd.settings.structures.formats.source import Source
from gpuaimd.settings.structures.formats.xyz import read_xyz

log = logging.getLogger(__name__)

# ASE's name of a format, and its reader. ASE alone reads every other format.
_READERS: dict[str, Callable[[Source], Atoms]] = {
    "extxyz": read_xyz,
    "vasp": read_poscar,
    "cif": read_cif,
    "proteindatabank": read_pdb,
    "gromacs": read_gro,
    "lammps-data": read_lammps_data,
    "lammps-dump-text": read_lammps_dump,
    "espresso-in": read_espresso_input,
    "cp2k-restart": read_cp2k_input,
}
# What the start of an honest file has, for the formats of long runs that ASE can read in place.
_LONG_OUTPUTS = {
    "traj": r"\A- of Ulm",
    "db": r"\ASQLite format",
    "vasp-out": r"\A\s*vasp\.\d",
    "vasp-xml": r"<modeling>",
    "vasp-xdatcar": r"configuration=",
    "espresso-out": r"Program PWSCF",
    "aims-output": r"Invoking FHI-aims",
    "gaussian-out": r"Entering Gaussian System",
}
# Where a frame starts, in the trajectories whose end can be read without the rest.
_FRAME_STARTS = {
    "extxyz": r"^[ \t]*\d+[ \t]*\n(?![ \t]*\w+([ \t]+-?\d*\.\d\S*){3})",  # a count, and no comment above an atom
    "gromacs": r"^.*\n *\d+ *\n",
    "proteindatabank": r"^(CRYST1|MODEL)",
    "lammps-dump-text": r"^ITEM: TIMESTEP",
}
_HEAD = 1 << 18  # bytes in which a format must show itself
_PATIENCE = 8 << 20  # bytes that a reader searches for the fault of a file whose format does not show


def read_atoms(path: Path, format_name: str | None = None, elements: Sequence[str] | None = None) -> Atoms:
    """Return the last structure in a file. `format_name` and `elements` are `system.format` and `system.elements`."""
    kind = None if format_name is None else checked_format(format_name, _READERS)
    raw = read_part(path, "structure file", 0, LARGEST_FILE + 1)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # ASE's remarks on cell settings and missing fields
            atoms = _read(path, raw, kind, None if elements is None else tuple(elements))
    except InputError:
        raise
    except Exception as error:  # ASE's readers raise whatever their parsing runs into
        raise InputError(
            f"Cannot read the structure file {path} ({type(error).__name__}: {str(error)[:200]}). Check that it is "
            "whole, and that its name or system.format tells its format, as .xyz, .cif, .pdb and POSCAR do."
        ) from None
    _adopt_results(atoms)
    return atoms


def _read(path: Path, raw: bytes, kind: str | None, elements: tuple[str, ...] | None) -> Atoms:
    """Read a file of the format `kind`, or None to detect it. `raw` is the file, or its start if it is too long."""
    from ase.io.formats import ioformats, open_with_compression

    if path.suffix in COMPRESSIONS:
        with open_with_compression(str(path), "rb") as file:
            raw = file.read(LARGEST_FILE + 1)
    if not raw.strip():
        raise InputError(f"The structure file {path} is empty. Check the path, or save the structure again.")
    head = decode(raw[:_HEAD])
    kind = kind or detected_format(path, raw[:_HEAD], head)
    if len(raw) > LARGEST_FILE:
        return _read_long_file(path, kind, head, elements)
    is_binary = kind not in _READERS and (kind == "db" or ioformats[kind].isbinary)
    source = Source(path, "" if is_binary else decode(raw), elements)
    if source.text.count("\0", 0, _HEAD) > 1:
        raise InputError(f"{path} is not text, as a file of the format {kind} is. Check the path and system.format.")
    if kind not in _READERS:
        return _read_other_format(source, kind, raw if is_binary else source.text.encode("ascii", "replace"))
    if len(raw) > _PATIENCE and not SIGNATURES[kind](head):
        raise InputError(f"{path} does not start as a file of the format {kind} does. Check the path and the name.")
    return _READERS[kind](source)


def _read_long_file(path: Path, kind: str, head: str, elements: tuple[str, ...] | None) -> Atoms:
    """Read the last frame of a file that is too long to hold in memory."""
    if kind in _FRAME_STARTS and path.suffix not in COMPRESSIONS and SIGNATURES[kind](head):
        return _READERS[kind](_end_of_trajectory(path, kind, head, elements))
    if not (kind in _LONG_OUTPUTS and re.search(_LONG_OUTPUTS[kind], head)):
        raise InputError(
            f"{path} holds over {LARGEST_FILE >> 20} MB, and is no trajectory whose last frame can be found "
            "without reading it all. Check the path, or save that frame in a file of its own."
        )
    source = Source(path, "", elements)
    refuse_elements(source)
    log.warning("%s is long. Its last frame is used.", path)
    atoms = _by_ase(path, kind, slice(-1, None))[0]
    complete_other_format(source, kind, atoms)
    return atoms


def _read_other_format(source: Source, kind: str, content: bytes) -> Atoms:
    """Let ASE read a format that has no reader here, from a copy that holds the unpacked and tidied `content`."""
    refuse_elements(source)
    path = source.path
    suffix = "" if path.suffix in COMPRESSIONS else path.suffix.lower()
    with tempfile.TemporaryDirectory() as folder:
        tidied = Path(folder, f"structure{suffix}")
        tidied.write_bytes(content)
        frames = _by_ase(tidied, kind, slice(None))
    if not frames:
        raise InputError(f"{path} holds no structure. Check that its name or system.format tells its format.")
    source.warn_of_frames(len(frames))
    if np.allclose(frames[-1].cell.lengths(), 1):  # some formats' way to say "no cell"
        frames[-1].pbc = False
    complete_other_format(source, kind, frames[-1])
    return frames[-1]


def _end_of_trajectory(path: Path, kind: str, head: str, elements: tuple[str, ...] | None) -> Source:
    """Return the file's preamble and its last frames, under a name that tells messages to count lines from there."""
    pattern = re.compile(_FRAME_STARTS[kind], re.MULTILINE)
    first = pattern.search(head)
    end = read_part(path, "structure file", path.stat().st_size - LARGEST_FILE // 2, LARGEST_FILE)
    tail = decode(end.partition(b"\n")[2])
    starts = [match.start() for match in pattern.finditer(tail)]
    if first is None or not starts:
        raise InputError(
            f"{path} has no frame that starts in its last {LARGEST_FILE >> 21} MB. Save one in a file of its own."
        )
    preamble = head[: first.start()]
    if kind == "proteindatabank" and "CRYST1" not in tail:  # one cell serves all models
        preamble += "".join(re.findall(r"^CRYST1.*\n", head, re.MULTILINE)[:1])
    start = min(starts[-4:])  # several frames, since the last may be cut short
    return Source(path.with_name(f"{path.name} (its end)"), preamble + tail[start:], elements)


def _by_ase(path: Path, kind: str, frames: slice) -> list[Atoms]:
    from ase.io import read

    return list(read(str(path), frames, format=kind, do_not_split_by_at_sign=True))


def _adopt_results(atoms: Atoms) -> None:
    """Take the moments and charges that a file has as results for initial ones, where it has none of those."""
    results = getattr(atoms.calc, "results", {})
    if not atoms.get_initial_magnetic_moments().any():
        if results.get("magmoms") is not None:
            atoms.arrays["initial_magmoms"] = np.array(results["magmoms"], float)
        if np.ndim(results.get("magmom", ())) == 0:
            atoms.info.setdefault("magmom", results["magmom"])
    if not atoms.get_initial_charges().any() and results.get("charges") is not None:
        atoms.arrays["initial_charges"] = np.array(results["charges"], float)
    atoms.calc = None
