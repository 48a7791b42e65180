"""Time the writing, the checking and the loading of a checkpoint of random orbitals. Start it under mpiexec too."""

import argparse
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

from gpuaimd.compute.backends.host import NumpyBackend
from gpuaimd.compute.parallel.ranks import world
from gpuaimd.compute.shard import Shard
from gpuaimd.storage.checkpoint import newest_whole_checkpoint, open_checkpoint, write_checkpoint
from gpuaimd.storage.folder import RunFolder

BRICKS = 4096  # a complex orbital on 64^3 points, of 4.2 MB
REPEATS = 5


def median_seconds(action: Callable[[], object]) -> float:
    """Return the median time until all ranks have done `action`."""
    seconds = []
    for _ in range(REPEATS):
        world().sum(0.0)
        start = time.perf_counter()
        action()
        world().sum(0.0)
        seconds.append(time.perf_counter() - start)
    return float(np.median(seconds))


def main() -> None:
    """Print the three times for orbitals that the ranks divide into domains."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("place", type=Path, help="a folder on the file system to be timed, which all ranks see")
    parser.add_argument("--states", type=int, default=48, help="of 4.2 MB each")
    options = parser.parse_args()
    ranks = world()
    backend = NumpyBackend()
    bricks = np.array_split(np.arange(BRICKS), ranks.size)[ranks.rank]
    orbitals = np.random.default_rng(ranks.rank).random((options.states, 2, len(bricks) * 64))
    shard = Shard(orbitals, (options.states, 2, BRICKS, 64), slice(0, options.states), bricks)
    with tempfile.TemporaryDirectory(dir=options.place) as scratch:
        folder = RunFolder(Path(ranks.broadcast(scratch)))

        def load() -> None:
            with open_checkpoint(folder.checkpoint, backend) as saved:
                saved.fill("orbitals", shard)

        writing = median_seconds(lambda: write_checkpoint(folder, {"orbitals": shard}, ranks, backend))
        checking = median_seconds(lambda: newest_whole_checkpoint(folder, ranks))
        loading = median_seconds(load)
    if ranks.is_root:
        size = f"{8e-6 * np.prod(shard.shape):.0f} MB on {ranks.size} rank(s)"
        print(f"{size}: written in {writing:.2f} s, checked in {checking:.2f} s, loaded in {loading:.2f} s")


if __name__ == "__main__":
    main()
