"""A step as a symmetric sequence of small moves around a method's own."""

from collections.abc import Mapping
from dataclasses import dataclass

from gpuaimd.compute.shard import Saved, State
from gpuaimd.dynamics.methods.method import Method


@dataclass(frozen=True)
class Ramp:
    """A value that goes evenly from `first` to `last`, and stays there."""

    first: float
    last: float
    duration: float

    def __call__(self, time: float) -> float:
        return self.first + (self.last - self.first) * min(time / self.duration, 1.0)


class Move:
    """Each hook gets the time at which it ends, and how long it lasts."""

    @property
    def extended_energy(self) -> float:
        """Its share of the conserved energy."""
        return 0.0

    def open(self, time: float, duration: float) -> None:
        """In the first half of a step, before the drift."""

    def drift(self, time: float, duration: float) -> None:
        """Changes the positions."""

    def close(self, time: float, duration: float) -> None:
        """In the second half, once the new forces are known."""
        self.open(time, duration)

    def observe(self) -> dict[str, float]:
        return {}

    def state(self) -> State:
        return {}

    def restore(self, saved: Saved) -> None:
        """Take back what `state` gave."""


class Integrator:
    """`moves` are named, and go from the outermost to the innermost."""

    def __init__(self, method: Method, moves: Mapping[str, Move], timestep: float) -> None:
        self.method, self._moves, self._timestep = method, moves, timestep

    @property
    def extended_energy(self) -> float:
        return self.method.extended_energy + sum(move.extended_energy for move in self._moves.values())

    def step(self, done: int) -> None:
        """Follows this many steps."""
        moves, timestep, drifted = list(self._moves.values()), self._timestep, 0.0

        def drift(fraction: float) -> None:
            nonlocal drifted
            drifted += fraction
            for move in moves:
                move.drift((done + drifted) * timestep, fraction * timestep)

        self.method.damp()
        for move in moves:
            move.open((done + 0.5) * timestep, timestep / 2)
        self.method.advance(drift)
        for move in reversed(moves):
            move.close((done + 1) * timestep, timestep / 2)
        self.method.damp()

    def observe(self, *, thorough: bool) -> dict[str, float | None]:
        columns = self.method.observe(thorough=thorough)
        for move in self._moves.values():
            columns |= move.observe()
        return columns

    def state(self) -> State:
        return {"method": self.method.state(), "moves": {name: move.state() for name, move in self._moves.items()}}

    def restore(self, saved: Saved) -> None:
        self.method.restore(saved.part("method"))
        for name, move in self._moves.items():
            if f"moves/{name}" in saved:
                move.restore(saved.part(f"moves/{name}"))
