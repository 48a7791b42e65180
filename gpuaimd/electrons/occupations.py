"""From eigenvalues to occupations. Each spin keeps its own number of electrons."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import ceil

import numpy as np
from scipy.optimize import brentq
from scipy.special import entr, expit

from gpuaimd.arrays import Floats
from gpuaimd.hamiltonian.electrons import Channel

NEARLY_EMPTY = 1e-4  # of a state's capacity
_DEGENERACY = 1e-3  # Ha; wider than the splitting that a grid gives an atom's shell


def padded(occupations: Sequence[float], states: int) -> Floats:
    return np.pad(np.array(occupations, float), (0, states - len(occupations)))


@dataclass(frozen=True)
class OccupationRule:
    electrons: tuple[float, ...]  # for each spin, or one number if the spins are alike
    temperature: float = 0.0  # Ha
    wanted_states: int | None = None
    chosen: tuple[tuple[float, ...], ...] | None = None  # for each spin, from the lowest state up
    shares_levels: bool = True  # whether a degenerate highest level is filled evenly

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

    def occupy(self, spin: int, eigenvalues: Floats, weights: Floats) -> Floats:
        """For ascending eigenvalues [k-point, state], and the k-points' weights.

        Without a temperature each k-point is filled alike, and a degenerate highest level evenly.
        """
        filled = self.electrons[spin] / self.capacity
        if filled == 0:
            return np.zeros_like(eigenvalues)
        if self.chosen:
            return np.tile(padded(self.chosen[spin], eigenvalues.shape[1]), (len(eigenvalues), 1))
        if self.temperature:
            states = min(self.states()[spin], eigenvalues.shape[1])
            return self.capacity * self._fermi_dirac(eigenvalues, weights, filled, states)
        if not self.shares_levels:
            return np.tile(
                self.capacity * np.clip(filled - np.arange(eigenvalues.shape[1]), 0, 1), (len(eigenvalues), 1)
            )
        from_highest = eigenvalues - eigenvalues[:, self.filled_states()[spin] - 1, None]
        below, level = from_highest < -_DEGENERACY, np.abs(from_highest) <= _DEGENERACY
        return self.capacity * (below + level * ((filled - below.sum(axis=1)) / level.sum(axis=1))[:, None])

    def _fermi_dirac(self, eigenvalues: Floats, weights: Floats, filled: float, states: int) -> Floats:
        scaled = (eigenvalues[:, :states] - eigenvalues[0, ceil(filled) - 1]) / self.temperature
        bounds = scaled.min() - 50, scaled.max() + 50
        level = brentq(lambda mu: weights @ expit(mu - scaled).sum(axis=1) - filled, *bounds, xtol=1e-14)
        return np.pad(expit(level - scaled), ((0, 0), (0, eigenvalues.shape[1] - states)))

    def highest_share(self, channels: list[Channel]) -> float:
        """How full the highest state is, at the most."""
        return float(max(c.occupations[self.states()[c.spin] - 1] for c in channels if c.count) / self.capacity)

    def states_in_gas(self, volume: float) -> int:
        """Enough for free electrons in this volume, with a margin for bands."""
        density, filled = 2**0.5 * volume / (3 * np.pi**2), max(self.electrons) / self.capacity  # states below 1 Ha
        fermi = (filled / density) ** (2 / 3)
        energies = np.linspace(0, fermi + 30 * self.temperature, 4001)
        counts = density * energies**1.5

        def excess(level: float) -> float:
            return float(np.trapezoid(expit((level - energies) / self.temperature), counts)) - filled

        level = brentq(excess, -100 * self.temperature, energies[-1] + fermi)
        return ceil(1.2 * density * max(level - self.temperature * np.log(NEARLY_EMPTY / 10), fermi) ** 1.5) + 3

    def entropy_energy(self, channels: list[Channel]) -> float:
        """-T S, which turns the energy into the free energy."""
        entropy = 0.0
        for channel in channels if self.temperature else ():
            fractions = np.clip(channel.occupations / self.capacity, 0, 1)
            entropy += channel.space.weight * self.capacity * (entr(fractions) + entr(1 - fractions)).sum()
        return float(0 - self.temperature * entropy)
