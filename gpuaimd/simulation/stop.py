"""Reasons to stop early: a signal, a STOP file, or the end of the wall time."""

import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

STOPPED = 75  # the exit status; EX_TEMPFAIL: try again later
GRACE = 5.0  # seconds for which a signal waits for the step or iteration to end
STOP_BY_FILE = "STOP file"  # the reason to stop when the run's folder has a file named STOP

_STEP_TIME_DECAY = 0.9  # the factor by which a long step counts for less with each step after it
# A run stops while the wall time that is left still holds so many steps and checkpoints.
_RESERVED_STEPS = 1.5
_RESERVED_CHECKPOINTS = 2


@dataclass(frozen=True)
class Stage:
    """What it would mean to end the process now, without waiting for the run loop.

    Attributes:
        outcome: The end of the sentence "Stopped by SIGTERM ...".
        has_work: Whether the step under way is worth waiting for.
        status: The exit status of the process.
    """

    outcome: str
    has_work: bool = False
    status: int = STOPPED


class StopRequest:
    """Passes signals to the run loop, and the run's stage back to whatever heeds the signals.

    It catches no signal itself: a library leaves its caller's handlers alone.

    Attributes:
        step_seconds: The wall time of the longest of the recent steps or SCF iterations.
        wall_time: The seconds that the run may take from this object's creation, if they are limited.
        signal: The name of the signal that has come, if one has.
        stage: What it would mean to end the process now.
        saves: The number of `saving` blocks that are open.
        last_saved: When a `saving` block last ended, by `time.monotonic`.
    """

    def __init__(self) -> None:
        self._created = time.monotonic()
        self._last_look = self._created
        self.step_seconds = 0.0
        self.wall_time: float | None = None
        self.signal: str | None = None
        self.stage = Stage("before the start. Nothing was started, and nothing is lost.")
        self.saves = 0
        self.last_saved = self._created

    def reason(self, stop_file: Path | None, checkpoint_seconds: float) -> str | None:
        """Return why the run should stop: "STOP file", "walltime" or a signal's name. None means that it goes on.

        Call this after every step, since it learns from the calls how long a step takes. `stop_file` is the file to
        look for, if this rank looks for one. `checkpoint_seconds` is how long a checkpoint takes to write.
        """
        now = time.monotonic()
        self.step_seconds = max(now - self._last_look, _STEP_TIME_DECAY * self.step_seconds)
        self._last_look = now
        if stop_file is not None and os.access(stop_file, os.F_OK):
            return STOP_BY_FILE
        reserve = _RESERVED_STEPS * self.step_seconds + _RESERVED_CHECKPOINTS * checkpoint_seconds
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
