"""Named phases: NVTX ranges for Nsight, and the timers and counters behind `--profile`."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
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


@cache
def _range(name: str) -> AbstractContextManager[object]:
    return nvtx.annotate(name, domain="gpuaimd")


class Profile:
    """Always marks NVTX ranges. Keeps tallies only if `enabled`, since timing a device stalls it."""

    def __init__(self, synchronize: Callable[[], None]) -> None:
        self.enabled = False
        self.tallies: dict[tuple[str, ...], Tally] = defaultdict(Tally)
        self._path: tuple[str, ...] = ()
        self._synchronize = synchronize

    def phase(self, name: str, memory_bytes: float = 0.0, flops: float = 0.0) -> AbstractContextManager[object]:
        """`memory_bytes` and `flops` are the least that the phase's algorithm needs."""
        return self._timed(name, memory_bytes, flops) if self.enabled else _range(name)

    @contextmanager
    def _timed(self, name: str, memory_bytes: float, flops: float) -> Iterator[None]:
        outer, self._path = self._path, (*self._path, name)
        tally = self.tallies[self._path]
        tally.calls += 1
        tally.memory_bytes += memory_bytes
        tally.flops += flops
        self._synchronize()
        start = perf_counter()
        try:
            with _range(name):
                yield
            self._synchronize()
        finally:
            tally.seconds += perf_counter() - start
            self._path = outer

    def count_message(self, size: int) -> None:
        if self.enabled:
            self.tallies[self._path].messages += 1
            self.tallies[self._path].message_bytes += size

    def count_transfer(self, size: int) -> None:
        """A copy between the host and the device."""
        if self.enabled:
            self.tallies[self._path].transfers += 1
            self.tallies[self._path].transfer_bytes += size
