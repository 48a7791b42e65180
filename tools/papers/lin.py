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
    """A log handler that keeps what a run says."""

    text = ""

    def emit(self, record: logging.LogRecord) -> None:
        self.text += record.getMessage() + "\n"


@dataclass
class Outcome:
    """The frames of a run, its log, and the CPU seconds of a step."""

    frames: list
    said: str
    seconds_per_step: float

    def column(self, name: str) -> np.ndarray:
        """Return one observable at all steps."""
        return np.array([frame.observables[name] for frame in self.frames], float)

    @property
    def first_atom(self) -> np.ndarray:
        """Return the first atom's x at all steps, in bohr."""
        return np.array([frame.positions_bohr[0, 0] for frame in self.frames])

    @property
    def frequency(self) -> float:
        """Fit Hooke's law along the first velocities, and return its frequency."""
        masses = np.full(32, 42000.0)
        positions = np.array([frame.positions_bohr for frame in self.frames])
        velocities = np.array([frame.velocities_au for frame in self.frames])
        forces = np.array([frame.forces_ha_bohr for frame in self.frames])
        motion = Motion(self.column("step"), 0, masses, positions, velocities, forces)
        mode = mass_weighted(velocities[:1], masses)
        return float(frequencies_along(motion, mode / np.linalg.norm(mode))[0])

    @property
    def predicted(self) -> float:
        """Return the error of a frequency that the run predicted in its log."""
        return float(re.search(r"error of a frequency is (\S+),", self.said)[1])

    @property
    def drift(self) -> float:
        """Return the drift of the conserved energy, in Ha for each atom and ps."""
        fit = linregress(self.column("time_fs") / 1000, self.column("conserved_ha"))
        return float(fit.slope / len(self.frames[0].positions_bohr))


def run(name: str, dynamics: dict, atoms=None, **sections) -> Outcome:
    """Run one of the paper's inputs with these changes. A run that becomes unstable keeps its frames so far."""
    logger = logging.getLogger("gpuaimd")
    said = Said()
    frames = []
    start = 0.0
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
    """Return the errors of equations (65), (67) and (68), against the converged run `wanted`."""
    count = len(found.frames)
    energy = wanted.column("conserved_ha")[:count].mean()
    path = wanted.first_atom[:count]
    return {
        "fitted": found.frequency / Outcome(wanted.frames[:count], "", 0).frequency - 1,
        "mean energy": float(found.column("conserved_ha").mean() / energy - 1),
        "L2": float(np.linalg.norm(found.first_atom - path) / np.linalg.norm(path)),
    }


def table_1(folder: Path) -> None:
    """Table 1 and Figures 2, 4 and 5: the errors of XL-BOMD in the insulating and the metallic chain."""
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
    print("The insulator with 3 iterations and no Kerker:")
    print(run("insulator", {"scf_iterations": 3, "kerker": False}).said)


def car_parrinello(folder: Path) -> None:
    """Figure 6: the errors of Car-Parrinello dynamics at three masses, over 25,000 au."""
    for name in ("insulator", "metal"):
        tight = {"tolerance": "1e-12 Ha"}
        patient = tight | {"solver": "diis", "max_iterations": 3000}
        wanted = run(name, CONVERGED | {"steps": 100}, scf=tight)
        rows = []
        for mass in (10000, 5000, 2500):
            dynamics = {
                "method": "car-parrinello",
                "electron_mass": f"{mass} au",
                "timestep": "12.5 au",
                "steps": 2000,
            }
            found = run(name, dynamics, system={"electronic_temperature": "0 K"}, scf=patient)
            sampled = Outcome(found.frames[::20], "", 0)  # at the times of the converged run
            rows.append({name: mass, "steps": len(found.frames) - 1} | errors(sampled, wanted))
        show(rows, 3)


def non_equilibrium(folder: Path) -> None:
    """Figure 8: the first atom is thrown at the second. The table has its largest distance from the converged path."""
    atoms = read(INPUTS / "chain.xyz")
    atoms.set_velocities(np.outer([31] + [-1] * 31, [0.035, 0, 0]))
    shared = {"steps": 120, "timestep": "40 au", "omega": "0.025 au"}
    wanted = run("insulator", CONVERGED | shared, atoms, scf={"tolerance": "1e-9 Ha"})
    gaps = np.array([frame.positions_bohr[1, 0] for frame in wanted.frames]) - wanted.first_atom
    print(f"It travels {np.ptp(wanted.first_atom):.1f} bohr, and the least x2 - x1 is {gaps.min():.1f} bohr.")
    rows = []
    for method in ("time-reversible", "born-oppenheimer"):
        found = run("insulator", shared | {"method": method, "scf_iterations": 7}, atoms)
        apart = np.abs(found.first_atom - wanted.first_atom[: len(found.frames)]).max()
        rows.append({"7 iterations": method, "steps": len(found.frames) - 1, "bohr": float(apart)})
    show(rows)


def real_systems(folder: Path) -> None:
    """Drift in Ha per atom and ps, and CPU seconds per ps. The tolerance is tightened until the drift is matched."""
    for name in ("silicon", "aluminium", "water"):
        runs = {"time-reversible": run(name, {})}
        for exponent in range(9, 15):
            last = run(name, CONVERGED, scf={"tolerance": f"1e-{exponent} Ha"})
            runs[f"born-oppenheimer, 1e-{exponent} Ha"] = last
            if abs(last.drift) <= 1.5 * abs(runs["time-reversible"].drift):
                break
        rows = []
        for label, found in runs.items():
            seconds = found.seconds_per_step * (len(found.frames) - 1)
            rows.append({name: label, "drift": found.drift, "seconds": seconds, "fs": found.frames[-1].time_fs})
        show(rows, 3)


if __name__ == "__main__":
    main(__doc__, table_1, car_parrinello, non_equilibrium, real_systems)
