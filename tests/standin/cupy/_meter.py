"""The meter: counts of the bytes and flops of all that the device does, and the host's time without the emulation's.

It is off except within `meter.recording()`. An operation's `read` and `written` bytes are the distinct ones, as if a
cache held all that it touches, and kept nothing for the next operation.
"""

from collections import defaultdict
from contextlib import contextmanager
from dataclasses import astuple, dataclass
from functools import wraps
from time import process_time


@dataclass(frozen=True)
class Counts:
    """What some operations have moved and computed."""

    calls: int = 0
    read: int = 0  # bytes of the device's memory
    written: int = 0
    flops: float = 0
    repeated: int = 0  # bytes that further blocks of a kernel read again, which a shared cache may or may not serve
    sent: int = 0  # bytes between the device and the host, or given to NCCL for other devices

    @property
    def moved(self):
        """Return the bytes that were read and written."""
        return self.read + self.written

    def __add__(self, other):
        return Counts(*(own + more for own, more in zip(astuple(self), astuple(other), strict=True)))


class Meter:
    """Keeps `counts` by the pair of a label and an operation's name, and the CPU seconds of the last recording."""

    def __init__(self):
        self.is_on = False
        self.counts = defaultdict(Counts)
        self.host_seconds = 0.0
        self.emulation_seconds = 0.0
        self._label = tuple
        self._is_emulating = False

    @contextmanager
    def recording(self, label=tuple):
        """Count anew within the block. Each operation is filed under what `label()` returns at its moment."""
        self.counts.clear()
        self.emulation_seconds = 0.0
        self._label = label
        self.is_on = True
        start = process_time()
        try:
            yield self
        finally:
            self.is_on = False
            self._label = tuple
            self.host_seconds = process_time() - start - self.emulation_seconds

    @property
    def total(self):
        """Return the sum of all counts."""
        return sum(self.counts.values(), Counts())

    def count(self, name, **amounts):
        """Count one call of the operation `name`, with these fields of `Counts`, if the meter is on."""
        if self.is_on:
            self.counts[self._label(), name] += Counts(1, **amounts)

    def emulated(self, function):
        """Return a version of `function` whose time is the emulation's, because a real device would do its work."""

        @wraps(function)
        def call(*arguments, **options):
            if not self.is_on or self._is_emulating:
                return function(*arguments, **options)
            self._is_emulating = True
            start = process_time()
            try:
                return function(*arguments, **options)
            finally:
                self.emulation_seconds += process_time() - start
                self._is_emulating = False

        return call


meter = Meter()
