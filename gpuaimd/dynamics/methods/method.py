"""The interface of a method of dynamics. The integrator adds thermostats, constraints and beads to any method."""

from abc import ABC, abstractmethod
from collections.abc import Callable

from gpuaimd.arrays import Floats
from gpuaimd.compute.shard import Saved, State
from gpuaimd.dynamics.monitoring.health import Health
from gpuaimd.dynamics.nuclei import Nuclei
from gpuaimd.hamiltonian.electrons import Electrons

Drift = Callable[[float], None]  # moves the nuclei on by a fraction of the step


class Method(ABC):
    """A way for the electrons to follow the nuclei. It holds the energy (Ha) and the forces of the present step."""

    energy: float  # the potential energy of the nuclei
    forces: Floats  # [atom, axis]
    electrons: Electrons
    nuclei: Nuclei
    follows_ground_state = True  # or else the electrons have a motion of their own, and a crossing costs no energy

    @property
    def extended_energy(self) -> float:
        """Return the method's share of the conserved energy beside the potential energy, in Ha."""
        return 0.0

    @property
    def bead_electrons(self) -> list[Electrons]:
        """Return the electrons of each bead on this MPI rank. Classical nuclei count as one bead."""
        return [self.electrons]

    @property
    def bead_positions(self) -> list[Floats]:
        """Return the positions [atom, axis] that belong to each of `bead_electrons`."""
        return [self.nuclei.positions]

    def health(self) -> Health:
        """Report what the method noticed in its last step. All ranks must ask, and they get the same answer."""
        return Health()

    @abstractmethod
    def advance(self, drift: Drift) -> None:
        """Take the nuclei through a step's drift, and find the energy and the forces at its end."""

    def damp(self) -> None:  # noqa: B027
        """Apply half a step of the method's own friction. The integrator calls this at each end of a step."""

    @abstractmethod
    def observe(self, *, thorough: bool) -> dict[str, float | None]:
        """Return the method's observables, always the same ones. Costly ones are None unless `thorough`."""

    @abstractmethod
    def state(self) -> State:
        """Return all that the method needs, beside the nuclei, to go on bit for bit."""

    @abstractmethod
    def restore(self, saved: Saved) -> None:
        """Take back what `state` gave, except for the "electrons", which were given to the constructor."""
