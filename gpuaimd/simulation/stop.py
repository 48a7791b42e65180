"""Reasons to stop early: a signal, a STOP file, or the end of the wall time."""

import os
import signal
import time
from pathlib import Path
from types import FrameType

SIGNALS = (signal.SIGTERM, signal.SIGUSR1, signal.SIGINT)


class StopRequest:
    def __init__(self) -> None:
        self._created = self._last_look = time.monotonic()
        self._signal: str | None = None
        self._longest_gap = 0.0
        self.wall_time: float | None = None  # seconds from this object's creation

    def catch_signals(self) -> None:
        """For the command line only: a library leaves its caller's handlers alone."""
        for number in SIGNALS:
            signal.signal(number, self._note)

    def _note(self, number: int, frame: FrameType | None) -> None:
        self._signal = signal.Signals(number).name

    def reason(self, stop_file: Path | None, checkpoint_seconds: float) -> str | None:
        """Asked after every step, from which it learns how long one takes."""
        now = time.monotonic()
        gap, self._last_look = now - self._last_look, now
        self._longest_gap = max(gap, 0.9 * self._longest_gap)
        if stop_file is not None and os.access(stop_file, os.F_OK):
            return "STOP file"
        reserve = 1.5 * self._longest_gap + 2 * checkpoint_seconds
        if self.wall_time is not None and now + reserve > self._created + self.wall_time:
            return "walltime"
        return self._signal

    def begin_steps(self) -> None:
        """The set-up's time says nothing of a step's."""
        self._last_look = time.monotonic()
