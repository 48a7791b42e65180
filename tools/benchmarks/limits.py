"""The benchmarks that have no peer: the kernels against the machine's limits, and the cost against the size."""

import os
import time
import timeit
from collections import defaultdict
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from unittest.mock import patch

import numpy as np
from borrowed import FIRST_GUESS, benzene_array, show
from clocks import KEEP_FREED_MEMORY

from gpuaimd import Simulation
from gpuaimd.compute.machine import peak_host_memory
from gpuaimd.compute.sources import BRICK
from gpuaimd.dynamics.frame import Frame
from gpuaimd.simulation.run import start_engine


def quickest(job: Callable[[], object], turns: int) -> float:
    """Return the job's least time in seconds. It takes many turns to meet a quiet moment on a shared machine."""
    return min(timeit.repeat(job, number=1, repeat=turns))


def machine() -> tuple[float, dict[str, float]]:
    """Measure one core's GFlop/s in a matrix product, and its GB/s in a sum of arrays of two sizes."""
    matrix = np.ones((1200, 1200))
    bandwidths = {}
    peak = 2 * 1200**3 / quickest(partial(np.matmul, matrix, matrix), 100) / 1e9
    for name, size in (("cache", 1 << 18), ("memory", 1 << 25)):
        a, b = np.ones((2, size))
        bandwidths[name] = 24 * size / quickest(partial(np.add, a, b, out=a), 30) / 1e9
    return peak, bandwidths


def kernels(inputs: Path) -> None:
    """Each kernel's share of a step, and its rates. Bytes are those that the algorithm needs, from whichever cache."""
    peak, bandwidths = machine()
    show([{"GFlop/s": peak} | {f"GB/s from {name}": value for name, value in bandwidths.items()}], 3)
    for name, steps in (
        ("benzene-ehrenfest", 100),
        ("si8-car-parrinello", 300),
        ("si64-car-parrinello", 5),
        ("water32-car-parrinello", 1),
    ):
        dynamics = {"steps": steps}
        scf = {"tolerance": "1e-4 Ha"}
        if name.endswith("car-parrinello"):
            dynamics["timestep"] = "0.3 au"  # the first guess is far from rest
            scf = FIRST_GUESS
        simulation = Simulation(inputs / f"{name}.toml", backend="cpu", threads=1, scf=scf, dynamics=dynamics)
        engine = start_engine(simulation._plan)
        list(engine.events())
        tallies = engine.backend.profile.tallies
        sums = defaultdict(lambda: np.zeros(3))
        for path, tally in tallies.items():
            if path[:1] == ("step",) and tally.flops:
                sums[path[-1]] += (tally.seconds, tally.flops / 1e9, tally.memory_bytes / 1e9)
        rows = []
        for kernel, totals in sums.items():
            seconds, flops, size = totals.tolist()
            row = {
                name: kernel,
                "%": 100 * seconds / tallies[("step",)].seconds,
                "GFlop/s": flops / seconds,
                "GB/s": size / seconds,
                "% of peak": 100 * flops / seconds / peak,
                "% of the cache's": 100 * size / seconds / bandwidths["cache"],
            }
            rows.append(row)
        show(sorted(rows, key=lambda row: -row["%"]), 2)


def one_size(counts: tuple[int, int, int]) -> dict:
    """Measure the time and the memory of an Ehrenfest step, for an array of benzene molecules."""
    basis = {"spacing": "0.35 bohr", "radius": "7.6 bohr"}
    dynamics = {"mu": 10, "timestep": "0.01 fs", "steps": 9}
    settings = {"basis": basis, "scf": {"tolerance": "1e3 Ha"}, "dynamics": dynamics}
    plan = Simulation(benzene_array(counts), xc="PZ", backend="cpu", threads=1, **settings)._plan
    clocks = [time.perf_counter() for event in start_engine(plan).events() if isinstance(event, Frame)]
    work = plan.job.occupation_rule.states()[0] * plan.job.basis.size
    seconds = float(np.diff(clocks)[2:].min())  # the first two take a predictor, and the last checks the overlaps
    row = {"molecules": int(np.prod(counts)), "seconds": seconds, "ns for a state and point": 1e9 * seconds / work}
    stored = 16 * plan.job.occupation_rule.states()[0] * BRICK * len(plan.job.basis.grid.bricks)
    return row | {"orbitals' MB": stored / 1e6, "peak MB": peak_host_memory() / 1e6}


def sizes(inputs: Path) -> None:
    """An Ehrenfest step of stacked benzene molecules, each size in a process of its own with the usual allocator."""
    with patch.dict(os.environ), ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as apart:
        for name in KEEP_FREED_MEMORY:
            os.environ.pop(name, None)
        show(list(apart.map(one_size, ((1, 1, 1), (1, 1, 2), (1, 1, 5), (1, 1, 10)))), 3)
