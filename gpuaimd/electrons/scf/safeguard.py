"""The SCF's safeguard: it sees when the error grows or stalls, and keeps count of how cautious a solver must be."""

from math import inf

from gpuaimd.compute.shard import Saved, State

MOST_CAUTION = 3
_GAIN = 0.5  # the error must fall by this factor to count as progress
_PATIENCE = 8  # iterations without progress that make a stall, and half as many more for each degree of caution
_GROWTH = 100.0  # an error of this many times the least is high
_HIGH_ITERATIONS = 3  # high errors in a row that make a growth, and as many more for each degree of caution


class Safeguard:
    """Judges an SCF by its errors alone. Every rank has the same errors, and so takes the same branch.

    `caution` runs from 0 to MOST_CAUTION, and each solver has its own meaning for it. It lasts from one geometry to
    the next. `least_error` is the least since `reset`, and an error below `target` counts as progress.
    `worst_error` is the largest since the last progress.
    """

    def __init__(self) -> None:
        self.caution = 0
        self.reset()

    def reset(self) -> None:
        """Forget the errors, as for a new geometry, but keep the caution."""
        self.least_error = inf
        self.target = inf
        self.worst_error = 0.0
        self._idle = 0
        self._high = 0

    def record(self, error: float) -> None:
        """Take note of an iteration's error."""
        self._high = self._high + 1 if error > _GROWTH * self.least_error else 0
        self.least_error = min(self.least_error, error)
        self.worst_error = max(self.worst_error, error)
        self._idle += 1
        if error < self.target:
            self.target = _GAIN * error
            self.worst_error = error
            self._idle = 0

    @property
    def trouble(self) -> str | None:
        """What the error does if the solver must act: "grows" or "stalls"."""
        if self._high >= _HIGH_ITERATIONS * (1 + self.caution):
            return "grows"
        if self._idle >= _PATIENCE * (1 + self.caution / 2):
            return "stalls"
        return None

    def raise_caution(self) -> None:
        """Go up one degree, and judge the solver's remedy by its own errors."""
        self.caution = min(self.caution + 1, MOST_CAUTION)
        self.reset()

    def state(self) -> State:
        """Return the caution and the record of the errors, for the checkpoint."""
        return {
            "caution": self.caution,
            "least_error": self.least_error,
            "target": self.target,
            "worst_error": self.worst_error,
            "idle": self._idle,
            "high": self._high,
        }

    def restore(self, saved: Saved) -> None:
        """Take back what `state` gave."""
        self.caution = int(saved.value("caution"))
        self.least_error = float(saved.value("least_error"))
        self.target = float(saved.value("target"))
        self.worst_error = float(saved.value("worst_error"))
        self._idle = int(saved.value("idle"))
        self._high = int(saved.value("high"))
