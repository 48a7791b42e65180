"""What a way of moving the nuclei provides. The run loop gives it output, stops and restarts."""

from typing import Protocol

from gpuaimd.arrays import Floats
from gpuaimd.compute.shard import Saved, State
from gpuaimd.dynamics.nuclei import Nuclei
from gpuaimd.hamiltonian.electrons import Electrons


class Method(Protocol):
    nuclei: Nuclei
    energy: float  # the potential energy of the nuclei
    forces: Floats
    electrons: Electrons

    @property
    def hidden_energy(self) -> float:
        """Its share of the conserved energy, beside the potential and the nuclei's kinetic energy."""

    def step(self) -> None: ...

    def observe(self, *, thorough: bool) -> dict[str, float | None]:
        """Its own columns of the table, always the same ones. Costly ones are None unless `thorough`."""

    def state(self) -> State:
        """All that it needs, beside the nuclei, to go on bit for bit."""

    def restore(self, saved: Saved) -> None:
        """Take back what `state` gave, but for the "electrons", with which it was constructed."""
