"""The vector of all components of the density."""

from types import SimpleNamespace

import numpy as np

from gpuaimd.basis.densities import DensitySpace
from gpuaimd.compute.shard import Shard


class Blocks(SimpleNamespace):
    """Stands for a component, or for the fields, of which a rank has some of `count` blocks."""

    __hash__ = object.__hash__

    @property
    def size(self):
        return len(self.mine) * self.block_size

    domain_size = size

    def shard(self, values):
        return Shard(values, (len(values), 1, self.count, self.block_size), slice(0, len(values)), np.array(self.mine))


def test_components_with_unlike_blocks_lie_end_to_end_in_a_checkpoint(cpu):
    fields = Blocks(count=3, block_size=192, mine=[1, 2])
    matrices = Blocks(count=2, block_size=128, mine=[1])
    space = DensitySpace(cpu, fields, [matrices])
    shard = space.shard(np.ones((1, space.size)))
    whole = np.zeros(shard.shape[2:])
    whole[shard.blocks] = shard.array.reshape(-1, shard.shape[3])
    np.testing.assert_array_equal(whole.ravel(), np.repeat([0, 1, 0, 1], [192, 384, 128, 128]))
