"""The studies of Lin, Lu and Shao, Entropy 16, 110 (2014), and time-reversible dynamics of real systems.

Each takes under a quarter of an hour on one core. Run real_systems on an idle machine.
"""

import logging
import re
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from ase.io import read
from scipy.stats import linregress
from studies import PAPERS, main, show

from gpuaimd import NumericalError, Simulation
from gpuaimd.analysis.modes import frequencies_along, mass_weighted
from gpuaimd.analysis.recording import Motion
from gpuaimd.settings.reading import read_input

INPUTS = PAPERS / "lin-2013"
CONVERGED = {"method": "born-oppenheimer", "scf_iterations": "auto"}
STEPS = 400  # of 250 au: four periods of the insulator. The paper takes 10,000.


class Said(logging.Handler):
    text = ""

    def emit(self, record: logging.LogRecord) -> None:
        self.text += record.getMessage() + "\n"


@dataclass
class Outcome:
    frames: list
    said: str
    seconds_per_step: float

    def column(self, name: str) -> np.ndarray:
        return np.array([frame.observables[name] for frame in self.frames], float)

    @property
    def first_atom(self) -> np.ndarray:
        return np.array([frame.positions_bohr[0, 0] for frame in self.frames])

    @property
    def frequency(self) -> float:
        """Hooke's, along the first velocities."""
        masses, mode = np.full(32, 42000.0), self.frames[0].velocities_au[None]
        arrays = (
            np.array([getattr(f, name) for f in self.frames])
            for name in ("positions_bohr", "velocities_au", "forces_ha_bohr")
        )
        return float(
            frequencies_along(
                Motion(self.column("step"), 0, masses, *arrays),
                mass_weighted(mode, masses) / np.linalg.norm(mass_weighted(mode, masses)),
            )[0]
        )

    @property
    def predicted(self) -> float:
        return float(re.search(r"error of a frequency is (\S+),", self.said)[1])

    @property
    def drift(self) -> float:
        """In Ha for each atom and ps."""
        return float(
            linregress(self.column("time_fs") / 1000, self.column("conserved_ha")).slope
            / len(self.frames[0].positions_bohr)
        )


def run(name: str, dynamics: dict, atoms=None, **sections) -> Outcome:
    logger, said, frames, start = logging.getLogger("gpuaimd"), Said(), [], 0.0
    logger.handlers = [said]
    logger.setLevel(logging.INFO)
    table = read_input(INPUTS / f"{name}.toml", sections | {"dynamics": dynamics}).as_table()
    try:
        for frame in Simulation(atoms or read(table["system"]["structure"]), threads=1, **table):
            start = start or time.process_time()
            frames.append(frame)
    except NumericalError as error:
        said.text += str(error)
    return Outcome(frames, said.text, (time.process_time() - start) / max(len(frames) - 1, 1))


def errors(found: Outcome, wanted: Outcome) -> dict:
    """Equations (65), (67) and (68)."""
    count = len(found.frames)
    energy, path = wanted.column("conserved_ha")[:count].mean(), wanted.first_atom[:count]
    return {
        "fitted": found.frequency / Outcome(wanted.frames[:count], "", 0).frequency - 1,
        "mean energy": float(found.column("conserved_ha").mean() / energy - 1),
        "L2": float(np.linalg.norm(found.first_atom - path) / np.linalg.norm(path)),
    }


def table_1(folder: Path) -> None:
    """Table 1 and Figures 2, 4 and 5."""
    for name in ("insulator", "metal"):
        wanted = run(name, CONVERGED | {"steps": STEPS}, scf={"tolerance": "1e-12 Ha"})
        print(f"{name}: frequency {wanted.frequency:.4g}, mean energy {wanted.column('conserved_ha').mean():.4f}")
        cases = [{"scf_iterations": n} for n in (3, 5, 7)]
        cases += [{"scf_iterations": 3, "omega": f"{omega} au", "steps": STEPS // 3} for omega in (0.004, 0.002, 0.001)]
        rows = []
        for case in cases:
            found = run(name, {"steps": STEPS} | case)
            rows.append({"n": case["scf_iterations"], "omega": case.get("omega"), "predicted": found.predicted})
            rows[-1] |= errors(found, wanted) | {"drift": found.drift}
        show(rows, 3)
        plain = run(name, {"method": "born-oppenheimer", "steps": STEPS})
        drift = (plain.column("conserved_ha")[-1] - plain.column("conserved_ha")[0]) / plain.column("kinetic_ha")[0]
        print(
            f"Plain Born-Oppenheimer dynamics with 5 iterations drifts by {drift:+.0%} of the vibration's energy.\n",
            flush=True,
        )
    print(
        "The insulator with 3 iterations and no Kerker:",
        run("insulator", {"scf_iterations": 3, "kerker": False}).said,
        sep="\n",
    )


def car_parrinello(folder: Path) -> None:
    """Figure 6, over 25,000 au."""
    for name in ("insulator", "metal"):
        cold = {"system": {"electronic_temperature": "0 K"}, "scf": {"tolerance": "1e-12 Ha"}}
        wanted, rows = run(name, CONVERGED | {"steps": 100}, scf=cold["scf"]), []
        for mass in (10000, 5000, 2500):
            dynamics = {
                "method": "car-parrinello",
                "electron_mass": f"{mass} au",
                "timestep": "12.5 au",
                "steps": 2000,
            }
            found = run(name, dynamics, **cold | {"scf": cold["scf"] | {"solver": "diis", "max_iterations": 3000}})
            rows.append(
                {name: mass, "steps": len(found.frames) - 1} | errors(Outcome(found.frames[::20], "", 0), wanted)
            )
        show(rows, 3)


def non_equilibrium(folder: Path) -> None:
    """Figure 8: the first atom is thrown at the second. The table has its largest distance from the converged path."""
    atoms = read(INPUTS / "chain.xyz")
    atoms.set_velocities(np.outer([31] + [-1] * 31, [0.035, 0, 0]))
    shared = {"steps": 120, "timestep": "40 au", "omega": "0.025 au"}
    wanted = run("insulator", CONVERGED | shared, atoms, scf={"tolerance": "1e-9 Ha"})
    gaps = np.array([frame.positions_bohr[1, 0] for frame in wanted.frames]) - wanted.first_atom
    print(f"It travels {np.ptp(wanted.first_atom):.1f} bohr, and the least x2 - x1 is {gaps.min():.1f} bohr.")
    runs = {
        m: run("insulator", shared | {"method": m, "scf_iterations": 7}, atoms)
        for m in ("time-reversible", "born-oppenheimer")
    }
    show(
        [
            {
                "7 iterations": m,
                "steps": len(r.frames) - 1,
                "bohr": float(np.abs(r.first_atom - wanted.first_atom[: len(r.frames)]).max()),
            }
            for m, r in runs.items()
        ]
    )


def real_systems(folder: Path) -> None:
    """Drift in Ha per atom and ps, and CPU seconds per ps. The tolerance is tightened until the drift is matched."""
    for name in ("silicon", "aluminium", "water"):
        runs = {"time-reversible": run(name, {})}
        for exponent in range(9, 15):
            runs[f"born-oppenheimer, 1e-{exponent} Ha"] = last = run(
                name, CONVERGED, scf={"tolerance": f"1e-{exponent} Ha"}
            )
            if abs(last.drift) <= 1.5 * abs(runs["time-reversible"].drift):
                break
        show(
            [
                {
                    name: label,
                    "drift": r.drift,
                    "seconds": r.seconds_per_step * (len(r.frames) - 1),
                    "fs": r.frames[-1].time_fs,
                }
                for label, r in runs.items()
            ],
            3,
        )


if __name__ == "__main__":
    main(__doc__, table_1, car_parrinello, non_equilibrium, real_systems)
