"""Times an Ehrenfest step of benzene on one core, two threads and two ranks. Run it on an idle machine.

Octopus is in no package registry, so it is compared through a yardstick: U is the median time of a
one-thread scipy.fft.fftn of a 100^3 complex array, and Octopus 13 takes 20 U for this step.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from statistics import median

from gpuaimd.cli.tables import format_table

INPUT = Path(__file__).parents[1] / "runs/benzene.toml"
OCTOPUS_STEP = 20  # U
KEEP_FREED_MEMORY = dict.fromkeys(("MALLOC_TOP_PAD_", "MALLOC_MMAP_THRESHOLD_", "MALLOC_TRIM_THRESHOLD_"), str(1 << 29))
YARDSTICK = """
import numpy, scipy.fft, statistics, timeit
data = numpy.ones((100, 100, 100), complex)
print(statistics.median(timeit.repeat(lambda: scipy.fft.fftn(data, workers=1), number=1, repeat=41)))
"""


def yardstick() -> float:
    return float(subprocess.check_output([sys.executable, "-c", YARDSTICK], env=os.environ | KEEP_FREED_MEMORY))


def run(path: Path, ranks: int, threads: int, *options: str) -> dict:
    """The summary of one run."""
    launcher = [Path(sys.executable).with_name("mpiexec"), "-n", str(ranks)] if ranks > 1 else []
    with tempfile.TemporaryDirectory() as folder:
        words = ["run", path, "-o", folder, "--threads", str(threads), *options]
        subprocess.run([*launcher, sys.executable, "-m", "gpuaimd", *words], check=True, stdout=subprocess.DEVNULL)
        return json.loads(Path(folder, "summary.json").read_text())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--backend", default="cpu")
    parser.add_argument("--steps", type=int, default=100)
    parser.add_argument("--repeats", type=int, default=3, help="the cases take turns, and medians are printed")
    arguments = parser.parse_args()
    options = ("--backend", arguments.backend, "--set", f"dynamics.steps={arguments.steps}")
    cases = {"1 core": (1, 1), "2 threads": (1, 2), "2 ranks": (2, 1)}
    summaries, units = {name: [] for name in cases}, []
    for _ in range(arguments.repeats):
        for name, (ranks, threads) in cases.items():
            units.append(yardstick())
            summaries[name].append(run(INPUT, ranks, threads, *options))
    unit, seconds = median(units), {name: median(s["seconds_per_step"] for s in summaries[name]) for name in cases}
    rows = [
        [
            name,
            f"{seconds[name]:.4f}",
            f"{seconds[name] / unit:.1f}",
            f"{OCTOPUS_STEP * unit / seconds[name]:.1f}",
            f"{seconds['1 core'] / seconds[name] / (ranks * threads):.0%}",
            f"{max(s['peak_host_memory_bytes'] for s in summaries[name]) / 1e6:.0f}",
        ]
        for name, (ranks, threads) in cases.items()
    ]
    print(f"U = {1e3 * unit:.1f} ms (from {1e3 * min(units):.1f} to {1e3 * max(units):.1f})")
    print(format_table(["", "s/step", "U", "times Octopus on 1 core", "efficiency", "peak MB per rank"], rows))


if __name__ == "__main__":
    main()
