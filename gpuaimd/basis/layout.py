"""How orbitals are divided among the ranks, whatever their coefficients mean.

Propagation wants whole states on a rank: the *grouped* layout. Products between states want every
state on each rank, with a share of the coefficients: the *spread* layout. A domain's coefficients are
its state groups' shares, end to end, so going between the two is one exchange among those groups.
"""

from functools import cached_property
from itertools import accumulate, pairwise

from gpuaimd.arrays import Array, Floats
from gpuaimd.compute.mesh import Mesh, length, shares


class OrbitalLayout:
    def __init__(self, mesh: Mesh, share_sizes: list[int]) -> None:
        self._mesh, self._backend, self._groups = mesh, mesh.world.backend, mesh.states
        self._shares = [slice(*ends) for ends in pairwise(accumulate(share_sizes, initial=0))]
        self.size, self.spread_size = sum(share_sizes), share_sizes[mesh.states.rank]

    def zeros(self, count: int, parts: int = 1) -> Array:
        return self._backend.zeros((length(self._mesh.my_states(count)), parts, self.size))

    def batches(self, orbitals: Array) -> list[slice]:
        """As many states at a time as the back end likes. All domains of a state group agree."""
        states, parts, _ = orbitals.shape
        step = max(1, self._batch_fields // parts)
        return [slice(first, min(first + step, states)) for first in range(0, states, step)]

    @cached_property
    def _batch_fields(self) -> int:
        return min(self._mesh.domains.ranks.gather_all(self._backend.batch_bytes() // (8 * self.size)))

    def to_spread(self, orbitals: Array, out: Array) -> None:
        self._to_spread(orbitals, out, self._shares)

    def _to_spread(self, orbitals: Array, out: Array, columns: list[slice]) -> None:
        pieces = (self._backend.xp.ascontiguousarray(orbitals[:, :, part]) for part in columns)
        rows = (out[states] for states in shares(len(out), self._groups.size))
        self._groups.exchange(dict(enumerate(pieces)), dict(enumerate(rows)))()

    def from_spread(self, spread: Array, out: Array) -> None:
        if self._groups.size == 1:
            out[...] = spread
            return
        pieces = [self._backend.xp.empty((*out.shape[:2], length(part))) for part in self._shares]
        rows = (spread[states] for states in shares(len(spread), self._groups.size))
        self._groups.exchange(dict(enumerate(rows)), dict(enumerate(pieces)))()
        for part, piece in zip(self._shares, pieces, strict=True):
            out[:, :, part] = piece

    def overlaps(self, orbitals: Array, count: int) -> Floats:
        """A sixteenth of the coefficients at a time, so that no copy of the orbitals is made."""
        parts, sixteenths = orbitals.shape[1], [shares(length(share), 16) for share in self._shares]
        products = self._backend.zeros((count * parts, count * parts))
        for pieces in zip(*sixteenths, strict=True):
            columns = [slice(s.start + p.start, s.start + p.stop) for s, p in zip(self._shares, pieces, strict=True)]
            width = length(columns[self._groups.rank])
            spread = self._backend.scratch("spread orbitals", (count, parts, width))
            self._to_spread(orbitals, spread, columns)
            rows = spread.reshape(count * parts, width)
            products += rows @ rows.T
        return self._mesh.world.total(products).reshape(count, parts, count, parts)

    def sum_to_shares(self, partial: Array, out: Array) -> None:
        """Add up the state groups' arrays on a domain, leaving each group with its own share of the sum."""
        pieces = self._backend.scratch("shares to add", (self._groups.size, self.spread_size))
        self._groups.exchange(dict(enumerate(partial[part] for part in self._shares)), dict(enumerate(pieces)))()
        pieces.sum(axis=0, out=out)

    def gather_shares(self, share: Array, out: Array) -> None:
        receives = dict(enumerate(out[part] for part in self._shares))
        self._groups.exchange(dict.fromkeys(receives, share), receives)()
