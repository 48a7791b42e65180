"""The electronic state: plain arrays."""

from dataclasses import dataclass

import numpy as np

from gpuaimd.arrays import Array, Floats
from gpuaimd.basis.interface import Basis
from gpuaimd.compute.shard import Saved, State


@dataclass
class Channel:
    """The orbitals of one spin, or of both if they are alike."""

    spin: int
    occupations: Floats  # of all its states; `orbitals` holds this rank's
    orbitals: Array


class Electrons:
    def __init__(self, basis: Basis, channels: list[Channel]) -> None:
        self.basis, self.channels = basis, channels
        self.density = basis.backend.zeros((len(channels), basis.fields.size))  # [spin, point]

    def update_density(self) -> None:
        for channel in self.channels:
            self.basis.orbitals.density(channel.orbitals, channel.occupations, self.density[channel.spin])

    def total_density(self) -> Array:
        return self.density[0] if len(self.density) == 1 else self.density[0] + self.density[1]

    def occupied(self, parts: int) -> "Electrons":
        """A copy without the empty states, with real (1) or complex (2) orbitals. These must be real."""
        space, channels = self.basis.orbitals, []
        for channel in self.channels:
            count = int(np.count_nonzero(channel.occupations > 1e-12))
            spread = self.basis.backend.zeros((len(channel.occupations), 1, space.spread_size))
            space.to_spread(channel.orbitals, spread)
            orbitals = space.zeros(count, parts)
            space.from_spread(spread[:count], orbitals[:, :1])
            channels.append(Channel(channel.spin, channel.occupations[:count], orbitals))
        return Electrons(self.basis, channels)

    def orthonormality_error(self) -> float:
        """The largest entry of |<i|j> - delta_ij|."""
        error = 0.0
        for channel in self.channels:
            count, phases = len(channel.occupations), np.array([1, 1j])[: channel.orbitals.shape[1]]
            by_part = self.basis.orbitals.overlaps(channel.orbitals, count)
            overlaps = np.einsum("a,iajb,b->ij", phases.conj(), by_part, phases)
            error = max(error, np.abs(overlaps - np.eye(count)).max(initial=0))
        return float(error)

    def state(self) -> State:
        return {
            f"channel_{index}": {
                "occupations": channel.occupations,
                "parts": channel.orbitals.shape[1],
                "orbitals": self.basis.orbitals.shard(channel.orbitals, len(channel.occupations)),
            }
            for index, channel in enumerate(self.channels)
        }

    @classmethod
    def restored(cls, basis: Basis, saved: Saved) -> "Electrons":
        channels: list[Channel] = []
        while (name := f"channel_{len(channels)}") in saved:
            part = saved.part(name)
            occupations = part.value("occupations")
            orbitals = basis.orbitals.zeros(len(occupations), int(part.value("parts")))
            part.fill("orbitals", basis.orbitals.shard(orbitals, len(occupations)))
            channels.append(Channel(len(channels), occupations, orbitals))
        return cls(basis, channels)
