"""A way for the electrons to follow the nuclei. The integrator gives it thermostats, constraints and beads."""

from abc import ABC, abstractmethod
from collections.abc import Callable

from gpuaimd.arrays import Floats
from gpuaimd.compute.shard import Saved, State
from gpuaimd.dynamics.monitoring.health import Health
from gpuaimd.dynamics.nuclei import Nuclei
from gpuaimd.hamiltonian.electrons import Electrons

Drift = Callable[[float], None]  # moves the nuclei on by a fraction of the step


class Method(ABC):
    energy: float  # the potential energy of the nuclei
    forces: Floats
    electrons: Electrons
    nuclei: Nuclei
    follows_ground_state = True  # or else the electrons have a motion of their own, and a crossing costs no energy

    @property
    def extended_energy(self) -> float:
        """Its share of the conserved energy, beside the potential."""
        return 0.0

    @property
    def copies(self) -> list[Electrons]:
        """Those that this rank has of the electrons, over which observables are averaged."""
        return [self.electrons]

    @property
    def places(self) -> list[Floats]:
        """The atoms of each of the `copies`."""
        return [self.nuclei.positions]

    def health(self) -> Health:
        """What it has noticed in its last step. All ranks must ask, and they get the same answer."""
        return Health()

    @abstractmethod
    def advance(self, drift: Drift) -> None:
        """Take the nuclei through a step's drift, and find the energy and the forces at its end."""

    def damp(self) -> None:  # noqa: B027
        """Half a step of its own friction, at each end of a step."""

    @abstractmethod
    def observe(self, *, thorough: bool) -> dict[str, float | None]:
        """Its own columns of the table, always the same ones. Costly ones are None unless `thorough`."""

    @abstractmethod
    def state(self) -> State:
        """All that it needs, beside the nuclei, to go on bit for bit."""

    @abstractmethod
    def restore(self, saved: Saved) -> None:
        """Take back what `state` gave, but for the "electrons", with which it was constructed."""
