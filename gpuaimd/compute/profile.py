"""Named phases: NVTX ranges for Nsight, and the timers and counters behind `--profile`."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import astuple, dataclass, replace
from functools import cache
from time import perf_counter

import nvtx


@dataclass
class Tally:
    """The totals of one phase. The time includes the phases inside it; the counts do not."""

    seconds: float = 0.0
    calls: int = 0
    memory_bytes: float = 0.0
    flops: float = 0.0
    messages: int = 0
    message_bytes: int = 0
    transfers: int = 0
    transfer_bytes: int = 0


class Profile:
    """Times and counts nested phases. `tallies` is keyed by a phase's path: the names from the outermost inward.

    The counts are always right. Times on a GPU are right only if `waits` is set, which stalls the device at the start
    and end of each phase.
    """

    def __init__(self, synchronize: Callable[[], None]) -> None:
        self.waits = False
        self._repeats = 1
        self.tallies: dict[tuple[str, ...], Tally] = defaultdict(Tally)
        # The path, tally and start time of each open phase, from the outermost to the innermost.
        self._open: list[tuple[tuple[str, ...], Tally, float]] = [((), Tally(), 0.0)]
        self._synchronize = synchronize
        self._nvtx = nvtx.get_domain("gpuaimd")
        self._labels = cache(self._nvtx.get_event_attributes)

    def phase(self, name: str, memory_bytes: float = 0.0, flops: float = 0.0) -> "Profile":
        """Open a phase, which the `with` statement that takes the result closes.

        `memory_bytes` and `flops` are the memory traffic and the arithmetic that the phase's algorithm needs.
        """
        path = (*self._open[-1][0], name)
        tally = self.tallies[path]
        tally.calls += self._repeats
        if memory_bytes:
            tally.memory_bytes += self._repeats * memory_bytes
            tally.flops += self._repeats * flops
        if self.waits:
            self._synchronize()
        self._open.append((path, tally, perf_counter()))
        self._nvtx.push_range(self._labels(name))
        return self

    def __enter__(self) -> None:
        pass

    def __exit__(self, *error: object) -> None:
        _, tally, start = self._open.pop()
        if self.waits:
            self._synchronize()
        tally.seconds += perf_counter() - start
        self._nvtx.pop_range()

    @property
    def path(self) -> tuple[str, ...]:
        """The names of the phases that are open, from the outermost inward."""
        return self._open[-1][0]

    @contextmanager
    def repeated(self, times: int) -> Iterator[None]:
        """Count each phase that is opened within the block `times` times.

        This serves launches that are recorded once and replayed. Their time comes later, by `add_time`.
        """
        self._repeats = times
        try:
            yield
        finally:
            self._repeats = 1

    def add_time(self, path: tuple[str, ...], seconds: float) -> None:
        """Add `seconds` to each phase along `path` that has closed already."""
        for depth in range(len(self.path), len(path)):
            self.tallies[path[: depth + 1]].seconds += seconds

    def count_message(self, size: int) -> None:
        """Count a message of `size` bytes between ranks, in the innermost open phase."""
        tally = self.tallies[self.path]
        tally.messages += 1
        tally.message_bytes += size

    def count_transfer(self, size: int) -> None:
        """Count a copy of `size` bytes between the host and the device, in the innermost open phase."""
        tally = self.tallies[self.path]
        tally.transfers += 1
        tally.transfer_bytes += size

    def total(self, path: tuple[str, ...]) -> Tally:
        """Return a phase's tally, with the counts of all the phases inside it added."""
        inside = [astuple(tally) for other, tally in self.tallies.items() if other[: len(path)] == path]
        own = self.tallies[path]
        sums = [sum(column) for column in zip(*inside, strict=True)]
        return replace(Tally(*sums), seconds=own.seconds, calls=own.calls)
