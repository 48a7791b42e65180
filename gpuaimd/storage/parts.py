"""The parts of a checkpoint: each rank's pieces of the distributed arrays, as records that carry their own digests.

A piece is some rows and some blocks of an array [row, part, block, value]. Each of its rows is cut into records, so
that a reader on another layout can skip most of what it does not need. A record is little-endian doubles
[part, block, value], followed by a SHA-256 digest. The digest also covers the checkpoint's identifier and the record's
place, so that a sound record of another checkpoint, or of another rank, does not pass.
"""

import hashlib
import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from gpuaimd.arrays import Floats, Integers
from gpuaimd.compute.backend import Backend
from gpuaimd.compute.parallel.ranks import Ranks
from gpuaimd.compute.shard import Shard

_NUMBER = np.dtype("<f8")
_DIGEST_SIZE = 32
_RECORD_SIZE = 1 << 18  # the most bytes of numbers in a record, unless one block has more
_MOST_OPEN_FILES = 128  # a checkpoint can have more parts than a process may open


class DamagedPartError(Exception):
    """A part cannot be read, or is not what was written. The message is a clause that says so."""


class ShardExtent(NamedTuple):
    """What one rank has of a distributed array. `runs` are the bytes of its blocks' ranges [run, first or end]."""

    shape: tuple[int, int, int, int]
    first_row: int
    end_row: int
    runs: bytes

    @classmethod
    def of(cls, shard: Shard) -> "ShardExtent":
        """Describe a shard without its numbers, and with consecutive blocks joined into runs."""
        blocks = np.asarray(shard.blocks, np.int64)
        firsts = blocks[np.diff(blocks, prepend=-2) != 1]
        lasts = blocks[np.diff(blocks, append=-2) != 1]
        return cls(shard.shape, shard.rows.start, shard.rows.stop, np.stack([firsts, lasts + 1], axis=1).tobytes())


class Piece(NamedTuple):
    """The place and the form of what one rank has stored of one array. The fields are the columns of a stored table."""

    rank: int
    offset: int  # bytes from the start of the rank's part
    first_row: int
    end_row: int
    first_run: int  # in the table of runs, which gives the numbers of the blocks
    end_run: int
    parts: int
    blocks: int
    block_size: int
    record_blocks: int  # in each record but the last of a row

    @property
    def row_bytes(self) -> int:
        """The bytes of one row, with its digests."""
        records = -(-self.blocks // self.record_blocks)
        return self.parts * self.blocks * self.block_size * _NUMBER.itemsize + records * _DIGEST_SIZE

    @property
    def size(self) -> int:
        """The bytes of all rows."""
        return (self.end_row - self.first_row) * self.row_bytes

    def records(self) -> list[slice]:
        """Return which of the piece's blocks each record of a row holds."""
        firsts = range(0, self.blocks, self.record_blocks)
        return [slice(first, min(first + self.record_blocks, self.blocks)) for first in firsts]

    def record_offset(self, row: int, record: slice) -> int:
        """Return the bytes from the start of the rank's part to one of the `records` of a row of the whole array."""
        numbers = self.parts * record.start * self.block_size
        digests = record.start // self.record_blocks
        row_offset = self.offset + (row - self.first_row) * self.row_bytes
        return row_offset + numbers * _NUMBER.itemsize + digests * _DIGEST_SIZE


@dataclass
class Division:
    """Which rank stores which piece of each distributed array.

    Attributes:
        shapes: The shape of each whole array, by its name.
        pieces: Each array's pieces.
        sizes: The bytes of each rank's part. A rank that stores nothing is not listed.
        runs: Ranges of blocks [run, first or end], to which the pieces refer.
    """

    shapes: dict[str, tuple[int, int, int, int]] = field(default_factory=dict)
    pieces: dict[str, list[Piece]] = field(default_factory=dict)
    sizes: dict[int, int] = field(default_factory=dict)
    runs: Integers = field(default_factory=lambda: np.zeros((0, 2), np.int64))

    @classmethod
    def of(cls, extents_by_rank: list[dict[str, ShardExtent]]) -> "Division":
        """Divide the arrays as the ranks hold them. What several ranks hold alike, the first of them stores."""
        division = cls()
        stored: set[tuple[str, ShardExtent]] = set()
        places: dict[bytes, tuple[int, int]] = {}  # in the table of runs, which many pieces share
        table_length = 0
        for rank, extents in enumerate(extents_by_rank):
            for name, extent in extents.items():
                division.shapes[name] = extent.shape
                division.pieces.setdefault(name, [])
                if (name, extent) in stored or extent.first_row >= extent.end_row or not extent.runs:
                    continue
                stored.add((name, extent))
                if extent.runs not in places:
                    places[extent.runs] = (table_length, table_length + len(_as_runs(extent.runs)))
                    table_length = places[extent.runs][1]
                division._add(name, rank, extent, places[extent.runs])
        division.runs = _as_runs(b"".join(places))
        return division

    def _add(self, name: str, rank: int, extent: ShardExtent, place: tuple[int, int]) -> None:
        """Put a piece at the end of a rank's part. `place` is that of its runs in the table."""
        _, parts, _, block_size = extent.shape
        blocks = int(np.diff(_as_runs(extent.runs)).sum())
        record_blocks = max(1, _RECORD_SIZE // (parts * block_size * _NUMBER.itemsize))
        offset = self.sizes.get(rank, 0)
        rows = (extent.first_row, extent.end_row)
        piece = Piece(rank, offset, *rows, *place, parts, blocks, block_size, record_blocks)
        self.pieces[name].append(piece)
        self.sizes[rank] = offset + piece.size

    def pieces_of(self, rank: int) -> dict[str, Piece]:
        """Return a rank's piece of each array of which it stores one, in the order of its part."""
        own = [(name, piece) for name, pieces in self.pieces.items() for piece in pieces if piece.rank == rank]
        return dict(sorted(own, key=lambda item: item[1].offset))


def _as_runs(raw: bytes) -> Integers:
    return np.frombuffer(raw, np.int64).reshape(-1, 2)


def _digest(identifier: str, rank: int, offset: int, numbers: memoryview) -> bytes:
    digest = hashlib.sha256(f"{identifier} {rank} {offset}\n".encode())
    digest.update(numbers)
    return digest.digest()


def write_piece(file: BinaryIO, identifier: str, piece: Piece, shard: Shard, backend: Backend) -> None:
    """Append a shard's records to its rank's part of the checkpoint `identifier`, a row at a time."""
    records = piece.records()
    for local, row in enumerate(range(piece.first_row, piece.end_row)):
        values = backend.to_host(shard.array[local]).reshape(piece.parts, piece.blocks, piece.block_size)
        for record in records:
            numbers = np.ascontiguousarray(values[:, record], _NUMBER).data
            file.write(numbers)
            file.write(_digest(identifier, piece.rank, piece.record_offset(row, record), numbers))


def part_path(folder: Path, identifier: str, rank: int) -> Path:
    """Return the file in the `folder` of parts that a rank other than the root writes for a checkpoint."""
    return folder / f"{identifier}-{rank:05d}.part"


class PartReader:
    """Reads the parts of the checkpoint `identifier`, and checks each record that it reads. Close it after use.

    The root's part is in the open file `main`, from the byte `start` on, and the others are in `folder`. `runs` is the
    table to which the pieces refer. A record that cannot be had as it was written raises DamagedPartError.
    """

    def __init__(self, main: BinaryIO, start: int, folder: Path, identifier: str, runs: Integers) -> None:
        self._main = main
        self._start = start
        self._folder = folder
        self._identifier = identifier
        self._runs = runs
        self._descriptors: dict[int, int] = {}

    def close(self) -> None:
        """Close the files that the reader has opened."""
        while self._descriptors:
            os.close(self._descriptors.popitem()[1])

    def check_share(self, pieces: Iterable[Piece], ranks: Ranks) -> None:
        """Check this rank's equal share of all rows. On the writer's layout that is about what it goes on to load."""
        in_order = sorted(pieces)
        total = sum(piece.size for piece in in_order)
        passed = 0
        for piece in in_order:
            middles = passed + piece.row_bytes * (np.arange(piece.end_row - piece.first_row) + 0.5)
            passed += piece.size
            for local in np.flatnonzero((middles * ranks.size / total).astype(int) == ranks.rank):
                for record in piece.records():
                    self._read(piece, piece.first_row + int(local), record)

    def rows(self, pieces: list[Piece], shape: tuple[int, ...], shard: Shard) -> Iterator[Floats]:
        """Yield a shard's rows [part, block, value] from the `pieces` of an array of this `shape`."""
        _, parts, blocks, block_size = shape
        places = np.full(blocks, -1)
        places[shard.blocks] = np.arange(len(shard.blocks))
        needed: dict[int, list[tuple[slice, Integers, Integers]]] = {}  # pieces with the same blocks share an entry
        for row in range(shard.rows.start, shard.rows.stop):
            values = np.zeros((parts, len(shard.blocks), block_size))
            for piece in pieces:
                if not piece.first_row <= row < piece.end_row:
                    continue
                if piece.first_run not in needed:
                    needed[piece.first_run] = list(self._needed_records(piece, places))
                for record, sources, targets in needed[piece.first_run]:
                    values[:, targets] = self._read(piece, row, record).take(sources, axis=1)
            yield values

    def _needed_records(self, piece: Piece, places: Integers) -> Iterator[tuple[slice, Integers, Integers]]:
        """Yield each record that has blocks with `places` other than -1, those blocks within it, and their places."""
        blocks = np.concatenate([np.arange(*run) for run in self._runs[piece.first_run : piece.end_run]])
        for record in piece.records():
            targets = places[blocks[record]]
            sources = np.flatnonzero(targets >= 0)
            if len(sources):
                yield record, sources, targets[sources]

    def _read(self, piece: Piece, row: int, record: slice) -> Floats:
        """Return the numbers [part, block, value] of one record."""
        size = piece.parts * (record.stop - record.start) * piece.block_size * _NUMBER.itemsize
        offset = piece.record_offset(row, record)
        try:
            raw = memoryview(self._bytes(piece.rank, offset, size + _DIGEST_SIZE))
        except FileNotFoundError:
            raise DamagedPartError(f"{self._name(piece.rank)} is missing") from None
        except OSError as error:
            raise DamagedPartError(f"{self._name(piece.rank)} cannot be read ({error.strerror})") from None
        if len(raw) < size + _DIGEST_SIZE:
            raise DamagedPartError(f"{self._name(piece.rank)} is cut short")
        if raw[size:] != _digest(self._identifier, piece.rank, offset, raw[:size]):
            raise DamagedPartError(f"a checksum is wrong in {self._name(piece.rank)}")
        return np.frombuffer(raw[:size], _NUMBER).reshape(piece.parts, -1, piece.block_size)

    def _bytes(self, rank: int, offset: int, size: int) -> bytes:
        """Return bytes of a rank's part."""
        if rank == 0:
            return os.pread(self._main.fileno(), size, self._start + offset)
        if rank not in self._descriptors:
            if len(self._descriptors) >= _MOST_OPEN_FILES:
                os.close(self._descriptors.popitem()[1])
            self._descriptors[rank] = os.open(part_path(self._folder, self._identifier, rank), os.O_RDONLY)
        return os.pread(self._descriptors[rank], size, offset)

    def _name(self, rank: int) -> str:
        """Return what a message calls the file with a rank's part."""
        if rank == 0:
            return "the file"
        return f"its part {part_path(Path(self._folder.name), self._identifier, rank)}"
