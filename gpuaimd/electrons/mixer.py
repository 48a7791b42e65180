"""Density mixing: Pulay, Chem. Phys. Lett. 73, 393 (1980)."""

import numpy as np

from gpuaimd.arrays import Array
from gpuaimd.basis.interface import Basis
from gpuaimd.compute.shard import Saved, State

_HISTORY = 8


class PulayMixer:
    def __init__(self, basis: Basis, spins: int, fraction: float) -> None:
        self._basis, self._fraction, self._calls = basis, fraction, 0
        self._proposals, self._residuals = basis.backend.zeros((2, _HISTORY, spins, basis.fields.size))
        self._products = np.zeros((_HISTORY, _HISTORY))

    def mix(self, density: Array, residual: Array) -> None:
        """Replace the input `density`, whose output was density + residual, by the next input."""
        slot, used = self._calls % _HISTORY, min(self._calls + 1, _HISTORY)
        self._calls += 1
        self._proposals[slot], self._residuals[slot] = density + self._fraction * residual, residual
        products = self._basis.fields.integrate(residual.reshape(-1), self._residuals[:used].reshape(used, -1))
        self._products[slot, :used] = self._products[:used, slot] = products
        # The weights that sum to one and give the least residual. Scaling keeps old and new ones comparable.
        scales = 1 / np.sqrt(self._products.diagonal()[:used] + 1e-200)
        scaled = scales[:, None] * self._products[:used, :used] * scales
        weights = scales * np.linalg.solve(scaled + 1e-10 * np.eye(used), scales / scales.max())
        on_device = self._basis.backend.to_device(weights / weights.sum())
        density[...] = (on_device @ self._proposals[:used].reshape(used, -1)).reshape(density.shape)

    def state(self) -> State:
        shard, used = self._basis.fields.shard, slice(self._calls)
        arrays = {"proposals": shard(self._proposals[used]), "residuals": shard(self._residuals[used])}
        return {"calls": self._calls, "products": self._products, **arrays}

    def restore(self, saved: Saved) -> None:
        self._calls, self._products = int(saved.value("calls")), saved.value("products")
        for name in ("proposals", "residuals"):
            saved.fill(name, self.state()[name])
