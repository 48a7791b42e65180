"""From a structure file to ASE's atoms: which format the file has, and which reader takes it."""

import difflib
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
from gpuaimd.settings.structures.formats.cif import looks_like_cif, read_cif
from gpuaimd.settings.structures.formats.cp2k.input import looks_like_cp2k_input, read_cp2k_input
from gpuaimd.settings.structures.formats.espresso.input import looks_like_espresso_input, read_espresso_input
from gpuaimd.settings.structures.formats.gro import looks_like_gro, read_gro
from gpuaimd.settings.structures.formats.labels import refuse_elements
from gpuaimd.settings.structures.formats.lammps.data import looks_like_lammps_data, read_lammps_data
from gpuaimd.settings.structures.formats.lammps.dump import looks_like_lammps_dump, read_lammps_dump
from gpuaimd.settings.structures.formats.pdb import looks_like_pdb, read_pdb
from gpuaimd.settings.structures.formats.poscar import looks_like_poscar, read_poscar
from gpuaimd.settings.structures.formats.source import Source
from gpuaimd.settings.structures.formats.xyz import looks_like_xyz, read_xyz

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
# The formats that a file's text gives away, whatever its name, in the order in which they are tried.
_SIGNATURES: dict[str, Callable[[str], bool]] = {
    "lammps-dump-text": looks_like_lammps_dump,
    "lammps-data": looks_like_lammps_data,
    "espresso-in": looks_like_espresso_input,
    "cp2k-restart": looks_like_cp2k_input,
    "extxyz": looks_like_xyz,
    "gromacs": looks_like_gro,
    "vasp": looks_like_poscar,
    "cif": looks_like_cif,
    "proteindatabank": looks_like_pdb,
}
# Suffixes, which system.format takes too.
_SUFFIXES = {
    "xyz": "extxyz",
    "extxyz": "extxyz",
    "poscar": "vasp",
    "vasp": "vasp",
    "cif": "cif",
    "pdb": "proteindatabank",
    "gro": "gromacs",
    "lammps-data": "lammps-data",
    "lammpstrj": "lammps-dump-text",
    "pwi": "espresso-in",
}
_COMPRESSIONS = (".gz", ".bz2", ".xz")
_SERVERS = ("postgresql", "mysql")  # ASE lists these among its formats, but they are no files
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
    """The last structure in a file. `format_name` and `elements` are `system.format` and `system.elements`."""
    kind = None if format_name is None else _checked_format(format_name)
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


def _checked_format(name: str) -> str:
    from ase.io.formats import ioformats

    known = [*_SUFFIXES, *(key for key, entry in ioformats.items() if key not in _SERVERS and entry.can_read)]
    if name not in known:
        nearest = difflib.get_close_matches(name, known, n=1)
        remedy = f"Did you mean {nearest[0]}?" if nearest else f"Give ASE's name of one, such as {', '.join(_READERS)}."
        raise InputError(f"system.format = {name!r} is no format that can be read. {remedy}")
    return _SUFFIXES.get(name, name)


def _read(path: Path, raw: bytes, kind: str | None, elements: tuple[str, ...] | None) -> Atoms:
    from ase.io.formats import ioformats, open_with_compression

    is_packed = path.suffix in _COMPRESSIONS
    if is_packed:
        with open_with_compression(str(path), "rb") as file:
            raw = file.read(LARGEST_FILE + 1)
    head = decode(raw[:_HEAD])
    kind = kind or _detected_format(path, raw[:_HEAD], head)
    if len(raw) > LARGEST_FILE:
        if kind in _FRAME_STARTS and not is_packed and _SIGNATURES[kind](head):
            return _READERS[kind](_end_of_trajectory(path, kind, head, elements))
        if not (kind in _LONG_OUTPUTS and re.search(_LONG_OUTPUTS[kind], head)):
            raise InputError(
                f"{path} holds over {LARGEST_FILE >> 20} MB, and is no trajectory whose last frame can be found "
                "without reading it all. Check the path, or save that frame in a file of its own."
            )
        refuse_elements(Source(path, "", elements))
        log.warning("%s is long. Its last frame is used.", path)
        return _by_ase(path, kind, slice(-1, None))[0]
    is_binary = kind not in _READERS and (kind == "db" or ioformats[kind].isbinary)
    source = Source(path, "" if is_binary else decode(raw), elements)
    if source.text.count("\0", 0, _HEAD) > 1:
        raise InputError(f"{path} is not text, as a file of the format {kind} is. Check the path and system.format.")
    if kind in _READERS:
        if len(raw) > _PATIENCE and not _SIGNATURES[kind](head):
            raise InputError(f"{path} does not start as a file of the format {kind} does. Check the path and the name.")
        return _READERS[kind](source)
    refuse_elements(source)
    with tempfile.TemporaryDirectory() as folder:
        tidied = Path(folder, f"structure{'' if is_packed else path.suffix.lower()}")
        tidied.write_bytes(raw if is_binary else source.text.encode("ascii", "replace"))
        frames = _by_ase(tidied, kind, slice(None))
    if not frames:
        raise InputError(f"{path} holds no structure. Check that its name or system.format tells its format.")
    source.warn_of_frames(len(frames))
    if np.allclose(frames[-1].cell.lengths(), 1):  # some formats' way to say "no cell"
        frames[-1].pbc = False
    return frames[-1]


def _detected_format(path: Path, raw: bytes, head: str) -> str:
    """By the name if the text agrees or says nothing, and otherwise by the text."""
    from ase.io.formats import extension2format, ioformats

    name = Path(path.stem if path.suffix in _COMPRESSIONS else path.name)
    suffix = name.suffix.lower().lstrip(".")
    readable = {key: entry for key, entry in ioformats.items() if key not in _SERVERS}
    marked = [key for key, entry in readable.items() if entry.match_name(name.name)]
    marked += [key for key, entry in readable.items() if entry.match_magic(raw[:50_000])]
    named = _SUFFIXES.get(suffix) or next(iter(marked), None)
    if named is not None and (named not in _SIGNATURES or _SIGNATURES[named](head)):
        return named
    by_suffix = extension2format[suffix].name if suffix in extension2format else suffix
    kind = next((key for key, matches in _SIGNATURES.items() if matches(head)), named or by_suffix)
    if kind not in readable:
        raise InputError(
            f"Cannot read the structure file {path}: neither its name nor its text tells its format. Check the path, "
            'or give ASE\'s name of the format, as in system.format = "extxyz".'
        )
    return kind


def _end_of_trajectory(path: Path, kind: str, head: str, elements: tuple[str, ...] | None) -> Source:
    """The file's preamble and its last frames, under a name that tells messages to count lines from there."""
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
    return Source(path.with_name(f"{path.name} (its end)"), preamble + tail[starts[-4:][0] :], elements)


def _by_ase(path: Path, kind: str, frames: slice) -> list[Atoms]:
    from ase.io import read

    return list(read(str(path), frames, format=kind, do_not_split_by_at_sign=True))


def _adopt_results(atoms: Atoms) -> None:
    """The moments and charges that a file has as results count where it has no initial ones."""
    results = getattr(atoms.calc, "results", {})
    if not atoms.get_initial_magnetic_moments().any():
        if results.get("magmoms") is not None:
            atoms.arrays["initial_magmoms"] = np.array(results["magmoms"], float)
        if np.ndim(results.get("magmom", ())) == 0:
            atoms.info.setdefault("magmom", results["magmom"])
    if not atoms.get_initial_charges().any() and results.get("charges") is not None:
        atoms.arrays["initial_charges"] = np.array(results["charges"], float)
    atoms.calc = None
