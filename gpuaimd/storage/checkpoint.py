"""Checkpoints: a tree of states in one HDF5 file, the same for every layout of ranks.

HDF5 leaves the file's first 512 bytes to us. They hold the SHA-256 digest of the rest.
"""

import hashlib
import logging
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from math import prod
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from gpuaimd import __version__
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
# HDF5 1.10's layout checksums its own metadata, so a damaged file cannot mislead the library.
_FILE_OPTIONS = {"libver": ("v110", "v110"), "userblock_size": _HEADER_SIZE}


def write_checkpoint(folder: RunFolder, state: State, ranks: Ranks, backend: Backend) -> None:
    """Every rank calls this. The root writes, and holds one orbital at a time."""
    entries = _of_all_ranks(dict(_flatten(state)), ranks)
    with ExitStack() as replacement:
        with ExitStack() as opened:
            file = None
            if ranks.is_root:
                size = sum(8 * prod(np.shape(entry)) for entry in entries.values())
                scratch = replacement.enter_context(replacing(folder.checkpoint, previous=folder.previous_checkpoint))
                file = opened.enter_context(writing_hdf5(scratch, "w", size, **_FILE_OPTIONS))
                file.attrs.update(format_version=FORMAT_VERSION, gpuaimd_version=__version__)
            for name, entry in entries.items():
                if isinstance(entry, Shard):
                    _write_shard(file and file.create_dataset(name, entry.shape, "f8"), entry, ranks, backend)
                elif file is not None:
                    file[name] = entry
        if ranks.is_root:
            with scratch.open("r+b") as sealed:
                sealed.write(_header(scratch))


def _flatten(state: State, prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, entry in state.items():
        if isinstance(entry, dict):
            yield from _flatten(entry, f"{prefix}{name}/")
        elif entry is not None:
            yield f"{prefix}{name}", entry


def _of_all_ranks(mine: dict[str, Any], ranks: Ranks) -> dict[str, Any]:
    """Groups of ranks hold different beads. Each rank gets all shards in one order, and the root all values."""
    known = ranks.broadcast(set(mine))
    values = {name: entry for name, entry in mine.items() if not isinstance(entry, Shard)}
    for others in ranks.gather({name: entry for name, entry in values.items() if name not in known}):
        values |= others
    shapes = ranks.gather_all({name: entry.shape for name, entry in mine.items() if isinstance(entry, Shard)})
    absent = {name: Shard(None, shape, slice(0, 0), np.zeros(0, int)) for own in shapes for name, shape in own.items()}
    return values | {name: mine.get(name, shard) for name, shard in absent.items()}


def _write_shard(dataset: Any, shard: Shard, ranks: Ranks, backend: Backend) -> None:
    blocks_of = ranks.gather(shard.blocks)
    for row in range(shard.shape[0]):
        is_mine = shard.rows.start <= row < shard.rows.stop
        pieces = ranks.gather(backend.to_host(shard.array[row - shard.rows.start]) if is_mine else None)
        if ranks.is_root:
            whole = np.zeros(shard.shape[1:])
            for blocks, piece in zip(blocks_of, pieces, strict=True):
                if piece is not None:
                    whole[:, blocks] = piece.reshape(len(whole), len(blocks), -1)
            dataset[row] = whole


def _header(path: Path) -> bytes:
    with path.open("rb") as file:
        file.seek(_HEADER_SIZE)
        digest = hashlib.file_digest(file, "sha256").hexdigest()
    return f"gpuaimd checkpoint\nsha256 of the bytes from {_HEADER_SIZE} on: {digest}\n".encode()


def newest_whole_checkpoint(folder: RunFolder) -> Path:
    faults: list[str] = []
    for path in (folder.checkpoint, folder.previous_checkpoint):
        if (fault := _fault(path)) is None:
            if faults:
                log.warning("%s. Falling back to the checkpoint before it, %s.", faults[0], path.name)
            return path
        faults.append(f"{path} {fault}")
    if not any(map(os.path.exists, (folder.checkpoint, folder.previous_checkpoint))):
        raise InputError(f"{folder.path} holds no checkpoint. Give a run's folder, or start one with `gpuaimd run`.")
    raise InputError(f"{faults[0]}, and {faults[1]}. Restore one of them from a backup.")


def _fault(path: Path) -> str | None:
    if not os.path.isfile(path):  # noqa: PTH113 - unlike pathlib, it does not raise for a name that is too long
        return "is missing"
    try:
        with h5py.File(path, "r", locking=False) as file:
            version, writer = int(file.attrs["format_version"]), file.attrs.get("gpuaimd_version")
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
    def __init__(self, group: h5py.Group, backend: Backend) -> None:
        self._group, self._backend = group, backend

    def __contains__(self, name: str) -> bool:
        return name in self._group

    def value(self, name: str) -> Any:
        value = self._group[name][()]
        return value.decode() if isinstance(value, bytes) else value

    def part(self, name: str) -> Saved:
        return _SavedGroup(self._group[name], self._backend)

    def fill(self, name: str, shard: Shard) -> None:
        dataset = self._group[name]
        for local, row in enumerate(range(shard.rows.start, shard.rows.stop)):
            piece = dataset[row][:, shard.blocks].reshape(shard.array.shape[1:])
            shard.array[local] = self._backend.to_device(piece)


@contextmanager
def open_checkpoint(path: Path, backend: Backend) -> Iterator[Saved]:
    """Each rank reads its own part. `path` comes from `newest_whole_checkpoint`."""
    with h5py.File(path, "r", locking=False) as file:
        yield _SavedGroup(file, backend)
