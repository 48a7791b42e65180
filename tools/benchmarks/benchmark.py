"""The table of speeds, with the peers side by side. Run it on an idle machine: the whole takes 20 minutes.

INPUTS is a folder with benzene-ehrenfest.toml, benzene-paw.toml, si64-born-oppenheimer.toml, and si8-, si64- and
water32-car-parrinello.toml. The rows with peers need Quantum ESPRESSO on the PATH, and GPAW_PYTHON naming the
interpreter of an environment that has GPAW.
"""

import argparse
import os
import shutil
import sys
import tempfile
import tomllib
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from math import dist
from operator import itemgetter
from pathlib import Path
from statistics import median

import tomli_w
from borrowed import PAPERS, show
from clocks import KEEP_FREED_MEMORY, run, seconds_until, seconds_until_scf, stepped, yardstick
from compare_with_gpaw import step_beside_gpaw
from espresso import espresso_hybrid, espresso_step
from limits import kernels, sizes

from gpuaimd.compute.backends.host import NumpyBackend
from gpuaimd.compute.parallel.ranks import Ranks
from gpuaimd.settings.reading import read_assignments, read_input
from gpuaimd.simulation.plan import plan_new_run

# The times of Octopus 13 on Zen 4, in the unit U of clocks.py.
OCTOPUS_STEP = 20
OCTOPUS_ON_TWO = 12.1
OCTOPUS_GROUND_STATE = 1000
BENZENE = "benzene-ehrenfest.toml"
LOOSE = ("scf.solver=cg", "scf.tolerance=1e-2 Ha")  # a step's work does not depend on it


def against(job: str, theirs: float, ours: float, aim: float, **more) -> dict:
    """Return a row that sets our time beside a peer's, and says whether we are `aim` times as fast."""
    verdict = "met" if theirs / ours >= aim else "missed"
    return {"job": job, "peer": theirs, "ours": ours, "times as fast": theirs / ours, "aim": aim, "": verdict} | more


def job_of(path: Path, *assignments: str):
    """Plan the job of an input with these assignments, without running it."""
    return plan_new_run(read_input(path, read_assignments(assignments)), None, NumpyBackend(), Ranks()).job


def ehrenfest(inputs: Path) -> None:
    """A step of benzene in U, and the efficiency of two cores. Medians of five turns.

    Two separate runs at once show what the machine allows.
    """
    seconds, unit, _ = stepped(inputs / BENZENE)
    step = partial(run, inputs / BENZENE, "scf.tolerance=1e-4 Ha")

    def two_runs() -> dict:
        with ThreadPoolExecutor() as pool:
            return {"step": max(own["step"] for own in pool.map(lambda _: step(), range(2))) / 2}

    cases = {
        "1 core": step,
        "2 ranks": partial(step, ranks=2),
        "2 threads": partial(step, threads=2),
        "2 runs": two_runs,
    }
    turns = [{name: case()["step"] for name, case in cases.items()} for _ in range(5)]
    ratios = {name: median(turn[name] / turn["1 core"] for turn in turns) for name in turns[0]}
    peers = {"1 core": OCTOPUS_STEP, "2 ranks": OCTOPUS_ON_TWO, "2 threads": OCTOPUS_ON_TWO}
    show([against(name, theirs, ratios[name] * seconds / 100 / unit, 5) for name, theirs in peers.items()], 3)
    show([{f"efficiency of {name}": 1 / (2 * ratio) for name, ratio in ratios.items() if name != "1 core"}], 3)
    print(f"U is {1e3 * unit:.1f} ms.")


def numpy(inputs: Path) -> None:
    """A step of benzene on the numpy and the cpu back end, in seconds."""
    keys = ("scf.solver=cg", "scf.tolerance=1e3 Ha", "dynamics.steps=4")
    slow = run(inputs / BENZENE, *keys, backend="numpy")["seconds_per_step"]
    fast = run(inputs / BENZENE, *keys, backend="cpu")["seconds_per_step"]
    show([{"numpy": slow, "cpu": fast, "times as fast": slow / fast}], 3)


def ten_femtoseconds(inputs: Path) -> None:
    """Benzene at mu = 10 with steps of 0.1 fs, in U. The energy must hold to 5e-5 Ha."""
    seconds, unit, error = stepped(inputs / BENZENE, dynamics={"timestep": "0.1 fs", "steps": 100})
    show([against("10 fs", 1000 * OCTOPUS_STEP, seconds / unit, 10, error=error)], 3)


def ground_state(inputs: Path) -> None:
    """Benzene's ground state, in U for the whole process; and the start-up in seconds."""
    table = tomllib.loads((inputs / BENZENE).read_text())
    table["system"]["structure"] = str(inputs / table["system"]["structure"])
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "input.toml")
        path.write_text(tomli_w.dumps({name: table[name] for name in ("system", "basis")}))
        for tolerance in ("1e-9 Ha", "1e-12 Ha"):
            ours = median(run(path, f"scf.tolerance={tolerance}")["seconds"] / yardstick() for _ in range(3))
            show([against(f"to {tolerance}", OCTOPUS_GROUND_STATE, ours, 5)], 3)
        first = median(seconds_until_scf(path, Path(folder, str(turn))) for turn in range(3))
    show([{"--help": median(seconds_until("Usage", "--help") for _ in range(5)), "first iteration": first}], 2)


def paw(inputs: Path) -> None:
    """An Ehrenfest step of benzene with PAW, beside GPAW: its seconds, and the energy's range in Ha."""
    if "GPAW_PYTHON" not in os.environ:
        print("Left out: GPAW_PYTHON is not set.")
        return
    with tempfile.TemporaryDirectory() as folder:
        (ours, our_range), (theirs, their_range) = step_beside_gpaw(inputs / "benzene-paw.toml", Path(folder))
    show([against("benzene", theirs, ours, 15) | {"GPAW's range": their_range, "our range": our_range}], 3)


def plane_waves(inputs: Path) -> None:
    """Seconds of a step beside Quantum ESPRESSO, on one rank and on two. The smallest job is a median of five."""
    if not shutil.which("cp.x"):
        print("Left out: Quantum ESPRESSO is not on the PATH.")
        return
    for name, aim, turns, keys in (
        ("si8-car-parrinello", 2, 5, ()),
        ("si64-car-parrinello", 2, 1, (*LOOSE, "dynamics.steps=20")),
        ("water32-car-parrinello", 2, 1, ("scf.solver=cg", "scf.tolerance=1 Ha", "dynamics.steps=3")),
        ("si64-born-oppenheimer", 4, 1, ("dynamics.steps=6",)),
    ):
        for ranks in (1, 2):
            path = inputs / f"{name}.toml"
            rows = []
            for _ in range(turns):
                theirs, spread = espresso_step(job_of(path, *keys), ranks)
                ours = run(path, *keys, ranks=ranks)
                ranges = {"its range": spread, "our range": ours["range"]}
                rows.append(against(f"{name}, {ranks}", theirs, ours["seconds_per_step"], aim) | ranges)
            show([sorted(rows, key=itemgetter("times as fast"))[turns // 2]], 3)


def hybrid(inputs: Path) -> None:
    """Water's PBE0 ground state beside pw.x: seconds for the whole process."""
    if not shutil.which("pw.x"):
        print("Left out: Quantum ESPRESSO is not on the PATH.")
        return
    path = PAPERS / "marx-hutter-2000/water-pbe0.toml"
    theirs, energy = espresso_hybrid(job_of(path))
    ours = run(path)
    show([against("water", theirs, ours["seconds"], 1) | {"energies apart": ours["energy_ha"] - energy}], 3)


def beads(inputs: Path) -> None:
    """H2 with 16 beads: the efficiency of two ranks, as the median of five turns, and how far the runs part in bohr."""
    path = PAPERS / "marx-hutter-2000/hydrogen-beads.toml"
    turns = [[run(path, "dynamics.steps=30", ranks=ranks) for ranks in (1, 2)] for _ in range(5)]
    efficiency = median(one["seconds_per_step"] / two["seconds_per_step"] / 2 for one, two in turns)
    apart = max(map(dist, *(summary["positions_bohr"] for summary in turns[0])))
    show([{"efficiency": efficiency, "apart": apart}], 3)


def main() -> None:
    """Run the chosen benchmarks, on one thread and with an allocator that keeps freed memory."""
    parts = (ehrenfest, numpy, ten_femtoseconds, ground_state, paw, plane_waves, hybrid, beads, kernels, sizes)
    by_name = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("inputs", type=Path, metavar="INPUTS")
    parser.add_argument("--only", nargs="+", choices=by_name, default=list(by_name))
    arguments = parser.parse_args()
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # byte code is one of the warm caches
    wanted = KEEP_FREED_MEMORY | {"OMP_NUM_THREADS": "1"}
    if any(os.environ.get(name) != value for name, value in wanted.items()):
        # The allocator reads them at the start.
        os.execve(sys.executable, [sys.executable, *sys.argv], os.environ | wanted)
    for name in arguments.only:
        print(f"{name}: {by_name[name].__doc__}\n", flush=True)
        by_name[name](arguments.inputs.resolve())


if __name__ == "__main__":
    main()
