"""PAW against GPAW, with the same data sets. GPAW_PYTHON names the interpreter of an environment that has it."""

import json
import os
import subprocess
import time
import tomllib
from pathlib import Path

import numpy as np
from ase import Atoms, units
from ase.build import molecule
from ase.io import read
from borrowed import main, show
from clocks import KEEP_FREED_MEMORY

from gpuaimd import GPUAIMD, Simulation
from gpuaimd.settings.units import ANGSTROM, FEMTOSECOND, read_quantity

SPACING = 0.13  # A
VACUUM = 4.4  # A
UNPAIRED = {"H": 1, "O": 2, "Na": 1, "Cl": 1, "Cu": 1, "O2": 2}
OPENING = """
import json, sys, time
from ase.io import read
from gpaw import FD, GPAW, FermiDirac
atoms = read("atoms.xyz")
globals().update(json.loads(sys.argv[1]))
atoms.center(vacuum=vacuum)
"""
GROUND_STATE = """
from gpaw.poisson import PoissonSolver
from gpaw.poisson_moment import MomentCorrectionPoissonSolver
atoms.set_initial_magnetic_moments([unpaired / len(atoms)] * len(atoms))
atoms.calc = GPAW(
    mode=FD(nn=5), h=spacing, txt="gpaw.log", legacy_gpaw=True, occupations=FermiDirac(0.05, fixmagmom=unpaired > 0),
    poissonsolver=MomentCorrectionPoissonSolver(PoissonSolver(), moment_corrections=9), nbands=-2,
)
internal = 2 * atoms.get_potential_energy() - atoms.get_potential_energy(force_consistent=True)
print(json.dumps([internal, atoms.get_forces().tolist()]))
"""
EHRENFEST = """
from gpaw.tddft import TDDFT
from gpaw.tddft.ehrenfest import EhrenfestVelocityVerlet
atoms.calc = GPAW(mode="fd", h=spacing, txt="gpaw.log", legacy_gpaw=True, nbands=states, symmetry="off")
atoms.get_potential_energy()
atoms.calc.write("start.gpw", mode="all")
calculator = TDDFT("start.gpw", propagator="EFSICN", solver="BiCGStab", txt="tddft.log")
calculator.atoms.set_velocities(atoms.get_velocities())
dynamics = EhrenfestVelocityVerlet(calculator)
rows = []
for _ in range(steps):
    dynamics.propagate(step)
    rows.append([time.process_time(), float(dynamics.get_energy())])
print(json.dumps(rows))
"""


def gpaw(folder: Path, atoms: Atoms, script: str, **values):
    """Run a script under GPAW, with `values` as its variables. Return its answer, which the folder keeps."""
    answer = folder / "answer.json"
    if not answer.exists():
        folder.mkdir(exist_ok=True)
        atoms.write(folder / "atoms.xyz")
        command = [os.environ["GPAW_PYTHON"], "-c", OPENING + script, json.dumps(values)]
        environment = os.environ | KEEP_FREED_MEMORY | {"OMP_NUM_THREADS": "1"}
        done = subprocess.run(command, cwd=folder, env=environment, check=True, stdout=subprocess.PIPE, text=True)
        answer.write_text(done.stdout.splitlines()[-1])
    return json.loads(answer.read_text())


def both(folder: Path, atoms: Atoms) -> tuple[np.ndarray, float]:
    """Return our energy and GPAW's in eV, and the largest difference of a force in eV/A."""
    name = atoms.get_chemical_formula()
    unpaired = UNPAIRED.get(name, 0)
    energy, forces = gpaw(folder / name, atoms, GROUND_STATE, unpaired=unpaired, spacing=SPACING, vacuum=VACUUM)
    basis = {"spacing": f"{SPACING} A", "radius": f"{VACUUM} A", "shape": "box"}
    scf = {"tolerance": "1e-7 Ha"}
    atoms.calc = GPUAIMD(pseudopotentials="paw", unpaired_electrons=unpaired, basis=basis, scf=scf, threads=1)
    return np.array([atoms.get_potential_energy(), energy]), float(np.abs(atoms.get_forces() - forces).max())


def molecules(folder: Path) -> None:
    """LDA atomisation energies in eV, from spherical spin-polarised atoms, and forces in eV/A."""
    alone = {}
    for atoms in (molecule("H2O"), molecule("O2"), molecule("NaCl"), Atoms("CuH", [[0, 0, 0], [0, 0, 1.55]])):
        alone |= {name: both(folder, Atoms(name))[0] for name in set(atoms.symbols) - set(alone)}
        energies, force = both(folder, atoms)
        ours, theirs = (sum(alone[name] for name in atoms.symbols) - energies).tolist()
        row = {"molecule": atoms.get_chemical_formula(), "ours": ours, "GPAW": theirs}
        show([row | {"meV per atom": 1e3 * (ours - theirs) / len(atoms), "force's difference": force}], 5)


def step_beside_gpaw(path: Path, folder: Path) -> list[tuple[float, float]]:
    """Run Ehrenfest dynamics here and in GPAW, from the same velocities.

    Return for each, ours first, the CPU seconds of a step on one core and the energy's range in Ha.
    """
    steps = 6
    rows = []
    table = tomllib.loads(path.read_text())
    atoms = read(path.parent / table["system"]["structure"])
    ours = []
    for frame in Simulation(path, threads=1, dynamics={"steps": steps}):
        ours.append([time.process_time(), frame.observables["conserved_ha"]])
        if frame.step == 0:
            atoms.set_velocities(frame.velocities_au * FEMTOSECOND / ANGSTROM / units.fs)
    spacing, vacuum = (read_quantity(table["basis"][key], "length") / ANGSTROM for key in ("spacing", "radius"))
    step = 1e3 * frame.time_fs / steps  # as
    valence_electrons = sum(z - 2 if z > 2 else z for z in atoms.numbers)  # up to neon
    states = int(valence_electrons) // 2
    theirs = gpaw(
        folder / "gpaw", atoms, EHRENFEST, spacing=spacing, vacuum=vacuum, step=step, steps=steps, states=states
    )
    for found in (ours[1:], theirs):
        clocks, energies = np.transpose(found)
        rows.append((float(np.median(np.diff(clocks))), float(np.ptp(energies))))
    return rows


if __name__ == "__main__":
    main(__doc__, molecules)
