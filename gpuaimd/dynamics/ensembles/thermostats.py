"""Thermostats for NVT dynamics. They act on mass-weighted velocities, whether of nuclei, a cell or beads."""

from abc import abstractmethod
from math import ceil
from typing import Protocol

import numpy as np

from gpuaimd.arrays import Floats, Integers
from gpuaimd.compute.shard import Saved, State
from gpuaimd.dynamics.integrator import Move, Ramp

_CHAIN_LENGTH = 4
_OUTER = 1 / (2 - 2 ** (1 / 3))
_YOSHIDA = (_OUTER, 1 - 2 * _OUTER, _OUTER)  # the weights of a fourth-order composition
_LONGEST_ANGLE = 0.1  # the chain's frequency times the time that one such composition may span


class Body(Protocol):
    """The degrees of freedom on which a thermostat acts."""

    def thermal_motion(self) -> Floats:
        """Return the mass-weighted velocities sqrt(M) v, in one row."""

    def allowed(self, motion: Floats) -> Floats:
        """Return a mass-weighted motion less the part that constraints forbid."""

    def add_motion(self, change: Floats) -> None:
        """Add a change to the mass-weighted velocities."""


class Chains:
    """Nose-Hoover chains side by side: Martyna et al., Mol. Phys. 87, 1117 (1996).

    `counts` [chain] has the degrees of freedom on which each chain acts. The masses are those of one kT,
    `thermal_energy`, and an angular `frequency`. The potential energy is summed step by step, so that it holds along a
    ramp of the temperature.
    """

    def __init__(self, counts: Integers, thermal_energy: float, frequency: float) -> None:
        self._frequency = frequency
        # Arrays are [link, chain]. A single chain loses its axis, since numbers are quicker than arrays of one.
        self._counts = np.vstack([counts, np.ones((_CHAIN_LENGTH - 1, len(counts)))]).squeeze()
        self._masses = self._counts * thermal_energy / frequency**2
        self._rates = np.zeros(self._masses.shape)
        self._potential = 0.0

    @property
    def energy(self) -> float:
        """Return the chains' kinetic and potential energy, in Ha."""
        return float(np.vdot(self._masses * self._rates, self._rates)) / 2 + self._potential

    def factors(self, squares: Floats, thermal_energy: float, time: float) -> Floats:
        """Advance the chains for a time, and return the factors [chain] by which to scale the velocities.

        `squares` [chain] are twice the kinetic energies.
        """
        pieces = ceil(self._frequency * time / _LONGEST_ANGLE)
        exponents = np.zeros(len(squares))
        squares = squares.squeeze()[()]
        wanted = self._counts * thermal_energy
        for weight in pieces * _YOSHIDA:
            step = weight * time / pieces
            for link in reversed(range(_CHAIN_LENGTH)):
                self._push(link, squares, wanted[link], step / 2)
            exponents -= step * self._rates[0]
            squares = squares * np.exp(-2 * step * self._rates[0])
            self._potential += step * float(np.vdot(wanted, self._rates))
            for link in range(_CHAIN_LENGTH):
                self._push(link, squares, wanted[link], step / 2)
        return np.exp(exponents)

    def _push(self, link: int, squares: Floats, wanted: Floats, time: float) -> None:
        """Accelerate one link by the excess kinetic energy of the link before it, under the friction of the next."""
        rates = self._rates
        masses = self._masses
        held = masses[link - 1] * rates[link - 1] ** 2 if link else squares
        friction = np.exp(-time / 2 * rates[link + 1]) if link + 1 < _CHAIN_LENGTH else 1.0
        rates[link] = (rates[link] * friction + time * (held - wanted) / masses[link]) * friction

    def state(self) -> State:
        """Return the chains' velocities and potential energy, for a checkpoint."""
        return {"rates": self._rates, "potential": self._potential}

    def restore(self, saved: Saved) -> None:
        """Take back what `state` gave."""
        self._rates = saved.value("rates")
        self._potential = float(saved.value("potential"))


class Thermostat(Move):
    """A move that holds a body at the kT that `thermal_energy` gives for each time.

    `rate` is a frequency for chains, and the inverse of the kinetic energy's relaxation time for the others. `column`
    names the observable that holds the thermostat's share of the conserved energy.
    """

    def __init__(self, body: Body, thermal_energy: Ramp, rate: float, column: str) -> None:
        self._body = body
        self._thermal_energy = thermal_energy
        self._rate = rate
        self._column = column

    def observe(self) -> dict[str, float]:
        return {self._column: self.extended_energy}


class NoseHoover(Thermostat):
    """A thermostat of Nose-Hoover (Nosé-Hoover) chains.

    `groups` has each coordinate's chain, and `counts` has each chain's degrees of freedom.
    """

    def __init__(
        self, body: Body, thermal_energy: Ramp, rate: float, column: str, *, groups: Integers, counts: Integers
    ) -> None:
        super().__init__(body, thermal_energy, rate, column)
        self._groups = groups
        self._chains = Chains(counts, max(thermal_energy.first, thermal_energy.last), rate)

    @property
    def extended_energy(self) -> float:
        return self._chains.energy

    def open(self, time: float, duration: float) -> None:
        motion = self._body.thermal_motion()
        wanted = self._thermal_energy(time - duration / 2)
        squares = np.bincount(self._groups, motion**2).astype(float)
        factors = self._chains.factors(squares, wanted, duration)
        self._body.add_motion((factors[self._groups] - 1) * motion)

    def state(self) -> State:
        return self._chains.state()

    def restore(self, saved: Saved) -> None:
        self._chains.restore(saved)


class _Stochastic(Thermostat):
    """A thermostat that draws new velocities. Its share of the conserved energy is the heat that it has taken."""

    def __init__(self, body: Body, thermal_energy: Ramp, rate: float, column: str, random: np.random.Generator) -> None:
        super().__init__(body, thermal_energy, rate, column)
        self._random = random
        self._heat = 0.0

    @property
    def extended_energy(self) -> float:
        return self._heat

    def open(self, time: float, duration: float) -> None:
        before = self._body.thermal_motion()
        after = self._draw(before, self._thermal_energy(time - duration / 2), np.exp(-self._rate * duration))
        self._heat += float(before @ before - after @ after) / 2
        self._body.add_motion(after - before)

    @abstractmethod
    def _draw(self, motion: Floats, thermal_energy: float, kept: float) -> Floats:
        """Return the new motion. `kept` is the share of the kinetic energy that friction alone would leave."""

    def state(self) -> State:
        return {"heat": self._heat}

    def restore(self, saved: Saved) -> None:
        self._heat = float(saved.value("heat"))


class Langevin(_Stochastic):
    """The Langevin thermostat of Bussi and Parrinello, Phys. Rev. E 75, 056707 (2007)."""

    def _draw(self, motion: Floats, thermal_energy: float, kept: float) -> Floats:
        noise = self._body.allowed(self._random.standard_normal(len(motion)))
        return np.sqrt(kept) * motion + np.sqrt((1 - kept) * thermal_energy) * noise


class Rescaling(_Stochastic):
    """Canonical sampling through velocity rescaling (CSVR), for `count` degrees of freedom.

    Bussi, Donadio and Parrinello, J. Chem. Phys. 126, 014101 (2007).
    """

    def __init__(
        self, body: Body, thermal_energy: Ramp, rate: float, column: str, random: np.random.Generator, *, count: int
    ) -> None:
        super().__init__(body, thermal_energy, rate, column, random)
        self._count = count

    def _draw(self, motion: Floats, thermal_energy: float, kept: float) -> Floats:
        size = np.linalg.norm(motion)
        variance = (1 - kept) * thermal_energy
        along = np.sqrt(kept) * size + np.sqrt(variance) * self._random.standard_normal()
        across = 2 * variance * self._random.gamma((self._count - 1) / 2)
        return motion * np.copysign(np.sqrt(along**2 + across), along) / size if size else motion
