"""An imaginary potential -i W along the edge of the grid or box, and the energy that leaves through it."""

import numpy as np

from gpuaimd.arrays import Floats
from gpuaimd.basis.basis import in_real_space
from gpuaimd.compute.operations import row_products
from gpuaimd.compute.shard import Saved, State
from gpuaimd.electrons.propagators.exponential import exponentiate, times_field
from gpuaimd.hamiltonian.electrons import Electrons
from gpuaimd.hamiltonian.hamiltonian import Hamiltonian


class AbsorbingBoundary:
    """A complex absorbing potential -i W, which removes the electrons that reach the edge.

    W rises as sin^2 over `width` (bohr) to `strength` (Ha) at the edge. `energy` is the energy absorbed so far, in Ha.
    """

    def __init__(
        self,
        hamiltonian: Hamiltonian,
        electrons: Electrons,
        centre: Floats,
        *,
        width: float,
        strength: float,
        timestep: float,
    ) -> None:
        self._hamiltonian = hamiltonian
        self._electrons = electrons
        self._timestep = timestep
        basis = hamiltonian.basis
        self._basis = basis
        clearance = in_real_space(basis).fields.lattice(centre).clearance(basis.mesh.world.ranks)
        rates = strength * np.cos(np.pi / 2 * np.minimum(clearance / width, 1)) ** 2
        self._rates = basis.backend.zeros((basis.fields.domain_size,))
        basis.fields.localise(basis.backend.to_device(rates), self._rates)
        self.energy = 0.0
        self._power: float | None = None

    def damp(self) -> None:
        """Multiply the orbitals by exp(-W dt / 2), to second order."""
        exponentiate(self._electrons, times_field(self._rates), -self._timestep / 2, 2)

    def add_loss(self) -> None:
        """Integrate the absorbed power 2 f Re <W psi|H psi> by the trapezoid rule. Call this after each new H."""
        backend = self._basis.backend
        power = 0.0
        for channel in self._electrons.mine:
            products = backend.zeros(channel.orbitals.shape[:2])
            for batch in channel.space.batches(channel.orbitals):
                psi = channel.orbitals[batch]
                weighted, action = backend.scratch("orbital work", (2, *psi.shape))
                channel.space.multiply(self._rates, psi, weighted, 1.0, None)
                self._hamiltonian.apply(channel, psi, action)
                products[batch] = row_products(backend, weighted, action)
            power += 2 * channel.weights @ backend.to_host(products).sum(axis=1)
        power = float(self._basis.mesh.world.allreduce_host(power))
        if self._power is not None:
            self.energy += self._timestep * (power + self._power) / 2
        self._power = power

    def state(self) -> State:
        """Return the absorbed energy and the last power, for a checkpoint."""
        return {"energy": self.energy, "power": self._power}

    def restore(self, saved: Saved) -> None:
        """Take back what `state` gave."""
        self.energy = float(saved.value("energy"))
        self._power = float(saved.value("power"))
