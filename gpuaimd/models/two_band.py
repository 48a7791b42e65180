"""The two-band model: equation (41) of Andrade et al., J. Chem. Theory Comput. 5, 728 (2009).

Two angles stand for the electrons, R for a bond and G for the gap. The potential is
K_R (R - R0)^2 / 2 + K_G (G - G0)^2 / 2 - G (cos(theta1 - R) + cos(theta2 - R)) / 2.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gpuaimd.arrays import Floats

# A state is (R, G, R', G', theta1, theta2, theta1', theta2'). Only Car-Parrinello's form uses the last two.
# `Rates` gives a state's time derivative.
Rates = Callable[[Floats], Floats]


@dataclass(frozen=True)
class TwoBand:
    """The model's constants, in atomic units, and its equations of motion under each method."""

    bond: float  # R0
    bond_mass: float
    bond_stiffness: float  # K_R
    gap: float  # G0
    gap_mass: float
    gap_stiffness: float  # K_G

    def start(self, stretch: float) -> Floats:
        """Return a state at rest, with the electrons in their ground state and R and G larger by this fraction."""
        bond = (1 + stretch) * self.bond
        gap = (1 + stretch) * self.gap
        return np.array([bond, gap, 0, 0, bond, bond, 0, 0])

    def forces(self, state: Floats) -> tuple[Floats, ...]:
        """Return the forces on R, G, theta1 and theta2."""
        bond = state[0]
        gap = state[1]
        lags = state[4:6] - bond
        on_theta1, on_theta2 = -gap / 2 * np.sin(lags)
        on_bond = -self.bond_stiffness * (bond - self.bond) - on_theta1 - on_theta2
        on_gap = np.cos(lags).sum(axis=0) / 2 - self.gap_stiffness * (gap - self.gap)
        return on_bond, on_gap, on_theta1, on_theta2

    def _rates(self, electrons: Callable[[Floats, Floats, Floats], tuple[Floats, ...]]) -> Rates:
        """Join Newton's equations for R and G with a method's equations for the electrons.

        `electrons` takes the state and the forces on the two angles, and returns the last four time derivatives.
        """

        def rates(state: Floats) -> Floats:
            on_bond, on_gap, on_theta1, on_theta2 = self.forces(state)
            accelerations = (on_bond / self.bond_mass, on_gap / self.gap_mass)
            return np.array([*state[2:4], *accelerations, *electrons(state, on_theta1, on_theta2)])

        return rates

    def born_oppenheimer(self) -> Rates:
        """Return the equations of Born-Oppenheimer dynamics, in which both angles follow R: theta' = R'."""

        def electrons(state: Floats, on_theta1: Floats, on_theta2: Floats) -> tuple[Floats, ...]:
            zero = 0 * on_theta1
            return state[2], state[2], zero, zero

        return self._rates(electrons)

    def ehrenfest(self, mu: float) -> Rates:
        """Return the equations of Ehrenfest dynamics: mu theta1' = -F2 and mu theta2' = F1.

        The angles' part of the Lagrangian is mu (theta1' theta2 - theta2' theta1) / 2, and F is the force on an angle.
        """

        def electrons(state: Floats, on_theta1: Floats, on_theta2: Floats) -> tuple[Floats, ...]:
            zero = 0 * on_theta1
            return -on_theta2 / mu, on_theta1 / mu, zero, zero

        return self._rates(electrons)

    def car_parrinello(self, mass: float) -> Rates:
        """Return the equations of Car-Parrinello dynamics, in which each angle has the fictitious `mass`."""

        def electrons(state: Floats, on_theta1: Floats, on_theta2: Floats) -> tuple[Floats, ...]:
            return state[6], state[7], on_theta1 / mass, on_theta2 / mass

        return self._rates(electrons)

    def energy(self, state: Floats, electron_mass: float = 0.0) -> Floats:
        """Return the conserved energy of a state, or of each state of a path [variable, step].

        With an `electron_mass`, it includes Car-Parrinello's fictitious kinetic energy.
        """
        springs = self.bond_stiffness * (state[0] - self.bond) ** 2 + self.gap_stiffness * (state[1] - self.gap) ** 2
        kinetic = self.bond_mass * state[2] ** 2 + self.gap_mass * state[3] ** 2
        kinetic += electron_mass * (state[6:] ** 2).sum(axis=0)
        coupling = state[1] * np.cos(state[4:6] - state[0]).sum(axis=0)
        return (springs + kinetic - coupling) / 2


def runge_kutta(rates: Rates, state: Floats, timestep: float, steps: int) -> Floats:
    """Integrate by the classical Runge-Kutta rule of fourth order, and return the path [variable, step].

    The paper defines its largest time step for this rule, with a fixed step.
    """
    path = [state]
    for _ in range(steps):
        first = rates(state)
        second = rates(state + timestep / 2 * first)
        third = rates(state + timestep / 2 * second)
        fourth = rates(state + timestep * third)
        state = state + timestep / 6 * (first + 2 * second + 2 * third + fourth)
        path.append(state)
    return np.array(path).T


def distance(values: Floats, reference: Floats) -> float:
    """Return the root-mean-square difference of two curves, divided by the range of `reference`."""
    return float(np.sqrt(np.mean((values - reference) ** 2)) / np.ptp(reference))
