"""What a method of dynamics tells the monitor about its electrons."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import inf

from gpuaimd.electrons.scf.ground_state import GroundState
from gpuaimd.settings.units import ELECTRONVOLT

CLOSED_GAP = 0.005  # Ha: the levels of a warm solid move as far in a few steps
WILD_RESIDUAL = 0.1  # of the electrons: the levels then say nothing of the ground state's gap
SMEAR = 'Set system.electronic_temperature, such as "0.01 Ha"'


@dataclass(frozen=True)
class Cause:
    """A finding, as a clause, and its remedy, as a sentence without its full stop."""

    finding: str
    remedy: str

    def __str__(self) -> str:
        return f"{self.finding}. {self.remedy}."


@dataclass(frozen=True)
class Health:
    """The state of a method after its last step."""

    gap: float = inf  # Ha; infinite if it is unknown, or if the method needs none
    trouble: Cause | None = None  # what the method has noticed and cannot mend
    revision: str | None = None  # a clause that says what the method has just changed


def worst(reports: Sequence[Health]) -> Health:
    """Join the reports of several beads."""
    return Health(
        min(report.gap for report in reports),
        next((report.trouble for report in reports if report.trouble), None),
        next((report.revision for report in reports if report.revision), None),
    )


def needed_gap(solver: GroundState) -> float:
    """Return the solver's gap in Ha. It is infinite for smeared or chosen occupations, which need no gap."""
    return inf if solver.occupation_rule.temperature or solver.occupation_rule.chosen else solver.gap()


def closed_gap(gap: float, when: str) -> Cause:
    """Describe a gap, in Ha, that is too small for whole occupations."""
    return Cause(
        f"the gap has closed ({max(gap, 0.0) / ELECTRONVOLT:.2f} eV {when}), so filled and empty levels cross",
        SMEAR,
    )
