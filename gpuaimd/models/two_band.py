"""The two-band model: equation (41) of Andrade et al., J. Chem. Theory Comput. 5, 728 (2009).

Two angles stand for the electrons, R for a bond and G for the gap. The potential is
K_R (R - R0)^2 / 2 + K_G (G - G0)^2 / 2 - G (cos(theta1 - R) + cos(theta2 - R)) / 2.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gpuaimd.arrays import Floats

# A state is (R, G, R', G', theta1, theta2, theta1', theta2'). Only Car-Parrinello's form uses the last two.
Rates = Callable[[Floats], Floats]


@dataclass(frozen=True)
class TwoBand:
    bond: float
    bond_mass: float
    bond_stiffness: float
    gap: float
    gap_mass: float
    gap_stiffness: float

    def start(self, stretch: float) -> Floats:
        """At rest, with R and G larger by this fraction, and the electrons in their ground state."""
        bond = (1 + stretch) * self.bond
        return np.array([bond, (1 + stretch) * self.gap, 0, 0, bond, bond, 0, 0])

    def forces(self, state: Floats) -> tuple[Floats, ...]:
        """On R, G and the two angles."""
        bond, gap, lags = state[0], state[1], state[4:6] - state[0]
        first, second = -gap / 2 * np.sin(lags)
        on_gap = np.cos(lags).sum(axis=0) / 2 - self.gap_stiffness * (gap - self.gap)
        return -self.bond_stiffness * (bond - self.bond) - first - second, on_gap, first, second

    def _rates(self, state: Floats, electrons: Callable[[Floats, Floats], tuple[Floats, ...]]) -> Floats:
        on_bond, on_gap, first, second = self.forces(state)
        return np.array([*state[2:4], on_bond / self.bond_mass, on_gap / self.gap_mass, *electrons(first, second)])

    def born_oppenheimer(self) -> Rates:
        return lambda state: self._rates(state, lambda first, _: (state[2], state[2], 0 * first, 0 * first))

    def ehrenfest(self, mu: float) -> Rates:
        """The angles' part of the Lagrangian is mu (theta1' theta2 - theta2' theta1) / 2."""
        return lambda state: self._rates(state, lambda first, second: (-second / mu, first / mu, 0 * first, 0 * first))

    def car_parrinello(self, mass: float) -> Rates:
        return lambda state: self._rates(state, lambda first, second: (*state[6:], first / mass, second / mass))

    def energy(self, state: Floats, electron_mass: float = 0.0) -> Floats:
        springs = self.bond_stiffness * (state[0] - self.bond) ** 2 + self.gap_stiffness * (state[1] - self.gap) ** 2
        kinetic = self.bond_mass * state[2] ** 2 + self.gap_mass * state[3] ** 2
        kinetic += electron_mass * (state[6:] ** 2).sum(axis=0)
        return (springs + kinetic - state[1] * np.cos(state[4:6] - state[0]).sum(axis=0)) / 2


def runge_kutta(rates: Rates, state: Floats, timestep: float, steps: int) -> Floats:
    """[variable, step]. The paper defines its largest step for this fixed-step rule of fourth order."""
    path = [state]
    for _ in range(steps):
        first = rates(state)
        second = rates(state + timestep / 2 * first)
        third = rates(state + timestep / 2 * second)
        state = state + timestep / 6 * (first + 2 * second + 2 * third + rates(state + timestep * third))
        path.append(state)
    return np.array(path).T


def distance(values: Floats, reference: Floats) -> float:
    """The root-mean-square difference, over the reference's whole swing."""
    return float(np.sqrt(np.mean((values - reference) ** 2)) / np.ptp(reference))
