"""Checkpoints: a tree of states in one HDF5 file, the same for every layout of ranks.

HDF5 leaves the file's first 512 bytes to us. They hold the SHA-256 digest of the rest.
"""

import hashlib
import logging
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from math import prod
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from gpuaimd import __version__
from gpuaimd.arrays import Integers
from gpuaimd.compute.backend import Backend
from gpuaimd.compute.parallel.ranks import Ranks
from gpuaimd.compute.shard import Saved, Shard, State
from gpuaimd.errors import InputError
from gpuaimd.files import replacing
from gpuaimd.storage.folder import RunFolder
from gpuaimd.storage.hdf5 import writing_hdf5

log = logging.getLogger(__name__)

FORMAT_VERSION = 1
_HEADER_SIZE = 512
_BYTES_PER_NUMBER = 8
# HDF5 1.10's layout checksums its own metadata, so a damaged file cannot mislead the library.
_FILE_OPTIONS = {"libver": ("v110", "v110"), "userblock_size": _HEADER_SIZE}


@dataclass(frozen=True)
class _ForeignShard:
    """Stands for a distributed array of which this rank holds no part, such as another bead's orbitals."""

    shape: tuple[int, int, int, int]


def write_checkpoint(folder: RunFolder, state: State, ranks: Ranks, backend: Backend) -> None:
    """Write `state` as the folder's checkpoint, and keep the former checkpoint as the previous one.

    Every MPI rank calls this function. The root writes, and holds one orbital at a time.
    """
    entries = _entries_of_all_ranks(dict(_flatten(state)), ranks)
    with ExitStack() as replacement:
        with ExitStack() as opened:
            file = None
            if ranks.is_root:
                size = sum(_BYTES_PER_NUMBER * prod(np.shape(entry)) for entry in entries.values())
                scratch = replacement.enter_context(replacing(folder.checkpoint, previous=folder.previous_checkpoint))
                file = opened.enter_context(writing_hdf5(scratch, "w", size, **_FILE_OPTIONS))
                file.attrs.update(format_version=FORMAT_VERSION, gpuaimd_version=__version__)
            for name, entry in entries.items():
                if isinstance(entry, Shard | _ForeignShard):
                    dataset = None if file is None else file.create_dataset(name, entry.shape, "f8")
                    _write_shard(dataset, entry, ranks, backend)
                elif file is not None:
                    file[name] = entry
        if ranks.is_root:
            with scratch.open("r+b") as sealed:
                sealed.write(_header(scratch))


def _flatten(state: State, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield each entry of a nested state with its path in the HDF5 file. Entries that are None are left out."""
    for name, entry in state.items():
        if isinstance(entry, dict):
            yield from _flatten(entry, f"{prefix}{name}/")
        elif entry is not None:
            yield f"{prefix}{name}", entry


def _entries_of_all_ranks(mine: dict[str, Any], ranks: Ranks) -> dict[str, Any]:
    """Give the root the plain values of all ranks, and every rank all shards in one order.

    The ranks' entries differ, because groups of ranks hold different beads.
    """
    known_to_root = ranks.broadcast(set(mine))
    entries = {name: entry for name, entry in mine.items() if not isinstance(entry, Shard)}
    unknown_to_root = {name: entry for name, entry in entries.items() if name not in known_to_root}
    for values in ranks.gather(unknown_to_root):
        entries |= values
    my_shapes = {name: entry.shape for name, entry in mine.items() if isinstance(entry, Shard)}
    for shapes in ranks.gather_all(my_shapes):
        for name, shape in shapes.items():
            entries[name] = mine.get(name, _ForeignShard(shape))
    return entries


def _write_shard(dataset: h5py.Dataset, shard: Shard | _ForeignShard, ranks: Ranks, backend: Backend) -> None:
    """Gather a distributed array on the root and write it, a row at a time. Only the root has a `dataset`."""
    my_blocks: Integers = shard.blocks if isinstance(shard, Shard) else np.zeros(0, int)
    blocks_by_rank = ranks.gather(my_blocks)
    for row in range(shard.shape[0]):
        my_piece = None
        if isinstance(shard, Shard) and shard.rows.start <= row < shard.rows.stop:
            my_piece = backend.to_host(shard.array[row - shard.rows.start])
        pieces = ranks.gather(my_piece)
        if ranks.is_root:
            whole = np.zeros(shard.shape[1:])
            for blocks, piece in zip(blocks_by_rank, pieces, strict=True):
                if piece is not None:
                    whole[:, blocks] = piece.reshape(len(whole), len(blocks), -1)
            dataset[row] = whole


def _header(path: Path) -> bytes:
    """Return the text for the start of a checkpoint, with the digest of what the file holds now."""
    with path.open("rb") as file:
        file.seek(_HEADER_SIZE)
        digest = hashlib.file_digest(file, "sha256").hexdigest()
    return f"gpuaimd checkpoint\nsha256 of the bytes from {_HEADER_SIZE} on: {digest}\n".encode()


def newest_whole_checkpoint(folder: RunFolder) -> Path:
    """Return the path of the folder's checkpoint or, if that is missing or damaged, of the previous one.

    Raise InputError if neither can be used.
    """
    faults: list[str] = []
    for path in (folder.checkpoint, folder.previous_checkpoint):
        fault = _fault(path)
        if fault is None:
            if faults:
                log.warning("%s. Falling back to the checkpoint before it, %s.", faults[0], path.name)
            return path
        faults.append(f"{path} {fault}")
    if not any(map(os.path.exists, (folder.checkpoint, folder.previous_checkpoint))):
        raise InputError(f"{folder.path} holds no checkpoint. Give a run's folder, or start one with `gpuaimd run`.")
    raise InputError(f"{faults[0]}, and {faults[1]}. Restore one of them from a backup.")


def _fault(path: Path) -> str | None:
    """Return what is wrong with a checkpoint, as the rest of a sentence about it, or None if it is whole."""
    if not os.path.isfile(path):  # noqa: PTH113 - unlike pathlib, it does not raise for a name that is too long
        return "is missing"
    try:
        with h5py.File(path, "r", locking=False) as file:
            version = int(file.attrs["format_version"])
            writer = file.attrs.get("gpuaimd_version")
    except (OSError, KeyError, RuntimeError, ValueError, TypeError):
        return "is damaged"
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has checkpoint format {version}, from gpuaimd {writer}; this is gpuaimd {__version__}, which "
            f"reads formats up to {FORMAT_VERSION}. Upgrade gpuaimd."
        )
    with path.open("rb") as file:
        return None if file.read(_HEADER_SIZE).startswith(_header(path)) else "is damaged: its checksum is wrong"


class _SavedGroup:
    """A group of a checkpoint, read through the `Saved` protocol."""

    def __init__(self, group: h5py.Group, backend: Backend) -> None:
        self._group = group
        self._backend = backend

    def __contains__(self, name: str) -> bool:
        return name in self._group

    def value(self, name: str) -> Any:
        """Return a stored number, string or host array."""
        value = self._group[name][()]
        return value.decode() if isinstance(value, bytes) else value

    def part(self, name: str) -> Saved:
        """Return the state that is nested under `name`."""
        return _SavedGroup(self._group[name], self._backend)

    def fill(self, name: str, shard: Shard) -> None:
        """Read this rank's part of a distributed array into `shard.array`, a row at a time."""
        dataset = self._group[name]
        for local, row in enumerate(range(shard.rows.start, shard.rows.stop)):
            piece = dataset[row][:, shard.blocks].reshape(shard.array.shape[1:])
            shard.array[local] = self._backend.to_device(piece)


@contextmanager
def open_checkpoint(path: Path, backend: Backend) -> Iterator[Saved]:
    """Open a checkpoint that `newest_whole_checkpoint` has found. Each MPI rank reads its own part."""
    with h5py.File(path, "r", locking=False) as file:
        yield _SavedGroup(file, backend)
