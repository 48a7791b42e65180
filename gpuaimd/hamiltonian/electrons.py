"""The electronic state: plain arrays."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from gpuaimd.arrays import Array, Floats
from gpuaimd.basis.interface import Basis, OrbitalSpace
from gpuaimd.compute.mesh import shares
from gpuaimd.compute.shard import Saved, State


@dataclass
class Channel:
    """The orbitals of one k-point and one spin, or of both spins if they are alike."""

    space: OrbitalSpace
    spin: int
    occupations: Floats  # of all its states; `orbitals` holds this rank's
    orbitals: Array
    is_held: bool = False  # whether its last two states, a singlet's open shells, must not turn into each other

    @property
    def count(self) -> int:
        return len(self.occupations)

    @property
    def weights(self) -> Floats:
        """What this rank's states count for in a sum."""
        return self.space.weight * self.occupations[self.space.my_states(self.count)]


Change = Callable[[Channel, Array], None]  # of some of its orbitals, in place
_PARTS = 4  # in which the orbitals are copied, to bound the memory


class Electrons:
    """Every rank lists all channels: by spin, and within a spin by k-point."""

    def __init__(self, basis: Basis, channels: list[Channel]) -> None:
        self.basis, self.channels = basis, channels
        self.mine = [channel for channel in channels if channel.space.is_mine and channel.count]
        self.await_h = False
        self.density = basis.backend.zeros((len(channels) // len(basis.spaces), basis.fields.size))  # [spin, point]

    @property
    def number(self) -> float:
        return float(sum(channel.space.weight * channel.occupations.sum() for channel in self.channels))

    def update_density(self, *, before_h: bool = False, after: Change | None = None) -> None:
        """`before_h` promises that H is next applied to the orbitals, unchanged and in this order.

        With `after`, the density is that of changed copies of the orbitals.
        """
        backend, fields, self.await_h = self.basis.backend, self.basis.fields, before_h
        partial = backend.scratch("partial density", (fields.domain_size,))
        for spin, density in enumerate(self.density):
            with backend.profile.phase("density"):
                partial.fill(0)
                for channel in self.mine:
                    if channel.spin == spin and after:
                        for part in shares(len(channel.orbitals), min(_PARTS, len(channel.orbitals)) or 1):
                            after(channel, copies := channel.orbitals[part].copy())
                            channel.space.add_density(copies, channel.weights[part], partial)
                    elif channel.spin == spin:
                        channel.space.add_density(channel.orbitals, channel.weights, partial, keep=before_h)
                fields.collect(partial, density)

    def total_density(self) -> Array:
        return self.density[0] if len(self.density) == 1 else self.density[0] + self.density[1]

    def copy(self) -> "Electrons":
        return Electrons(self.basis, [replace(channel, orbitals=channel.orbitals.copy()) for channel in self.channels])

    def occupied(self, *, make_complex: bool = False) -> "Electrons":
        """A copy of a ground state, without its empty states."""
        channels = []
        for channel in self.channels:
            space, count = channel.space, len(np.trim_zeros(channel.occupations > 1e-12, "b"))
            orbitals = space.zeros(count, 2 if make_complex and not space.is_complex else 1)
            if space.is_mine:
                space.unspread(space.spread(channel.orbitals, channel.count)[:count], orbitals)
            channels.append(Channel(space, channel.spin, channel.occupations[:count], orbitals, channel.is_held))
        return Electrons(self.basis, channels)

    def orthonormality_error(self) -> float:
        """The largest entry of |<i|j> - delta_ij|."""
        errors = (np.abs(c.space.overlaps(c.orbitals, c.count) - np.eye(c.count)).max() for c in self.mine)
        return float(np.max(self.basis.mesh.world.ranks.gather_all(max(errors, default=0.0))))

    def state(self) -> State:
        return {
            f"channel_{index}": {
                "occupations": channel.occupations,
                "is_held": 1 if channel.is_held else None,
                "parts": channel.orbitals.shape[1],
                "orbitals": channel.space.shard(channel.orbitals, channel.count),
            }
            for index, channel in enumerate(self.channels)
        }

    @classmethod
    def restored(cls, basis: Basis, saved: Saved) -> "Electrons":
        channels: list[Channel] = []
        while (name := f"channel_{len(channels)}") in saved:
            part, (spin, kpoint) = saved.part(name), divmod(len(channels), len(basis.spaces))
            space, occupations = basis.spaces[kpoint], part.value("occupations")
            orbitals = space.zeros(len(occupations), int(part.value("parts")))
            part.fill("orbitals", space.shard(orbitals, len(occupations)))
            channels.append(Channel(space, spin, occupations, orbitals, "is_held" in part))
        return cls(basis, channels)
