"""Reruns Table 1 of Marx and Hutter (2000): conservation and cost for 8 silicon atoms over 1 ps.

The review converges the largest element of the gradient. Our tolerance is on the energy, which goes as
that squared, so its 1e-6, 1e-5 and 1e-4 are set beside 1e-10, 1e-8 and 1e-6 Ha.
"""

import argparse
import time
from pathlib import Path

import numpy as np

from gpuaimd import Simulation

INPUTS = Path(__file__).parents[2] / "runs/papers/marx-hutter-table-1"
# Method, step in au, our tolerance in Ha, and the review's drift in Ha/ps and seconds.
ROWS = [
    ("car-parrinello", 5, 1e-10, 6e-8, 3230),
    ("car-parrinello", 7, 1e-10, 1e-7, 2310),
    ("car-parrinello", 10, 1e-10, 3e-7, 1610),
    ("born-oppenheimer", 10, 1e-10, 1e-6, 16590),
    ("born-oppenheimer", 50, 1e-10, 1e-6, 4130),
    ("born-oppenheimer", 100, 1e-10, 6e-6, 2250),
    ("born-oppenheimer", 100, 1e-8, 1e-5, 1660),
    ("born-oppenheimer", 100, 1e-6, 1e-3, 1060),
]


def print_row(method: str, step: int, tolerance: float, their_drift: float, their_seconds: int) -> None:
    """Run one row of the table, and print our figures beside the review's."""
    changes = {"dynamics": {"timestep": f"{step} au"}, "scf": {"tolerance": f"{tolerance} Ha"}}
    start = time.process_time()
    rows = [frame.observables for frame in Simulation(INPUTS / f"{method}.toml", backend="cpu", threads=1, **changes)]
    seconds = time.process_time() - start
    time_fs = [row["time_fs"] for row in rows]
    energy = [row["conserved_ha"] for row in rows]
    temperature = [row["temperature_k"] for row in rows]
    drift = 1000 * abs(np.polyfit(time_fs, energy, 1)[0])
    figures = (f"{np.mean(temperature):.0f}", f"{drift:.0e}", f"{their_drift:.0e}", f"{seconds:.0f}", their_seconds)
    print(method, step, tolerance, *figures, sep=", ", flush=True)


def main() -> None:
    """Print the whole table."""
    argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter).parse_args()
    print("method, step (au), tolerance, mean T (K), drift (Ha/ps), the review's, CPU seconds, the review's")
    for row in ROWS:
        print_row(*row)


if __name__ == "__main__":
    main()
