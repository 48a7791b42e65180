"""The way past levels that swap their electrons at every SCF iteration: smear them, cool them, and hold them.

Without smearing, the output density jumps when two levels cross at the Fermi level, and no mixer can follow a jump.
Smearing makes the output continuous, and so finds the right neighbourhood. The occupations are then made whole and
*held*: they follow the orbitals and not the order of the levels, as in the maximum overlap method of Gilbert, Besley
and Gill, J. Phys. Chem. A 112, 13164 (2008). The result is a ground state only if its occupied levels lie lowest.
"""

from dataclasses import replace

import numpy as np

from gpuaimd.arrays import Floats
from gpuaimd.compute.shard import Saved, State
from gpuaimd.electrons.occupations import OccupationRule

SMALL_GAP = 0.02  # Ha: levels that come this close while the SCF is in trouble are taken to be the cause
JUMP = 1e-4  # Ha: an electron that changes its level makes a larger error than this
TEMPERATURES = (0.01, 0.003)  # Ha, one after the other
SETTLED = 1e-5  # Ha: the error at which a temperature has done its work


class Annealing:
    """The stage that the occupations are in.

    `temperature` is that of the passing smearing in Ha, or 0 for none. `is_holding` lasts from one geometry to the
    next. `has_smeared` tells whether the smearing has been tried at this geometry.
    """

    def __init__(self, occupation_rule: OccupationRule) -> None:
        self._occupation_rule = occupation_rule
        self.temperature = 0.0
        self.is_holding = False
        self.has_smeared = False

    @property
    def can_smear(self) -> bool:
        """Whether the smearing would change the occupations."""
        return not self._occupation_rule.chosen and self._occupation_rule.temperature < TEMPERATURES[0]

    @property
    def can_begin(self) -> bool:
        """Whether the smearing would change the occupations, and is untried at this geometry."""
        return self.can_smear and not self.has_smeared

    @property
    def occupation_rule(self) -> OccupationRule:
        """The rule for the occupations at this stage, unless they are held."""
        if not self.temperature:
            return self._occupation_rule
        return replace(self._occupation_rule, temperature=self.temperature, wanted_states=self._states)

    @property
    def _states(self) -> int | None:
        """A run without smearing may want no empty state, and then the spare ones serve."""
        return self._occupation_rule.wanted_states if self._occupation_rule.temperature else None

    def reset(self) -> None:
        """Begin a new geometry."""
        self.temperature = 0.0
        self.has_smeared = False

    def begin(self) -> None:
        """Go to the highest temperature."""
        self.temperature = TEMPERATURES[0]
        self.is_holding = False
        self.has_smeared = True

    def cool(self) -> None:
        """Go to the next temperature. After the last comes the run's own, or held occupations if it has none."""
        cooler = (value for value in TEMPERATURES if self._occupation_rule.temperature < value < self.temperature)
        self.temperature = next(cooler, 0.0)
        self.is_holding = not (self.temperature or self._occupation_rule.temperature)

    def state(self) -> State:
        """Return the stage, for the checkpoint."""
        return {
            "temperature": self.temperature,
            "is_holding": int(self.is_holding),
            "has_smeared": int(self.has_smeared),
        }

    def restore(self, saved: Saved) -> None:
        """Go on from a `state`. It may be that of another run, whose occupations were whole while these are not."""
        self.temperature = float(saved.value("temperature"))
        can_hold = not (self._occupation_rule.temperature or self._occupation_rule.chosen)
        self.is_holding = bool(saved.value("is_holding")) and can_hold
        self.has_smeared = bool(saved.value("has_smeared"))


def followed(occupations: Floats, overlaps: Floats) -> Floats:
    """Hand the old orbitals' occupations to the new orbitals that are most like them.

    `overlaps` is [old, new]. The new orbital j with the largest sum_i f_i |<i|j>|^2 gets the largest occupation f.
    """
    inherited = occupations @ np.abs(overlaps) ** 2
    result = np.empty_like(occupations)
    result[np.argsort(-inherited, kind="stable")] = np.sort(occupations)[::-1]
    return result
