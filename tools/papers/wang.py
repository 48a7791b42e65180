"""The studies of Wang et al., J. Chem. Phys. 135, 044126 (2011), and the cost beside PySCF's dynamics."""

import io
import time

import numpy as np
from ase import units
from ase.build import molecule
from ase.io import read
from studies import PAPERS, main, recording, show

from gpuaimd import Simulation
from gpuaimd.dynamics.frame import Frame
from gpuaimd.settings.units import FEMTOSECOND
from gpuaimd.simulation.run import start_engine

INPUTS = PAPERS / "wang-2011"


def errors(run) -> dict:
    """Return the conserved energy's range in Ha, and the largest dipole in au."""
    return {"energy": float(np.ptp(run.column("conserved_ha"))), "dipole": float(np.abs(run.dipole.values).max())}


def hydrogen(folder) -> None:
    """Figure 2: the energy's range in Ha and the largest dipole in au."""
    cases = {"A": (), "B": ("dynamics.velocity_force=false",)}
    cases |= {"C": (*cases["B"], "dynamics.basis_motion=false"), "A, lowdin": ("basis.frame=lowdin",)}
    for size, steps in (("large", ("dynamics.timestep=0.1 fs", "dynamics.integral_timestep=0.01 fs")), ("small", ())):
        runs = {n: recording(INPUTS / "hydrogen.toml", folder / f"{size} {n}", *steps, *k) for n, k in cases.items()}
        apart = {
            name: float(np.abs(run.motion.positions - runs["A"].motion.positions).max()) for name, run in runs.items()
        }
        show([{f"{size} steps": name, **errors(run), "bohr from A": apart[name]} for name, run in runs.items()], 3)


def translation(folder) -> None:
    """Figure 1: 0.2178 Ha along the bond. A mass a million times as large holds the bond's length."""
    atoms = read(INPUTS / "hydrogen.xyz")
    rows = []
    speed = np.sqrt(2 * 0.2178 * units.Hartree / atoms.get_masses().sum())
    atoms.set_masses(1e6 * atoms.get_masses())
    atoms.set_velocities([[0, 0, speed]] * 2)
    path = folder / "flying.xyz"
    atoms.write(path)
    for start in ("ground-state", "co-moving"):
        keys = (f"system.structure={path}", f"dynamics.start={start}", "dynamics.duration=2 fs")
        run = recording(INPUTS / "hydrogen.toml", folder / start, *keys)
        rows.append(
            {"start": start, "dipole": errors(run)["dipole"], "potential": float(np.ptp(run.column("potential_ha")))}
        )
    show(rows, 3)


def ethylene(folder) -> None:
    """Figure 4: the torsion of ethylene. The angle is in degrees, and the energy in Ha from its start."""
    slow = ("dynamics.method=born-oppenheimer", "dynamics.timestep=0.25 fs", "scf.max_iterations=300")
    finer = ("dynamics.timestep=0.01 fs", "dynamics.electron_timestep=0.0025 fs", "dynamics.duration=10 fs")
    for name, keys in (("born-oppenheimer", slow), ("ehrenfest", ()), ("ehrenfest, half the steps", finer)):
        run = recording(INPUTS / "ethylene.toml", folder / name, *keys, may_fail=True)
        atoms = run.system
        angles = []
        energies = run.column("conserved_ha") - run.column("conserved_ha")[0]
        for positions in run.motion.positions:
            atoms.positions = positions
            angles.append(atoms.get_dihedral(2, 0, 1, 4))
        times = run.column("time_fs")
        angles = np.abs(np.unwrap(np.array(angles) - angles[0], period=360))
        print(
            f"{name}: the energy's range is {np.ptp(energies):.2g}, "
            f"its largest jump {np.abs(np.diff(energies)).max():.2g}"
        )
        at = np.arange(0, times[-1] + 0.01, 2.0)
        columns = (at, np.interp(at, times[run.motion.steps], angles), np.interp(at, times, energies))
        show([dict(zip(("fs", "angle", "energy"), row, strict=True)) for row in np.transpose(columns).tolist()], 4)


def pyscf_step(atoms, name: str, xc: str, velocities) -> float:
    """Return the median CPU seconds of a Born-Oppenheimer step of pyscf.md."""
    from pyscf import dft, gto, md, scf

    system = gto.M(atom=list(zip(atoms.symbols, atoms.positions, strict=True)), basis=name, verbose=0)
    solver = scf.RHF(system) if xc == "hf" else dft.RKS(system, xc=xc)
    clocks = []
    gradients = solver.set(conv_tol=1e-9).nuc_grad_method().set(grid_response=True)
    options = {"veloc": velocities, "callback": lambda _: clocks.append(time.process_time()), "verbose": 0}
    md.NVE(gradients.as_scanner(), dt=0.25 * FEMTOSECOND, steps=9, stdout=io.StringIO(), **options).run()
    return float(np.median(np.diff(clocks)[2:]))


def speed(folder) -> None:
    """CPU seconds of a Born-Oppenheimer step on one core, and the Fock builds' share of a step with fixed nuclei."""
    for formula, name, xc in (("H2O", "6-31g", "lda,pw"), ("C2H4", "6-31g*", "pbe0"), ("C2H4", "cc-pvdz", "hf")):
        atoms = molecule(formula)
        clocks = []
        common = {
            "xc": xc.removesuffix(",pw"),
            "basis": {"kind": "gaussian", "name": name, "quadrature": 3},
            "threads": 1,
        }
        dynamics = {"method": "born-oppenheimer", "timestep": "0.25 fs", "steps": 8, "temperature": "300 K"}
        for frame in Simulation(atoms, dynamics=dynamics, **common):
            clocks.append(time.process_time())
            if frame.step == 0:
                theirs = pyscf_step(atoms.copy(), name, xc, frame.velocities_au)
        still = {"fixed_nuclei": True, "steps": 2, "timestep": "0.04 fs"}
        engine = start_engine(Simulation(atoms, dynamics=still, **common)._plan)
        assert isinstance(list(engine.events())[-1], Frame)
        seconds = {
            path[1]: tally.seconds
            for path, tally in engine.backend.profile.tallies.items()
            if len(path) == 2 and path[0] == "step"
        }
        beside = sum(seconds[phase] for phase in ("density", "set potential", "exponential"))
        row = {"system": f"{formula}, {name}, {xc}", "ours": float(np.median(np.diff(clocks)[2:])), "pyscf.md": theirs}
        show([row | {"substep over Fock builds": 1 + beside / seconds["hartree-xc potential"]}], 3)


if __name__ == "__main__":
    main(__doc__, hydrogen, translation, ethylene, speed)
