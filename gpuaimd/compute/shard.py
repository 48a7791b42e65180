"""One rank's part of a distributed array, described so that a checkpoint can store any layout."""

from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias

from gpuaimd.arrays import Array, Integers


@dataclass(frozen=True)
class Shard:
    """One rank's part of a distributed array: `array` holds whole[rows, :, blocks, :].

    `shape` is that of the whole: (rows, parts, blocks, block size).
    """

    array: Array
    shape: tuple[int, int, int, int]
    rows: slice
    blocks: Integers


# What an object needs to go on after a restart: numbers, host arrays, shards, and further states.
State: TypeAlias = dict[str, Any]


class Saved(Protocol):
    """A `State` that is read back from a checkpoint."""

    def __contains__(self, name: str) -> bool:
        """Return whether anything was stored under `name`."""

    def value(self, name: str) -> Any:
        """Return the number, text or host array that was stored under `name`."""

    def part(self, name: str) -> "Saved":
        """Return the nested state that was stored under `name`."""

    def fill(self, name: str, shard: Shard) -> None:
        """Read this rank's part of the distributed array `name` into `shard.array`."""
