"""The electrons of all beads as one method of dynamics. Each group of MPI ranks has some of the beads."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np

from gpuaimd.arrays import Floats
from gpuaimd.compute.parallel.mesh import shares
from gpuaimd.compute.parallel.ranks import Ranks
from gpuaimd.compute.shard import Saved, State
from gpuaimd.dynamics.methods.method import Drift, Method
from gpuaimd.dynamics.monitoring.health import Health, worst
from gpuaimd.dynamics.nuclei import Nuclei
from gpuaimd.dynamics.path_integrals.ring import Paths
from gpuaimd.hamiltonian.electrons import Electrons

T = TypeVar("T")


class Beads(Method):
    """One copy of a method for each bead. The energy and the forces are the means over the beads.

    `bead_peers` has one MPI rank of each group, and `make` builds a bead's method from its number and its nuclei.
    """

    def __init__(self, paths: Paths, bead_peers: Ranks, make: Callable[[int, Nuclei], Method]) -> None:
        self.paths = paths
        self._bead_peers = bead_peers
        positions = paths.positions()
        mine = range(len(positions))[shares(len(positions), bead_peers.size)[bead_peers.rank]]
        self._nuclei = {bead: replace(paths.nuclei, positions=positions[bead]) for bead in mine}
        self._methods = bead_peers.on_all(lambda: {bead: make(bead, own) for bead, own in self._nuclei.items()})
        self.electrons = self.bead_electrons[0]
        self.nuclei = paths.nuclei
        self.follows_ground_state = self._methods[mine[0]].follows_ground_state

    @property
    def bead_electrons(self) -> list[Electrons]:
        return [method.electrons for method in self._methods.values()]

    @property
    def bead_positions(self) -> list[Floats]:
        """Return the positions [atom, axis] that belong to each of `bead_electrons`."""
        return [nuclei.positions for nuclei in self._nuclei.values()]

    def _of_all(self, mine: list[T]) -> list[T]:
        """Join the values of this group's beads with those of the other groups, in the order of the beads."""
        return [value for values in self._bead_peers.gather_all(mine) for value in values]

    def gather(self) -> None:
        """Collect each bead's forces, and set the mean energy and forces. All ranks must call this."""
        results = self._of_all([(method.energy, method.forces) for method in self._methods.values()])
        energies, forces = zip(*results, strict=True)
        self.bead_forces = np.array(forces)
        self.energy = float(np.mean(energies))
        self.forces = self.bead_forces.mean(axis=0)

    @property
    def extended_energy(self) -> float:
        return float(np.mean(self._of_all([method.extended_energy for method in self._methods.values()])))

    def advance(self, drift: Drift) -> None:
        drift(1.0)
        positions = self.paths.positions()

        def advance_mine() -> None:
            for bead, method in self._methods.items():
                method.advance(partial(_jump, self._nuclei[bead], positions[bead]))

        self._bead_peers.on_all(advance_mine)
        self.gather()

    def health(self) -> Health:
        """Return the worst report of any bead."""
        return worst(self._of_all([method.health() for method in self._methods.values()]))

    def damp(self) -> None:
        for method in self._methods.values():
            method.damp()

    def observe(self, *, thorough: bool) -> dict[str, float | None]:
        """Return the mean of each observable over the beads."""
        rows = self._of_all([method.observe(thorough=thorough) for method in self._methods.values()])
        columns = {name: np.array([row[name] for row in rows], float) for name in rows[0]}
        return {name: None if rows[0][name] is None else float(values.mean()) for name, values in columns.items()}

    def state(self) -> State:
        beads = {bead: method.state() for bead, method in self._methods.items()}
        return {"beads": beads, "amplitudes": self.paths.amplitudes, "velocities": self.paths.velocities}

    def restore(self, saved: Saved) -> None:
        """Restore each bead's method. The saved paths were given to the constructor."""
        for bead, method in self._methods.items():
            method.restore(saved.part(f"beads/{bead}"))
        self.gather()


def _jump(nuclei: Nuclei, positions: Floats, fraction: float) -> None:
    """Stand in for a bead's drift: the ring has already moved, so the bead goes straight to its new positions."""
    nuclei.positions = positions
