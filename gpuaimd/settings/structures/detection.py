"""Which format a structure file has, by `system.format`, by its name or by its text. The names are ASE's."""

import difflib
from collections.abc import Callable, Iterable
from pathlib import Path

from gpuaimd.errors import InputError
from gpuaimd.settings.structures.formats.cif import looks_like_cif
from gpuaimd.settings.structures.formats.cp2k.input import looks_like_cp2k_input
from gpuaimd.settings.structures.formats.espresso.input import looks_like_espresso_input
from gpuaimd.settings.structures.formats.gro import looks_like_gro
from gpuaimd.settings.structures.formats.lammps.data import looks_like_lammps_data
from gpuaimd.settings.structures.formats.lammps.dump import looks_like_lammps_dump
from gpuaimd.settings.structures.formats.pdb import looks_like_pdb
from gpuaimd.settings.structures.formats.poscar import looks_like_poscar
from gpuaimd.settings.structures.formats.xyz import looks_like_xyz

# The formats that a file's text gives away, whatever its name, in the order in which they are tried.
SIGNATURES: dict[str, Callable[[str], bool]] = {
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
COMPRESSIONS = (".gz", ".bz2", ".xz")
_SERVERS = ("postgresql", "mysql")  # ASE lists these among its formats, but they are no files


def checked_format(name: str, examples: Iterable[str]) -> str:
    """Return ASE's name of the format that `system.format` names. The error for an unknown one lists `examples`."""
    from ase.io.formats import ioformats

    known = [*_SUFFIXES, *(key for key, entry in ioformats.items() if key not in _SERVERS and entry.can_read)]
    if name not in known:
        nearest = difflib.get_close_matches(name, known, n=1)
        remedy = f"Did you mean {nearest[0]}?" if nearest else f"Give ASE's name of one, such as {', '.join(examples)}."
        raise InputError(f"system.format = {name!r} is no format that can be read. {remedy}")
    return _SUFFIXES.get(name, name)


def detected_format(path: Path, raw: bytes, head: str) -> str:
    """Tell a file's format by its name if the text agrees or says nothing, and otherwise by the text.

    `raw` is the start of the file, and `head` is that start as text.
    """
    from ase.io.formats import extension2format, ioformats

    name = Path(path.stem if path.suffix in COMPRESSIONS else path.name)
    suffix = name.suffix.lower().lstrip(".")
    readable = {key: entry for key, entry in ioformats.items() if key not in _SERVERS}
    marked = [key for key, entry in readable.items() if entry.match_name(name.name)]
    marked += [key for key, entry in readable.items() if entry.match_magic(raw[:50_000])]
    named = _SUFFIXES.get(suffix) or next(iter(marked), None)
    if named is not None and (named not in SIGNATURES or SIGNATURES[named](head)):
        return named
    by_suffix = extension2format[suffix].name if suffix in extension2format else suffix
    kind = next((key for key, matches in SIGNATURES.items() if matches(head)), named or by_suffix)
    if kind not in readable:
        raise InputError(
            f"Cannot read the structure file {path}: neither its name nor its text tells its format. Check the path, "
            'or give ASE\'s name of the format, as in system.format = "extxyz".'
        )
    return kind
