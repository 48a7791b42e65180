"""Checkpoints: a tree of states, which all ranks write side by side and any layout of ranks can read.

A checkpoint's file holds the manifest and then the root's part, so one rank writes one file. Each other rank writes
a file whose name no earlier checkpoint has used. Once all are on the disk, renaming the root's file commits them.
"""

import errno
import logging
import os
import re
import shutil
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from typing import Any

import h5py

from gpuaimd.compute.backend import Backend
from gpuaimd.compute.parallel.ranks import Ranks
from gpuaimd.compute.shard import Saved, Shard, State
from gpuaimd.errors import InputError, StorageError
from gpuaimd.files import replacing, sync
from gpuaimd.storage.folder import RunFolder
from gpuaimd.storage.manifest import PIECES, RUNS, manifest_fault, new_manifest, read_header
from gpuaimd.storage.parts import DamagedPartError, Division, PartReader, Piece, ShardExtent, part_path, write_piece

log = logging.getLogger(__name__)

_IDENTIFIER_LENGTH = 16
_PART_NAME = re.compile(rf"([0-9a-f]{{{_IDENTIFIER_LENGTH}}})-[0-9]{{5,}}\.part")
_WRITE_BUFFER = 1 << 22  # bytes; a parallel file system is slow with small writes


def write_checkpoint(folder: RunFolder, state: State, ranks: Ranks, backend: Backend) -> None:
    """Write `state` as the folder's checkpoint, and keep the former checkpoint as the previous one.

    Every MPI rank calls this function and writes its own shards, holding one orbital at a time. None returns before
    the checkpoint is committed. If one cannot write, all raise StorageError, and the former checkpoints stand.
    """
    entries = dict(_flatten(state))
    shards = {name: entry for name, entry in entries.items() if isinstance(entry, Shard)}
    values = _values_of_all_ranks({name: entry for name, entry in entries.items() if name not in shards}, ranks)
    extents = ranks.gather({name: ShardExtent.of(shard) for name, shard in shards.items()})
    identifier, division = ranks.on_root(lambda: _prepare(folder, extents))
    pieces = division.pieces_of(ranks.rank)
    replacement = ExitStack()

    def write() -> None:
        if ranks.is_root:
            path = replacement.enter_context(replacing(folder.checkpoint, previous=folder.previous_checkpoint))
        elif pieces:
            path = part_path(folder.checkpoint_parts, identifier, ranks.rank)
        else:
            return
        with folder.writing(), path.open("xb", _WRITE_BUFFER) as file:
            if ranks.is_root:
                file.write(new_manifest(identifier, values, division))
            for name, piece in pieces.items():
                write_piece(file, identifier, piece, shards[name], backend)
            file.flush()
            os.fsync(file.fileno())

    def commit() -> None:
        if any(division.sizes):  # a rank other than 0 has a part, whose name must reach the disk first
            with suppress(OSError):  # some network file systems cannot sync a folder
                sync(folder.checkpoint_parts)
                sync(folder.path)
        with folder.writing():
            replacement.close()
        _remove_stale_parts(folder)

    try:
        with replacement:
            ranks.on_all(write)
            ranks.on_root(commit)
    except StorageError:
        ranks.on_root(lambda: _remove_stale_parts(folder))
        raise


def _flatten(state: State, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield each entry of a nested state with its path in the HDF5 file. Entries that are None are left out."""
    for name, entry in state.items():
        if isinstance(entry, dict):
            yield from _flatten(entry, f"{prefix}{name}/")
        elif entry is not None:
            yield f"{prefix}{name}", entry


def _values_of_all_ranks(mine: dict[str, Any], ranks: Ranks) -> dict[str, Any]:
    """Give the root the plain values of all ranks. They differ, because groups of ranks hold different beads."""
    known_to_root = ranks.broadcast(set(mine))
    values = dict(mine)
    for others in ranks.gather({name: value for name, value in mine.items() if name not in known_to_root}):
        values |= others
    return values


def _prepare(folder: RunFolder, extents_by_rank: list[dict[str, ShardExtent]]) -> tuple[str, Division]:
    """Make room for a new checkpoint, and return its identifier and its division among the ranks."""
    division = Division.of(extents_by_rank)
    _remove_stale_parts(folder)
    with folder.writing():
        if shutil.disk_usage(folder.path).free < sum(division.sizes.values()):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        if any(division.sizes):
            folder.checkpoint_parts.mkdir(exist_ok=True)
    return uuid.uuid4().hex[-_IDENTIFIER_LENGTH:], division


def _remove_stale_parts(folder: RunFolder) -> None:
    """Remove the parts that no checkpoint in the folder names, be it one that was set aside or a user's copy.

    If a checkpoint cannot be read just now, any part may be its own, so all stay until the next time.
    """
    with suppress(OSError):
        parts = {path: _PART_NAME.fullmatch(path.name) for path in folder.checkpoint_parts.iterdir()}
        in_use = set()
        for path in folder.path.iterdir():
            if path.name.startswith(folder.checkpoint.stem) and path.is_file():
                with path.open("rb") as file:
                    header = read_header(file)
                if header is not None:
                    in_use.add(header.identifier)
        stale = [path for path, name in parts.items() if name and name[1] not in in_use]
        for path in stale:
            path.unlink(missing_ok=True)
        if stale and len(stale) == len(parts):
            folder.checkpoint_parts.rmdir()


def newest_whole_checkpoint(folder: RunFolder, ranks: Ranks) -> Path:
    """Return the path of the folder's checkpoint or, if any of that is missing or damaged, of the previous one.

    Every MPI rank calls this function, and checks an equal share. Raise InputError if neither checkpoint can be used.
    """
    faults: list[str] = []
    for path in (folder.checkpoint, folder.previous_checkpoint):
        fault = _fault(path, ranks)
        if fault is None:
            if faults and ranks.is_root:
                log.warning("%s. Falling back to the checkpoint before it, %s.", faults[0], path.name)
            return path
        faults.append(f"{path} {fault}")
    if not any(map(os.path.exists, (folder.checkpoint, folder.previous_checkpoint))):
        raise InputError(f"{folder.path} holds no checkpoint. Give a run's folder, or start one with `gpuaimd run`.")
    raise InputError(f"{faults[0]}, and {faults[1]}. Restore one of them from a backup.")


def _fault(path: Path, ranks: Ranks) -> str | None:
    """Return what is wrong with a checkpoint, as the rest of a sentence about it, or None if it is whole."""
    fault = ranks.on_root(lambda: manifest_fault(path))
    if fault is not None:
        return fault

    def fault_of_share() -> str | None:
        with _opened(path) as (file, reader):
            try:
                if reader is not None:
                    reader.check_share(_pieces(file, slice(None)), ranks)
            except DamagedPartError as error:
                return f"is damaged: {error}"
        return None

    return next(filter(None, ranks.gather_all(ranks.on_all(fault_of_share))), None)


@contextmanager
def _opened(path: Path) -> Iterator[tuple[h5py.File, PartReader | None]]:
    """Yield a checkpoint's HDF5 and the reader of its parts. Format 1 has no parts."""
    with ExitStack() as stack:
        try:
            main = stack.enter_context(path.open("rb"))  # once, since a run in progress may rename it at any time
            file = stack.enter_context(h5py.File(main, "r"))
            header = read_header(main)
        except OSError as error:
            raise InputError(f"Cannot read {path}: {error.strerror or error}. All ranks must see it.") from None
        reader = None
        if header is not None:
            folder = RunFolder(path.parent).checkpoint_parts
            reader = PartReader(main, header.end, folder, header.identifier, file[RUNS][()])
            stack.enter_context(closing(reader))
        yield file, reader


def _pieces(file: h5py.File, rows: slice) -> list[Piece]:
    return [Piece(*row) for row in file[PIECES][rows].tolist()]


class _SavedGroup:
    """A group of a checkpoint, read through the `Saved` protocol."""

    def __init__(self, group: h5py.Group, reader: PartReader | None, backend: Backend) -> None:
        self._group = group
        self._reader = reader
        self._backend = backend

    def __contains__(self, name: str) -> bool:
        return name in self._group

    def value(self, name: str) -> Any:
        """Return a stored number, string or host array."""
        value = self._group[name][()]
        return value.decode() if isinstance(value, bytes) else value

    def part(self, name: str) -> Saved:
        """Return the state that is nested under `name`."""
        return _SavedGroup(self._group[name], self._reader, self._backend)

    def fill(self, name: str, shard: Shard) -> None:
        """Read this rank's part of a distributed array into `shard.array`, a row at a time."""
        dataset = self._group[name]
        if self._reader is None:
            rows: Iterator[Any] = (dataset[row][:, shard.blocks] for row in range(shard.rows.start, shard.rows.stop))
        else:
            first_piece, end_piece, *shape = dataset[()].tolist()
            rows = self._reader.rows(_pieces(self._group.file, slice(first_piece, end_piece)), tuple(shape), shard)
        for local, row in enumerate(rows):
            shard.array[local] = self._backend.to_device(row.reshape(shard.array.shape[1:]))


@contextmanager
def open_checkpoint(path: Path, backend: Backend) -> Iterator[Saved]:
    """Open a checkpoint that `newest_whole_checkpoint` has found. Each MPI rank reads what it needs of the parts."""
    with _opened(path) as (file, reader):
        try:
            yield _SavedGroup(file, reader, backend)
        except DamagedPartError as error:
            raise InputError(f"{path} has changed since it was checked: {error}. Give the command again.") from None
