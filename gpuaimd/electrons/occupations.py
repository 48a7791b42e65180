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
_FAR = 50  # k T: a state this far from the Fermi level is full or empty to rounding


def padded(occupations: Sequence[float], states: int) -> Floats:
    """Return these occupations, followed by zeros up to this number of states."""
    return np.pad(np.array(occupations, float), (0, states - len(occupations)))


@dataclass(frozen=True)
class OccupationRule:
    """How the states are occupied: from the lowest up, by Fermi-Dirac smearing, or as the user has chosen."""

    electrons: tuple[float, ...]  # for each spin, or one number if the spins are alike
    temperature: float = 0.0  # Ha
    wanted_states: int | None = None
    chosen: tuple[tuple[float, ...], ...] | None = None  # for each spin, from the lowest state up
    shares_levels: bool = True  # whether a degenerate highest level is filled evenly

    @property
    def capacity(self) -> float:
        """The electrons that a state holds: two if the spins are alike, else one."""
        return 2 / len(self.electrons)

    def filled_states(self) -> list[int]:
        """Return how many states of each spin it takes to hold the electrons."""
        return [ceil(number / self.capacity - 1e-9) for number in self.electrons]

    def least_states(self) -> int:
        """Return how many states each spin needs at the least. Smearing needs one more than are filled."""
        return max(self.filled_states()) + (1 if self.temperature else 0)

    @property
    def unpaired_electrons(self) -> int:
        """The electrons of the first spin less those of the second."""
        return round(self.electrons[0] - self.electrons[-1])

    def states(self) -> list[int]:
        """Return how many states of each spin are converged. Smearing adds a quarter, and at least four."""
        if self.wanted_states is not None:
            return [self.wanted_states] * len(self.electrons)
        if not self.temperature:
            return self.filled_states()
        return [filled + max(4, filled // 4) if filled else 0 for filled in self.filled_states()]

    def occupy(self, spin: int, eigenvalues: Floats, weights: Floats) -> Floats:
        """Return the occupations [k-point, state] for ascending eigenvalues in Ha, and the k-points' weights.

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
            from_lowest = self.capacity * np.clip(filled - np.arange(eigenvalues.shape[1]), 0, 1)
            return np.tile(from_lowest, (len(eigenvalues), 1))
        from_highest = eigenvalues - eigenvalues[:, self.filled_states()[spin] - 1, None]
        is_below = from_highest < -_DEGENERACY
        is_in_level = np.abs(from_highest) <= _DEGENERACY
        share = (filled - is_below.sum(axis=1)) / is_in_level.sum(axis=1)
        return self.capacity * (is_below + is_in_level * share[:, None])

    def _fermi_dirac(self, eigenvalues: Floats, weights: Floats, filled: float, states: int) -> Floats:
        """Return 1 / (1 + exp((e - mu) / kT)) for the lowest `states`, with the mu at which they sum to `filled`."""
        scaled = (eigenvalues[:, :states] - eigenvalues[0, ceil(filled) - 1]) / self.temperature

        def excess(level: float) -> float:
            return weights @ expit(level - scaled).sum(axis=1) - filled

        level = brentq(excess, scaled.min() - _FAR, scaled.max() + _FAR, xtol=1e-14)
        return np.pad(expit(level - scaled), ((0, 0), (0, eigenvalues.shape[1] - states)))

    def highest_share(self, channels: list[Channel]) -> float:
        """Return the largest occupation of any channel's highest converged state, as a fraction of its capacity."""
        return float(max(c.occupations[self.states()[c.spin] - 1] for c in channels if c.count) / self.capacity)

    def states_in_gas(self, volume: float) -> int:
        """Return enough states for smeared free electrons in this volume in bohr^3, with a margin for bands."""
        density = 2**0.5 * volume / (3 * np.pi**2)  # the number of states below 1 Ha
        filled = max(self.electrons) / self.capacity
        fermi = (filled / density) ** (2 / 3)
        energies = np.linspace(0, fermi + 30 * self.temperature, 4001)
        counts = density * energies**1.5

        def excess(level: float) -> float:
            return float(np.trapezoid(expit((level - energies) / self.temperature), counts)) - filled

        level = brentq(excess, -100 * self.temperature, energies[-1] + fermi)
        highest = max(level - self.temperature * np.log(NEARLY_EMPTY / 10), fermi)
        return ceil(1.2 * density * highest**1.5) + 3

    def entropy_energy(self, channels: list[Channel]) -> float:
        """Return -T S in Ha, which turns the energy into the free energy. S = -sum [f ln f + (1-f) ln(1-f)]."""
        if not self.temperature:
            return 0.0
        entropy = 0.0
        for channel in channels:
            fractions = np.clip(channel.occupations / self.capacity, 0, 1)
            entropy += channel.space.weight * self.capacity * (entr(fractions) + entr(1 - fractions)).sum()
        return float(0 - self.temperature * entropy)
