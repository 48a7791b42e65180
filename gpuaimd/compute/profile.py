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
    """Totals of one phase. Time includes the phases inside it; the counts do not."""

    seconds: float = 0.0
    calls: int = 0
    memory_bytes: float = 0.0
    flops: float = 0.0
    messages: int = 0
    message_bytes: int = 0
    transfers: int = 0
    transfer_bytes: int = 0


class Profile:
    """Counts are always right. Times on a device are right only if `waits`, which stalls it."""

    def __init__(self, synchronize: Callable[[], None]) -> None:
        self.waits, self._repeats = False, 1
        self.tallies: dict[tuple[str, ...], Tally] = defaultdict(Tally)
        self._open: list[tuple[tuple[str, ...], Tally, float]] = [((), Tally(), 0.0)]  # with each phase's start
        self._synchronize, self._nvtx = synchronize, nvtx.get_domain("gpuaimd")
        self._labels = cache(self._nvtx.get_event_attributes)

    def phase(self, name: str, memory_bytes: float = 0.0, flops: float = 0.0) -> "Profile":
        """For a `with` statement. `memory_bytes` and `flops` are what the phase's algorithm needs."""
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
        return self._open[-1][0]

    @contextmanager
    def repeated(self, times: int) -> Iterator[None]:
        """For launches that are only recorded. Their time comes later, by `add_time`."""
        self._repeats = times
        try:
            yield
        finally:
            self._repeats = 1

    def add_time(self, path: tuple[str, ...], seconds: float) -> None:
        """To those phases of a path that have closed."""
        for depth in range(len(self.path), len(path)):
            self.tallies[path[: depth + 1]].seconds += seconds

    def count_message(self, size: int) -> None:
        tally = self.tallies[self.path]
        tally.messages += 1
        tally.message_bytes += size

    def count_transfer(self, size: int) -> None:
        """A copy between the host and the device."""
        tally = self.tallies[self.path]
        tally.transfers += 1
        tally.transfer_bytes += size

    def total(self, path: tuple[str, ...]) -> Tally:
        """The counts of a phase and of all inside it."""
        inside = [astuple(tally) for other, tally in self.tallies.items() if other[: len(path)] == path]
        own = self.tallies[path]
        return replace(Tally(*map(sum, zip(*inside, strict=True))), seconds=own.seconds, calls=own.calls)
