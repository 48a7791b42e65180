"""Times plane-wave inputs beside Quantum ESPRESSO: cp.x for Car-Parrinello, pw.x for Born-Oppenheimer.

Both codes get the same structure, pseudopotentials, cutoff, step and tolerance, one thread on each rank,
and an allocator that keeps freed memory. Needs cp.x, pw.x and their mpirun on the PATH, and an idle machine.
"""

import argparse
import os
import re
import subprocess
import tempfile
from pathlib import Path
from statistics import median

import numpy as np
from benchmark import KEEP_FREED_MEMORY, run

from gpuaimd.cli.tables import format_table
from gpuaimd.compute.host import NumpyBackend
from gpuaimd.compute.ranks import Ranks
from gpuaimd.settings.reading import read_assignments, read_input
from gpuaimd.settings.units import DALTON
from gpuaimd.simulation.job import Job
from gpuaimd.simulation.plan import plan_new_run
from gpuaimd.species.upf_writer import write_upf

SETTLING_STEPS = 12  # of steepest descent, so that cp.x's constraints converge as in a real run


def espresso(program: str, job: Job, ranks: int, folder: Path, control: str, electrons: str, ions: str) -> str:
    structure = job.structure
    masses = dict(zip(structure.symbols, structure.masses / DALTON, strict=True))
    for element, pseudo in job.pseudopotentials.items():
        (folder / f"{element}.upf").write_text(write_upf(pseudo))
    lines = [
        f"&control {control}, pseudo_dir='.', outdir='.' /",
        f"&system ibrav=0, nat={len(structure.symbols)}, ntyp={len(masses)}, ecutwfc={2 * job.basis.cutoff}",
        "nosym=.true. /" if program == "pw.x" else "nr1b=16, nr2b=16, nr3b=16 /",
        f"&electrons {electrons} /",
        f"&ions {ions} /",
        "ATOMIC_SPECIES",
        *(f"{element} {mass} {element}.upf" for element, mass in masses.items()),
        "CELL_PARAMETERS bohr",
        *(" ".join(map(str, row)) for row in structure.cell),
        "ATOMIC_POSITIONS bohr",
        *(
            " ".join(map(str, (symbol, *row)))
            for symbol, row in zip(structure.symbols, structure.positions, strict=True)
        ),
        "K_POINTS gamma" * (program == "pw.x"),
    ]
    (folder / "in").write_text("\n".join(lines) + "\n")
    as_root = ["--allow-run-as-root"] * (os.getuid() == 0)
    launcher = ["mpirun", *as_root, "-n", str(ranks)] if ranks > 1 else []
    return subprocess.run(
        [*launcher, program, "-in", "in"], cwd=folder, check=True, capture_output=True, text=True
    ).stdout


def espresso_step(job: Job, ranks: int) -> float:
    """Seconds, without the set-up and the first ground state."""
    dynamics = job.settings.dynamics
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        if dynamics.method == "born-oppenheimer":
            control = f"calculation='md', dt={dynamics.timestep / 2}, nstep={job.steps + 1}, disk_io='low'"
            extrapolation = "pot_extrapolation='second_order', wfc_extrapolation='second_order'"
            log = espresso(
                "pw.x", job, ranks, folder, control, f"conv_thr={2 * job.settings.scf.tolerance}", extrapolation
            )
            clocks = [float(re.findall(r"up to now is\s+([\d.]+)", part)[-1]) for part in log.split("\n!")[:-1]]
            return float(np.diff(clocks).mean())
        control, mass = (
            f"calculation='cp', dt={float(dynamics.timestep)}, iprint=10000",
            f"emass={dynamics.electron_mass:g}",
        )
        first = f"{control}, restart_mode='from_scratch', nstep={SETTLING_STEPS}"
        espresso(
            "cp.x", job, ranks, folder, first, f"{mass}, electron_dynamics='sd', orthogonalization='Gram-Schmidt'", ""
        )
        second = f"{control}, restart_mode='reset_counters', nstep={job.steps}, isave=100000, ndw=-1"
        moving = f"{mass}, electron_dynamics='damp', electron_damping=0.1, electron_velocities='zero', ortho_max=300"
        log = espresso("cp.x", job, ranks, folder, second, moving, "ion_dynamics='verlet', ion_velocities='zero'")
        seconds, calls = re.search(r"main_loop\s+:.*?CPU\s+([\d.]+)s WALL \(\s*(\d+)", log).groups()
        return float(seconds) / int(calls)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("inputs", nargs="+", type=Path)
    parser.add_argument("--ranks", nargs="+", type=int, default=[1, 2])
    parser.add_argument("--repeats", type=int, default=1, help="the codes take turns, and medians are printed")
    parser.add_argument("--set", action="append", default=[], help="for both codes, as in gpuaimd run")
    arguments, rows = parser.parse_args(), []
    os.environ.update(KEEP_FREED_MEMORY, OMP_NUM_THREADS="1")
    for path in arguments.inputs:
        job = plan_new_run(read_input(path, read_assignments(arguments.set)), None, NumpyBackend(), Ranks()).job
        for ranks in arguments.ranks:
            turns = [
                (
                    espresso_step(job, ranks),
                    run(path, ranks, 1, "--backend", "cpu", *(f"--set={text}" for text in arguments.set)),
                )
                for _ in range(arguments.repeats)
            ]
            theirs, ours = median(t for t, _ in turns), median(summary["seconds_per_step"] for _, summary in turns)
            memory = turns[0][1]["peak_host_memory_bytes"] / 1e6
            rows.append([path.stem, ranks, f"{theirs:.3g}", f"{ours:.3g}", f"{theirs / ours:.2f}", f"{memory:.0f}"])
            print(*rows[-1], flush=True)
    print(format_table(["input", "ranks", "ESPRESSO s/step", "gpuaimd s/step", "speed-up", "our MB per rank"], rows))


if __name__ == "__main__":
    main()
