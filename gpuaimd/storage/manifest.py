"""The start of a checkpoint's file: a header of text, then HDF5 with the plain values and the places of all pieces.

HDF5 leaves the file's first 512 bytes to us. They name the checkpoint, and hold the SHA-256 digest of the HDF5 that
follows. In format 1 that is the whole file, distributed arrays included. In format 2 the root's part comes after.
"""

import hashlib
import io
import os
import re
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import h5py
import numpy as np

from gpuaimd import __version__
from gpuaimd.errors import InputError
from gpuaimd.storage.parts import Division, Piece

FORMAT_VERSION = 2
PIECES = "parts/pieces"
RUNS = "parts/runs"
_HEADER_SIZE = 512
_HEADER_START = re.compile(rb"gpuaimd checkpoint ([0-9a-f]+)\nsha256 of the bytes from 512 to ([0-9]+): ")
# HDF5 1.10's layout checksums its own metadata, so a damaged file cannot mislead the library.
_FILE_OPTIONS = {"libver": ("v110", "v110"), "userblock_size": _HEADER_SIZE}


class Header(NamedTuple):
    """The `identifier` that ties a checkpoint's parts to it, and the byte at which its manifest has its `end`."""

    identifier: str
    end: int


def new_manifest(identifier: str, values: dict[str, Any], division: Division) -> bytes:
    """Return the bytes of a manifest, with its header. The keys of `values` are paths in the HDF5."""
    image = io.BytesIO()  # the library recovers badly from a failed write, and here it never sees one
    with h5py.File(image, "w", **_FILE_OPTIONS) as file:
        file.attrs.update(format_version=FORMAT_VERSION, gpuaimd_version=__version__, identifier=identifier)
        for name, value in values.items():
            file[name] = value
        table: list[Piece] = []
        for name, pieces in division.pieces.items():
            file[name] = [len(table), len(table) + len(pieces), *division.shapes[name]]
            table += pieces
        file[PIECES] = np.array(table, np.int64).reshape(-1, len(Piece._fields))
        file[PIECES].attrs["columns"] = " ".join(Piece._fields)
        file[RUNS] = division.runs
    body = image.getvalue()[_HEADER_SIZE:]
    return _header_text(identifier, body).ljust(_HEADER_SIZE, b"\0") + body


def _header_text(identifier: str, body: bytes) -> bytes:
    end = _HEADER_SIZE + len(body)
    digest = hashlib.sha256(body).hexdigest()
    return f"gpuaimd checkpoint {identifier}\nsha256 of the bytes from {_HEADER_SIZE} to {end}: {digest}\n".encode()


def read_header(file: BinaryIO) -> Header | None:
    """Return what the header of an open file says, or None if it is not that of a checkpoint with parts."""
    found = _HEADER_START.match(os.pread(file.fileno(), _HEADER_SIZE, 0))
    return Header(found[1].decode(), int(found[2])) if found else None


def manifest_fault(path: Path) -> str | None:
    """Return what is wrong with a checkpoint's manifest, as the rest of a sentence about it, or None if it is whole.

    Raise InputError if its format is newer than this program's.
    """
    if not os.path.isfile(path):  # noqa: PTH113 - unlike pathlib, it does not raise for a name that is too long
        return "is missing"
    try:
        with path.open("rb") as file:
            with h5py.File(file, "r") as hdf5:
                attributes = dict(hdf5.attrs)
            version = int(attributes["format_version"])
            if version > FORMAT_VERSION:
                raise InputError(
                    f"{path} has checkpoint format {version}, from gpuaimd {attributes.get('gpuaimd_version')}; this "
                    f"is gpuaimd {__version__}, which reads formats up to {FORMAT_VERSION}. Upgrade gpuaimd."
                )
            is_whole = _is_whole_in_format_1(file) if version == 1 else _is_whole(file, attributes["identifier"])
    except (OSError, KeyError, RuntimeError, ValueError, TypeError, OverflowError):
        return "is damaged"
    return None if is_whole else "is damaged: its checksum is wrong"


def _is_whole(file: BinaryIO, identifier: str) -> bool:
    header = read_header(file)
    if header is None:
        return False
    file.seek(0)
    manifest = file.read(header.end)
    return manifest.startswith(_header_text(identifier, manifest[_HEADER_SIZE:]))


def _is_whole_in_format_1(file: io.BufferedReader) -> bool:
    file.seek(0)
    header = file.read(_HEADER_SIZE)
    digest = hashlib.file_digest(file, "sha256").hexdigest()
    return header.startswith(f"gpuaimd checkpoint\nsha256 of the bytes from {_HEADER_SIZE} on: {digest}\n".encode())
