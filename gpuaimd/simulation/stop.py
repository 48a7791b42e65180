"""Reasons to stop early: a signal, a STOP file, or the end of the wall time."""

import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

STOPPED = 75  # the exit status; EX_TEMPFAIL: try again later
GRACE = 5.0  # seconds for which a signal waits for the step or iteration to end


@dataclass(frozen=True)
class Stage:
    """What it would mean to end the process now, without waiting for the run loop.

    `outcome` ends the sentence "Stopped by SIGTERM ...". `has_work` says whether a step is worth waiting for.
    """

    outcome: str
    has_work: bool = False
    status: int = STOPPED


class StopRequest:
    """Passes signals to the run loop, and the run's stage back to whatever heeds the signals.

    It catches no signal itself: a library leaves its caller's handlers alone.
    """

    def __init__(self) -> None:
        self._created = time.monotonic()
        self._last_look = self._created
        self.step_seconds = 0.0  # the longest of the recent steps
        self.wall_time: float | None = None  # seconds from this object's creation
        self.signal: str | None = None
        self.stage = Stage("before the start. Nothing was started, and nothing is lost.")
        self.saves = 0  # the number of `saving` blocks that are open
        self.last_saved = self._created

    def reason(self, stop_file: Path | None, checkpoint_seconds: float) -> str | None:
        """Why the run should stop, if it should. Asked after every step, from which it learns how long one takes."""
        now = time.monotonic()
        self.step_seconds = max(now - self._last_look, 0.9 * self.step_seconds)
        self._last_look = now
        if stop_file is not None and os.access(stop_file, os.F_OK):
            return "STOP file"
        reserve = 1.5 * self.step_seconds + 2 * checkpoint_seconds
        if self.wall_time is not None and now + reserve > self._created + self.wall_time:
            return "walltime"
        return self.signal

    def begin_steps(self) -> None:
        """Start the steps' clock, since the set-up's time says nothing of a step's."""
        self._last_look = time.monotonic()

    @contextmanager
    def saving(self) -> Iterator[None]:
        """Mark the writing of a checkpoint or of the results, which a signal lets finish."""
        self.saves += 1
        try:
            yield
        finally:
            self.last_saved = time.monotonic()
            self.saves -= 1
