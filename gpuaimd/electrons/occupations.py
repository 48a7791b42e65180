"""From eigenvalues to occupations. Each spin keeps its own number of electrons."""

from dataclasses import dataclass
from math import ceil

import numpy as np
from scipy.optimize import brentq
from scipy.special import entr, expit

from gpuaimd.arrays import Floats

_DEGENERACY = 1e-3  # Ha; wider than the splitting that a grid gives an atom's shell


@dataclass(frozen=True)
class Filling:
    electrons: tuple[float, ...]  # for each spin, or one number if the spins are alike
    temperature: float = 0.0  # Ha
    wanted_states: int | None = None

    @property
    def capacity(self) -> float:
        return 2 / len(self.electrons)

    def filled_states(self) -> list[int]:
        return [ceil(number / self.capacity - 1e-9) for number in self.electrons]

    def states(self) -> list[int]:
        """How many states of each spin are converged."""
        if self.wanted_states is not None:
            return [self.wanted_states] * len(self.electrons)
        return [n + max(4, n // 4) if self.temperature and n else n for n in self.filled_states()]

    def occupy(self, spin: int, eigenvalues: Floats) -> Floats:
        """Ascending eigenvalues. Without a temperature, a degenerate highest level is filled evenly."""
        filled = self.electrons[spin] / self.capacity
        if filled == 0:
            return np.zeros_like(eigenvalues)
        if self.temperature:
            return self.capacity * self._fermi_dirac(eigenvalues, filled, self.states()[spin])
        from_highest = eigenvalues - eigenvalues[self.filled_states()[spin] - 1]
        below, level = from_highest < -_DEGENERACY, np.abs(from_highest) <= _DEGENERACY
        return self.capacity * (below + level * (filled - below.sum()) / level.sum())

    def _fermi_dirac(self, eigenvalues: Floats, filled: float, states: int) -> Floats:
        scaled = (eigenvalues[:states] - eigenvalues[ceil(filled) - 1]) / self.temperature
        level = brentq(lambda mu: expit(mu - scaled).sum() - filled, scaled[0] - 50, scaled[-1] + 50, xtol=1e-14)
        return np.pad(expit(level - scaled), (0, len(eigenvalues) - states))

    def entropy_energy(self, occupations: list[Floats]) -> float:
        """-T S, which turns the energy into the free energy."""
        fractions = np.clip(np.concatenate(occupations) / self.capacity, 0, 1)
        return float(-self.temperature * self.capacity * (entr(fractions) + entr(1 - fractions)).sum())
