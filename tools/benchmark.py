"""Times an Ehrenfest step of benzene on one core, two threads and two ranks. Run it on an idle machine.

Octopus is in no package registry, so it is compared through a yardstick: U is the median time of a
one-thread scipy.fft.fftn of a 100^3 complex array, and Octopus 13 takes 20 U for this step. A shared
machine's speed wanders from second to second, so steps and transforms take turns.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import mean, median

from gpuaimd import Simulation
from gpuaimd.cli.tables import format_table

INPUT = Path(__file__).parents[1] / "runs/benzene.toml"
OCTOPUS_STEP = 20  # U
KEEP_FREED_MEMORY = dict.fromkeys(("MALLOC_TOP_PAD_", "MALLOC_MMAP_THRESHOLD_", "MALLOC_TRIM_THRESHOLD_"), str(1 << 29))
YARDSTICK = """
import sys, timeit, numpy, scipy.fft
data = numpy.ones((100, 100, 100), complex)
for request in sys.stdin:
    print(timeit.repeat(lambda: scipy.fft.fftn(data, workers=1), number=1, repeat=2)[1], flush=True)
"""


def against_yardstick(backend: str, steps: int) -> tuple[float, float]:
    """The mean step on one core, output included, and U. Both run on the same core."""
    cores, step_times, units = os.sched_getaffinity(0), [], []
    os.sched_setaffinity(0, {min(cores)})
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "env": os.environ | KEEP_FREED_MEMORY}
    with (
        subprocess.Popen([sys.executable, "-c", YARDSTICK], **pipes) as yardstick,
        tempfile.TemporaryDirectory() as out,
    ):
        resumed = None
        for _ in Simulation(INPUT, folder=out, backend=backend, threads=1, dynamics={"steps": steps}):
            step_times += [time.perf_counter() - resumed] if resumed else []
            print(file=yardstick.stdin, flush=True)
            units.append(float(yardstick.stdout.readline()))
            resumed = time.perf_counter()
    os.sched_setaffinity(0, cores)
    return mean(step_times), median(units)


def run(path: Path, ranks: int, threads: int, *options: str) -> dict:
    """The summary of one run."""
    launcher = [Path(sys.executable).with_name("mpiexec"), "-bind-to", "core", "-n", str(ranks)] if ranks > 1 else []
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
    summaries = {name: [] for name in cases}
    for _ in range(arguments.repeats):
        step, unit = against_yardstick(arguments.backend, arguments.steps)
        ratio = OCTOPUS_STEP * unit / step
        print(f"1 core: {step:.4f} s = {step / unit:.2f} U of {1e3 * unit:.1f} ms: {ratio:.1f} times Octopus's speed")
        for name, (ranks, threads) in cases.items():
            summaries[name].append(run(INPUT, ranks, threads, *options))
    seconds = {name: [summary["seconds_per_step"] for summary in summaries[name]] for name in cases}
    rows = [
        [
            name,
            f"{median(seconds[name]):.4f}",
            f"{min(seconds[name]):.4f} to {max(seconds[name]):.4f}",
            f"{median(seconds['1 core']) / median(seconds[name]) / (ranks * threads):.0%}",
            f"{max(summary['peak_host_memory_bytes'] for summary in summaries[name]) / 1e6:.0f}",
        ]
        for name, (ranks, threads) in cases.items()
    ]
    print(format_table(["", "s/step", "range", "efficiency", "peak MB per rank"], rows))


if __name__ == "__main__":
    main()
