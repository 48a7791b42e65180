"""The checks that take too long for `make test`. Prints each figure beside its limit."""

import argparse
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import psutil
import scipy.fft
from ase import Atoms
from ase.io import read
from ase.units import Bohr

from gpuaimd import GPUAIMD, Simulation

RUNS = Path(__file__).parents[2] / "runs"
Figures = Iterator[tuple[str, float, float]]  # what, its value, and its upper limit


def benzene(name: str, backend: str = "cpu", **dynamics: object) -> np.ndarray:
    """Run the benzene example, and return one field of all its frames."""
    frames = Simulation(RUNS / "benzene.toml", backend=backend, dynamics=dynamics)
    return np.array([getattr(frame, name) for frame in frames], float)


def conservation() -> Figures:
    """Check the conserved energy and the orbitals' orthonormality over 1000 steps of benzene."""
    rows = [frame.observables for frame in Simulation(RUNS / "benzene.toml", backend="cpu", dynamics={"steps": 1000})]
    energy = np.array([row["conserved_ha"] for row in rows], float)
    overlap = np.array([row["orthonormality_error"] for row in rows], float)
    yield "benzene, 1000 steps: error of the conserved energy, Ha", np.abs(energy - energy[0]).max(), 5e-5
    yield "benzene, 1000 steps: orthonormality error", np.nanmax(overlap), 1e-8


def order() -> Figures:
    """Check that the trajectory is of second order in the time step."""
    ends = [benzene("positions_bohr", timestep=f"{0.01 / n} fs", steps=50 * n)[-1] for n in (1, 2, 4)]
    measured = np.log2(np.linalg.norm(ends[0] - ends[1]) / np.linalg.norm(ends[1] - ends[2]))
    yield f"benzene, halved steps: the order is {measured:.2f}, off 2 by", abs(measured - 2), 0.2


def backends() -> Figures:
    """Check that the cpu and the numpy back end give the same energies."""
    cpu, numpy = (benzene("energy_ha", backend, steps=20) for backend in ("cpu", "numpy"))
    yield "benzene, 20 steps: cpu against numpy, Ha", np.abs(cpu - numpy).max(), 1e-9


def egg_box() -> Figures:
    """Check how much the energy ripples as benzene moves across one cell of the grid."""
    atoms = read(RUNS / "benzene.xyz")
    atoms.calc = GPUAIMD(backend="cpu", xc="PZ", basis={"spacing": "0.35 bohr", "radius": "7.6 bohr"})
    start = atoms.positions.copy()
    energies = []
    for direction in (*np.eye(3), np.ones(3)):
        for fraction in (0, 0.25, 0.5, 0.75, 1):
            atoms.positions = start + 0.35 * Bohr * fraction * direction
            energies.append(atoms.get_potential_energy())
    yield "benzene across a cell of 0.35 bohr: ripple, meV per atom", 1e3 * np.ptp(energies) / len(atoms), 2


def long_run() -> Figures:
    """Check that neither the memory nor the time of a step grows over a long run."""
    yield from _hydrogen_for_long("aetrs", early_quarter=1)
    # Near step 4000 this one takes up its predictor for good, which is a dearer step and no creep.
    yield from _hydrogen_for_long("splitting", early_quarter=2)


def _hydrogen_for_long(propagator: str, early_quarter: int) -> Figures:
    dynamics = {"mu": 5, "steps": 20_000, "propagator": propagator}
    name = f"H2, 20,000 steps of {propagator}"
    settings = {"basis": {"spacing": "0.45 bohr", "radius": "5 bohr"}, "output": {"checkpoint_every": 500}}
    hydrogen = Atoms("H2", [[0, 0, 0], [0, 0, 0.8]])
    clocks = np.ones((20_001, 2))
    memory = []
    yardstick = np.ones((32, 32, 32), complex)
    resumed = time.perf_counter()
    with tempfile.TemporaryDirectory() as folder:
        for frame in Simulation(hydrogen, folder=folder, backend="cpu", dynamics=dynamics, **settings):
            if frame.step % 500 == 0:
                memory.append(psutil.Process().memory_info().rss / 1e6)
            step_end = time.perf_counter()
            scipy.fft.fftn(yardstick)  # a shared machine's speed wanders, so each step is set against a fixed job
            yardstick_end = time.perf_counter()
            clocks[frame.step] = (step_end - resumed, yardstick_end - step_end)
            resumed = yardstick_end
    quarters = [np.divide(*np.sum(quarter, axis=0)) for quarter in np.split(clocks[1:], 4)]
    yield f"{name}: growth of the memory after step 1000, MB", max(memory[2:]) - memory[2], 2
    yield f"{name}: time per step, quarter 4 over {early_quarter}", quarters[3] / quarters[early_quarter - 1], 1.2


def main() -> int:
    """Run the chosen checks, and return the exit status: 1 if any fails."""
    checks = {check.__name__: check for check in (conservation, order, backends, egg_box, long_run)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(checks), help=f"default: {' '.join(checks)}")
    failed = False
    for name in parser.parse_args().names:
        for what, value, limit in checks[name]():
            failed |= not value <= limit
            print(f"{'ok  ' if value <= limit else 'FAIL'}  {what}: {value:.2g} (limit {limit:g})", flush=True)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
