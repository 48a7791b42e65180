"""The electronic state: plain arrays."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from gpuaimd.arrays import Array, Floats
from gpuaimd.basis.basis import Basis
from gpuaimd.basis.interface import OrbitalSpace
from gpuaimd.compute.parallel.mesh import shares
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
    def kpoint(self) -> int:
        """The index of its k-point among the basis's spaces."""
        return self.space.index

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
        self.densities = basis.densities.zero_densities(len(channels) // len(basis.spaces))

    @property
    def number(self) -> float:
        return float(sum(channel.space.weight * channel.occupations.sum() for channel in self.channels))

    def update_densities(self, *, before_h: bool = False, after: Change | None = None) -> None:
        """Compute every component of `densities` from the orbitals.

        `before_h` promises that H is next applied to the orbitals, unchanged and in this order. With `after`, the
        densities are those of copies of the orbitals that it has changed.
        """
        backend = self.basis.backend
        components = self.basis.densities.components
        self.await_h = before_h
        partials = [backend.scratch(f"partial density {n}", (own.partial_size,)) for n, own in enumerate(components)]
        for spin in range(self.densities.spins):
            with backend.profile.phase("density"):
                for partial in partials:
                    partial.fill(0)
                for channel in self.mine:
                    if channel.spin == spin:
                        self._add_channel(channel, partials, before_h, after)
                for component, partial in zip(components, partials, strict=True):
                    component.collect(partial, self.densities.of(component)[spin])

    def _add_channel(self, channel: Channel, partials: list[Array], keep: bool, after: Change | None) -> None:
        if after is None:
            self._accumulate(channel.space, channel.orbitals, channel.weights, partials, keep)
            return
        for part in shares(len(channel.orbitals), min(_PARTS, len(channel.orbitals)) or 1):
            copies = channel.orbitals[part].copy()
            after(channel, copies)
            self._accumulate(channel.space, copies, channel.weights[part], partials, keep=False)

    def _accumulate(
        self, space: OrbitalSpace, orbitals: Array, weights: Floats, partials: list[Array], keep: bool
    ) -> None:
        for smooth in self.basis.overlap.smooth_batches(space, orbitals):
            for component, partial in zip(self.basis.densities.components, partials, strict=True):
                component.accumulate(space, smooth, weights[smooth.states], partial, keep=keep)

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
