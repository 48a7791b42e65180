"""Density mixing: Pulay, Chem. Phys. Lett. 73, 393 (1980)."""

from collections.abc import Sequence

import numpy as np

from gpuaimd.arrays import Floats
from gpuaimd.basis.basis import Basis, in_real_space
from gpuaimd.basis.densities import Densities
from gpuaimd.compute.shard import Saved, State

_HISTORY = 8
_KERKER_STRENGTH = 0.97  # not quite all, so that the longest waves still move


def least_residual_weights(products: Floats) -> Floats:
    """The weights that sum to one and give the least residual, from the residuals' products."""
    scales = 1 / np.sqrt(products.diagonal() + 1e-200)  # keeps old and new residuals comparable
    weights = scales * np.linalg.solve(
        scales[:, None] * products * scales + 1e-10 * np.eye(len(scales)), scales / scales.max()
    )
    return weights / weights.sum()


def kerker(basis: Basis, residual: Densities, wave_number: float, electrons: Sequence[float]) -> Densities:
    """Scale a residual's total density by G^2 / (G^2 + q^2): Kerker, Phys. Rev. B 23, 3082 (1981).

    This damps the long waves, which slosh in a metal. They are taken from the spins in proportion to their
    `electrons`, so that an empty spin stays empty. A `wave_number` q of 0 changes nothing.
    """
    if not wave_number:
        return residual
    fields = in_real_space(basis).fields
    removed = basis.backend.scratch("long waves", (fields.size,))
    fields.low_pass(residual.total_local(), wave_number, removed)
    if len(basis.densities.components) > 1:  # charge passes between the components, so its mean must stay
        removed -= fields.moments(removed, np.zeros(3))[0] / basis.cell.volume
    damped = residual.copy()
    local = damped.local
    local -= removed * basis.backend.to_device(np.array(electrons)[:, None] / sum(electrons))
    return damped


class PulayMixer:
    def __init__(self, basis: Basis, electrons: Sequence[float], fraction: float, wave_number: float) -> None:
        self._wave_number, self._electrons, spins = wave_number, electrons, len(electrons)
        self._basis, self._fraction, self._calls = basis, fraction, 0
        self._proposals, self._residuals = basis.backend.zeros((2, _HISTORY, spins, basis.densities.size))
        self._products = np.zeros((_HISTORY, _HISTORY))

    def mix(self, density: Densities, residual: Densities, damping: float = 1.0) -> None:
        """Replace the input `density`, whose output was density + residual, by the next input.

        `damping` multiplies the share of the residual that is taken.
        """
        fields = self._basis.fields
        fraction = damping * self._fraction
        slot, used = self._calls % _HISTORY, min(self._calls + 1, _HISTORY)
        self._calls += 1
        self._proposals[slot] = (density + fraction * residual).values
        self._residuals[slot] = residual.values
        products = fields.integrate(
            self._basis.densities.metric.weighted(residual).values.reshape(-1), self._residuals[:used].reshape(used, -1)
        )
        self._products[slot, :used] = self._products[:used, slot] = products
        if self._wave_number:
            held_back = residual - kerker(self._basis, residual, self._wave_number, self._electrons)
            self._proposals[slot] -= _KERKER_STRENGTH * fraction * held_back.values
        on_device = self._basis.backend.to_device(least_residual_weights(self._products[:used, :used]))
        density.values[...] = (on_device @ self._proposals[:used].reshape(used, -1)).reshape(density.values.shape)

    def forget(self) -> None:
        self._calls = 0

    def state(self) -> State:
        shard, used = self._basis.densities.shard, slice(self._calls)
        arrays = {"proposals": shard(self._proposals[used]), "residuals": shard(self._residuals[used])}
        return {"calls": self._calls, "products": self._products, **arrays}

    def restore(self, saved: Saved) -> None:
        self._calls, self._products = int(saved.value("calls")), saved.value("products")
        for name in ("proposals", "residuals"):
            saved.fill(name, self.state()[name])
