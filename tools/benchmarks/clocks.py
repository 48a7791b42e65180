"""How the benchmarks take their times.

Octopus was timed on another machine, so it is compared through a yardstick: U is the median time of a one-thread
scipy.fft.fftn of a 100^3 complex array. A shared machine's speed wanders, so the work and the yardstick take turns.
"""

import csv
import json
import os
import subprocess
import sys
import tempfile
import time
import timeit
from pathlib import Path
from statistics import median

import numpy as np
import scipy.fft

from gpuaimd import Simulation

KEEP_FREED_MEMORY = dict.fromkeys(("MALLOC_TOP_PAD_", "MALLOC_MMAP_THRESHOLD_", "MALLOC_TRIM_THRESHOLD_"), str(1 << 29))


def yardstick(repeats: int = 15) -> float:
    """Measure U, in seconds."""
    data = np.ones((100, 100, 100), complex)
    return median(timeit.repeat(lambda: scipy.fft.fftn(data, workers=1), number=1, repeat=repeats + 1)[1:])


def stepped(path: Path, **settings) -> tuple[float, float, float]:
    """Run an input on one core. Return the seconds of all steps with their output, U, and the largest energy error."""
    seconds = 0.0
    units = []
    energies = []
    resumed = None
    with tempfile.TemporaryDirectory() as folder:
        for frame in Simulation(path, folder=folder, threads=1, **{"backend": "cpu"} | settings):
            if resumed:
                seconds += time.perf_counter() - resumed
            energies.append(frame.observables["conserved_ha"])
            if frame.step % 5 == 0:
                units.append(yardstick(1))
            resumed = time.perf_counter()
    return seconds, median(units), float(np.abs(np.subtract(energies, energies[0])).max())


def run(path: Path, *assignments: str, ranks: int = 1, threads: int = 1, backend: str = "cpu") -> dict:
    """Run an input. Return its summary, with the whole process's `seconds` and the conserved energy's `range`.

    Its `step` is in seconds with the output, but without a share of the last checkpoint.
    """
    launcher = [Path(sys.executable).with_name("mpiexec"), "-bind-to", "core", "-n", str(ranks)] if ranks > 1 else []
    with tempfile.TemporaryDirectory() as folder:
        words = ["run", path, "-o", folder, f"--threads={threads}", f"--backend={backend}"]
        command = [*launcher, sys.executable, "-m", "gpuaimd", *words]
        start = time.perf_counter()
        subprocess.run([*command, *(f"--set={text}" for text in assignments)], check=True, capture_output=True)
        seconds = time.perf_counter() - start
        table = np.genfromtxt(Path(folder, "observables.csv"), delimiter=",", names=True)
        spread = float(np.ptp(table["conserved_ha"]))
        summary = json.loads(Path(folder, "summary.json").read_text())
        phases = csv.DictReader(Path(folder, "profile.csv").read_text().splitlines())
        stepping = sum(float(row["seconds"]) for row in phases if row["phase"] in ("step", "output"))
        return summary | {"seconds": seconds, "range": spread, "step": stepping / max(summary["steps"], 1)}


def seconds_until(word: str, *words: object) -> float:
    """Time the program, started with `words`, until its first line that begins with `word`."""
    start = time.perf_counter()
    command = [sys.executable, "-m", "gpuaimd", *map(str, words)]
    environment = os.environ | {"PYTHONUNBUFFERED": "1"}
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=environment) as process:
        next(line for line in process.stdout if line.startswith(word))
        seconds = time.perf_counter() - start
        process.kill()
    return seconds


def seconds_until_scf(path: Path, folder: Path) -> float:
    """Time the program until its first SCF iteration, just before which it writes the resolved input."""
    start = time.time()
    seconds_until("scf", "run", path, "-o", folder, "--threads=1", "--backend=cpu")
    return (folder / "resolved.toml").stat().st_mtime - start
