"""One rank's part of a distributed array, described so that a checkpoint can store any layout."""

from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias

from gpuaimd.arrays import Array, Integers


@dataclass(frozen=True)
class Shard:
    """`array` holds whole[rows, :, blocks, :] of a whole of `shape` (rows, parts, blocks, block size)."""

    array: Array
    shape: tuple[int, int, int, int]
    rows: slice
    blocks: Integers


# What an object needs to go on after a restart: numbers, host arrays, shards, and further states.
State: TypeAlias = dict[str, Any]


class Saved(Protocol):
    """A `State`, read back."""

    def __contains__(self, name: str) -> bool: ...

    def value(self, name: str) -> Any: ...

    def part(self, name: str) -> "Saved": ...

    def fill(self, name: str, shard: Shard) -> None: ...
