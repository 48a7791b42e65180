"""Runs a plane-wave job with Quantum ESPRESSO: cp.x for Car-Parrinello dynamics, and otherwise pw.x.

It gets the job's structure, pseudopotentials, cutoff, step and tolerance. Needs both on the PATH, beside their mpirun.
"""

import os
import re
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np

from gpuaimd.settings.units import DALTON
from gpuaimd.simulation.job import Job
from gpuaimd.species.formats.upf_writer import write_upf

SETTLING_STEPS = 12  # of steepest descent, so that cp.x's constraints converge as in a real run


def espresso(
    program: str, job: Job, ranks: int, folder: Path, control: str, electrons: str, ions: str, system: str = ""
) -> str:
    """Run pw.x or cp.x in a folder, and return its log. The four strings go into the namelists of their names."""
    structure = job.structure
    masses = dict(zip(structure.symbols, structure.masses / DALTON, strict=True))
    for element, pseudo in job.pseudopotentials.items():
        (folder / f"{element}.upf").write_text(write_upf(pseudo))
    lines = [
        f"&control {control}, pseudo_dir='.', outdir='.' /",
        f"&system ibrav=0, nat={len(structure.symbols)}, ntyp={len(masses)}, ecutwfc={2 * job.basis.waves.cutoff}",
        system,
        "nosym=.true. /" if program == "pw.x" else "nr1b=16, nr2b=16, nr3b=16 /",
        f"&electrons {electrons} /",
        f"&ions {ions} /",
        "ATOMIC_SPECIES",
        *(f"{element} {mass} {element}.upf" for element, mass in masses.items()),
        "CELL_PARAMETERS bohr",
        *(" ".join(map(str, row)) for row in structure.cell),
        "ATOMIC_POSITIONS bohr",
        *(f"{symbol} {x} {y} {z}" for symbol, (x, y, z) in zip(structure.symbols, structure.positions, strict=True)),
        "K_POINTS gamma" if program == "pw.x" else "",
    ]
    (folder / "in").write_text("\n".join(lines) + "\n")
    as_root = ["--allow-run-as-root"] if os.getuid() == 0 else []
    launcher = [Path(shutil.which(program)).with_name("mpirun"), *as_root, "-n", str(ranks)] if ranks > 1 else []
    return subprocess.run(
        [*launcher, program, "-in", "in"], cwd=folder, check=True, capture_output=True, text=True
    ).stdout


def espresso_step(job: Job, ranks: int) -> tuple[float, float | None]:
    """Return a step's seconds, without the set-up and the first ground state, and the range of pw.x's energy."""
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
            energies = np.array(re.findall(r"Etot \(const\) += +(\S+)", log), float) / 2
            return float(np.diff(clocks).mean()), float(np.ptp(energies))
        control = f"calculation='cp', dt={float(dynamics.timestep)}, iprint=10000"
        mass = f"emass={dynamics.electron_mass:g}"
        first = f"{control}, restart_mode='from_scratch', nstep={SETTLING_STEPS}"
        espresso(
            "cp.x", job, ranks, folder, first, f"{mass}, electron_dynamics='sd', orthogonalization='Gram-Schmidt'", ""
        )
        second = f"{control}, restart_mode='reset_counters', nstep={job.steps}, isave=100000, ndw=-1"
        moving = f"{mass}, electron_dynamics='damp', electron_damping=0.1, electron_velocities='zero', ortho_max=300"
        log = espresso("cp.x", job, ranks, folder, second, moving, "ion_dynamics='verlet', ion_velocities='zero'")
        seconds, calls = re.search(r"main_loop\s+:.*?CPU\s+([\d.]+)s WALL \(\s*(\d+)", log).groups()
        return float(seconds) / int(calls), None


def espresso_hybrid(job: Job) -> tuple[float, float]:
    """Return the whole process's seconds and the energy, for a molecule. Exact exchange has ACE, as by default."""
    system = f"input_dft='{job.settings.system.xc}', assume_isolated='mt', exxdiv_treatment='gygi-baldereschi',"
    system += "".join(f" nr{axis}={points}," for axis, points in enumerate(job.basis.waves.shape, 1))
    with tempfile.TemporaryDirectory() as name:
        start = time.perf_counter()
        tolerance = f"conv_thr={2 * job.settings.scf.tolerance}"
        log = espresso("pw.x", job, 1, Path(name), "disk_io='low', tprnfor=.true.", tolerance, "", system)
        return time.perf_counter() - start, float(re.findall(r"!! +total energy += +(\S+)", log)[-1]) / 2
