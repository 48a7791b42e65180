"""The control of the SCF residual in extended-Lagrangian Born-Oppenheimer dynamics (XL-BOMD)."""

from dataclasses import replace

from gpuaimd.compute.shard import Saved, State
from gpuaimd.electrons.scf.fixed_scf import Iterations

MOST_ITERATIONS = 30  # of the SCF, in a step
_MOST_EIGENSOLVER = 7
_WINDOW = 30  # steps: about a period of the fastest vibration
_GROWTH = 3.0
# A residual is the share of the electrons that an iteration moves.
_HARMLESS = 3e-4
INTOLERABLE = 5e-3


class ResidualControl:
    """Says when the residual has grown, and which iterations to add.

    The residual has grown once it is three times its peak in the first steps of the run, or in the first steps after
    the last revision. `automatic` holds the keys of [dynamics] that may be revised.
    """

    def __init__(self, automatic: frozenset[str]) -> None:
        self.automatic = automatic
        self._steps = 0
        self._peak = 0.0
        self.revisions = 0

    def has_grown(self, residual: float) -> bool:
        """Take the residual of a step, and say whether it has grown."""
        self._steps += 1
        if self._steps <= _WINDOW:
            self._peak = max(self._peak, residual)
        return residual > min(max(_GROWTH * self._peak, _HARMLESS), INTOLERABLE)

    def raised(self, iterations: Iterations, *, has_eigensolver: bool) -> Iterations | None:
        """Return more iterations, of the eigensolver and of the SCF in turn, or None if none may be added."""
        options = []
        may_refine = has_eigensolver and "eigensolver_iterations" in self.automatic
        if may_refine and iterations.eigensolver < _MOST_EIGENSOLVER:
            options.append(replace(iterations, eigensolver=iterations.eigensolver + 2))
        if "scf_iterations" in self.automatic and iterations.count < MOST_ITERATIONS:
            count = min(iterations.count + max(1, iterations.count // 2), MOST_ITERATIONS)
            options.append(replace(iterations, count=count))
        return options[self.revisions % len(options)] if options else None

    def begin_again(self) -> None:
        """Count a revision, and start to measure the residual's peak again."""
        self.revisions += 1
        self._steps = 0
        self._peak = 0.0

    def state(self) -> State:
        """Return what is needed to revise a resumed run at the same step."""
        automatic = " ".join(sorted(self.automatic)) or None
        return {"automatic": automatic, "steps": self._steps, "peak": self._peak, "revisions": self.revisions}

    def restore(self, saved: Saved) -> None:
        """Take back what `state` gave."""
        self.automatic = frozenset(saved.value("automatic").split() if "automatic" in saved else ())
        self._steps = int(saved.value("steps"))
        self._peak = float(saved.value("peak"))
        self.revisions = int(saved.value("revisions"))
