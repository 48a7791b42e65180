"""Named phases: NVTX ranges for Nsight, and the timers and counters behind `--profile`."""

import threading
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import astuple, dataclass, replace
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


class _Thread(threading.local):
    def __init__(self, profile: "Profile") -> None:
        self.open = [(profile.fork, Tally(), 0.0)]  # each phase's path, tally and start


class Profile:
    """Counts are always right. Times on a device are right only if `waits`, which stalls it."""

    def __init__(self, synchronize: Callable[[], None]) -> None:
        self.waits = False
        self.tallies: dict[tuple[str, ...], Tally] = defaultdict(Tally)
        self.fork: tuple[str, ...] = ()  # the phase in which other threads begin
        self._thread, self._share = _Thread(self), 1.0
        self._synchronize, self._nvtx = synchronize, nvtx.get_domain("gpuaimd")

    def phase(self, name: str, memory_bytes: float = 0.0, flops: float = 0.0) -> "Profile":
        """For a `with` statement. `memory_bytes` and `flops` are what the phase's algorithm needs."""
        stack = self._thread.open
        tally = self.tallies[path := (*stack[-1][0], name)]
        tally.calls += 1
        tally.memory_bytes += memory_bytes
        tally.flops += flops
        if self.waits:
            self._synchronize()
        self._nvtx.push_range(self._nvtx.get_event_attributes(name))
        stack.append((path, tally, perf_counter()))
        return self

    def __enter__(self) -> None:
        pass

    def __exit__(self, *error: object) -> None:
        _, tally, start = self._thread.open.pop()
        if self.waits:
            self._synchronize()
        tally.seconds += self._share * (perf_counter() - start)
        self._nvtx.pop_range()

    @contextmanager
    def among(self, threads: int) -> Iterator[None]:
        """While threads work side by side, a phase's time is their mean."""
        self.fork, self._share = self._thread.open[-1][0], 1 / threads
        try:
            yield
        finally:
            self.fork, self._share = (), 1.0

    def count_message(self, size: int) -> None:
        tally = self.tallies[self._thread.open[-1][0]]
        tally.messages += 1
        tally.message_bytes += size

    def count_transfer(self, size: int) -> None:
        """A copy between the host and the device."""
        tally = self.tallies[self._thread.open[-1][0]]
        tally.transfers += 1
        tally.transfer_bytes += size

    def total(self, path: tuple[str, ...]) -> Tally:
        """The counts of a phase and of all inside it."""
        inside = [astuple(tally) for other, tally in self.tallies.items() if other[: len(path)] == path]
        own = self.tallies[path]
        return replace(Tally(*map(sum, zip(*inside, strict=True))), seconds=own.seconds, calls=own.calls)
