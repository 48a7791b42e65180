"""Reruns Table 1 of Marx and Hutter (2000): conservation and cost for 8 silicon atoms over 1 ps.

The review converges the largest element of the gradient. Our tolerance is on the energy, which goes as
that squared, so its 1e-6, 1e-5 and 1e-4 are set beside 1e-10, 1e-8 and 1e-6 Ha.
"""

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

print("method, step (au), tolerance, mean T (K), drift (Ha/ps), the review's, CPU seconds, the review's")
for method, step, tolerance, their_drift, their_seconds in ROWS:
    changes = {"dynamics": {"timestep": f"{step} au"}, "scf": {"tolerance": f"{tolerance} Ha"}}
    start = time.process_time()
    rows = [frame.observables for frame in Simulation(INPUTS / f"{method}.toml", backend="cpu", threads=1, **changes)]
    seconds = time.process_time() - start
    time_fs, energy, temperature = (
        [row[name] for row in rows] for name in ("time_fs", "conserved_ha", "temperature_k")
    )
    drift = 1000 * abs(np.polyfit(time_fs, energy, 1)[0])
    figures = (f"{np.mean(temperature):.0f}", f"{drift:.0e}", f"{their_drift:.0e}", f"{seconds:.0f}", their_seconds)
    print(method, step, tolerance, *figures, sep=", ", flush=True)
