"""Converge small transition-metal molecules with PAW, PBE, the default basis and no [scf] section.

A run that stops and asks for smearing is run again with the smearing of its message, and with nothing else.
Each converged density is then checked by one more iteration with a far tighter eigensolver, which must leave the
energy as it is. The exit status is 1 if a molecule fails. Usage:

    python tools/validation/transition_metals.py [--radius "6 bohr"] [--verbose] [NAME ...]
"""

import argparse
import logging
import re
import sys
import time
from dataclasses import dataclass
from typing import Any

import numpy as np
from ase import Atoms

from gpuaimd.compute.backends.choose import choose_backend
from gpuaimd.compute.parallel.ranks import world
from gpuaimd.electrons.scf.mixing import MixingSolver
from gpuaimd.errors import NumericalError
from gpuaimd.settings.reading import from_keywords, validate
from gpuaimd.simulation.plan import plan_new_run
from gpuaimd.simulation.run import start_engine

CHECK_ITERATIONS = 30
CHECK_TOLERANCE = 1e-5  # Ha
AXIS = np.array([0.3, 0.5, 1.4]) / np.linalg.norm([0.3, 0.5, 1.4])  # along no symmetry axis of the grid
TETRAHEDRON = np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]]) / np.sqrt(3)


def linear(symbols: str, *bonds: float) -> Atoms:
    """A straight chain of atoms with these bond lengths in angstrom."""
    return Atoms(symbols, np.outer(np.cumsum([0, *bonds]), AXIS))


def tetrahedral(symbols: str, *distances: float) -> Atoms:
    """A central atom, and four atoms at each of these distances from it in angstrom."""
    return Atoms(symbols, np.vstack([np.zeros(3), *(distance * TETRAHEDRON for distance in distances)]))


# Each molecule with its unpaired electrons. The geometries are near the measured ones.
MOLECULES = {
    "ScF": (linear("ScF", 1.79), 0),
    "TiH4": (tetrahedral("TiH4", 1.70), 0),
    "Cr2": (linear("Cr2", 1.68), 0),
    "NiCO": (linear("NiCO", 1.67, 1.15), 0),
    "Ni(CO)4": (tetrahedral("NiC4O4", 1.82, 2.97), 0),
    "CuH": (linear("CuH", 1.46), 0),
    "Cu2": (linear("Cu2", 2.22), 0),
    "ZnO": (linear("ZnO", 1.70), 0),
    "ZrO": (linear("ZrO", 1.71), 0),
    "AgCl": (linear("AgCl", 2.28), 0),
    "PtC": (linear("PtC", 1.68), 0),
    "AuH": (linear("AuH", 1.52), 0),
    "ScO": (linear("ScO", 1.67), 1),
    "TiO": (linear("TiO", 1.62), 2),
    "VO": (linear("VO", 1.59), 3),
    "CrH": (linear("CrH", 1.66), 5),
    "MnO": (linear("MnO", 1.65), 5),
    "FeO": (linear("FeO", 1.62), 4),
    "Fe2": (linear("Fe2", 2.02), 6),
    "CoH": (linear("CoH", 1.52), 2),
    "NiH": (linear("NiH", 1.47), 1),
    "MoN": (linear("MoN", 1.64), 3),
    "PdH": (linear("PdH", 1.53), 1),
    "WO": (linear("WO", 1.66), 2),
}


@dataclass(frozen=True)
class Outcome:
    """How one run ended. `failure` is its message, and is empty if it converged."""

    iterations: int
    energy: float
    failure: str = ""


def converge(atoms: Atoms, **keywords: Any) -> Outcome:
    """Find the ground state with PAW and PBE. The keywords are those of `gpuaimd.Simulation`."""
    settings = validate(from_keywords({"xc": "PBE", "pseudopotentials": "paw", **keywords}), "transition_metals")
    engine = start_engine(plan_new_run(settings, atoms, choose_backend("auto", None, world()), world()))
    solver = engine.ground_state
    assert solver is not None
    try:
        for iteration in solver.iterate():
            logging.info("scf %3d  energy %.8f Ha  error %.1e Ha", iteration.number, iteration.energy, iteration.error)
    except NumericalError as error:
        return Outcome(solver.iterations, solver.energy, str(error))
    energy = solver.energy
    # An eigensolver can overlook a low level of another symmetry. Many more of its iterations bring that level out.
    assert isinstance(solver, MixingSolver)
    solver.respond(solver.electrons.densities.copy(), 0.0, CHECK_ITERATIONS)
    solver.evaluate()
    if abs(solver.energy - energy) > CHECK_TOLERANCE:
        return Outcome(solver.iterations, energy, f"The energy moves by {solver.energy - energy:.1e} Ha in the check.")
    return Outcome(solver.iterations, energy)


def report(name: str, basis: dict[str, str]) -> bool:
    """Print one molecule's row of the table. Returns whether it converged."""
    atoms, unpaired = MOLECULES[name]
    start = time.process_time()
    outcome = converge(atoms, unpaired_electrons=unpaired, basis=basis)
    smearing = "none"
    asked = re.search(r'Set system.electronic_temperature = "([^"]+)"', outcome.failure)
    if asked:
        smearing = f"{asked[1]}, asked for after {outcome.iterations} iterations"
        outcome = converge(atoms, unpaired_electrons=unpaired, basis=basis, electronic_temperature=asked[1])
    energy = f"FAILED: {outcome.failure}" if outcome.failure else f"{outcome.energy:.6f}"
    seconds = time.process_time() - start
    print(f"| {name} | {unpaired} | {outcome.iterations} | {energy} | {smearing} | {seconds:.0f} |", flush=True)
    return not outcome.failure


def main() -> int:
    """Print the table, and return the exit status."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"some of {', '.join(MOLECULES)}; all by default")
    parser.add_argument("--radius", help="a smaller basis.radius, for a quick look")
    parser.add_argument("--verbose", action="store_true", help="show each iteration, and what the SCF changes")
    arguments = parser.parse_args()
    unknown = [name for name in arguments.names if name not in MOLECULES]
    if unknown:
        parser.error(f"there is no molecule {unknown[0]}")
    logging.basicConfig(level=logging.INFO if arguments.verbose else logging.ERROR, format="%(message)s")
    basis = {"radius": arguments.radius} if arguments.radius else {}
    print("| Molecule | Unpaired electrons | Iterations | Energy (Ha) | Smearing | CPU seconds |")
    print("|---|---|---|---|---|---|")
    converged = [report(name, basis) for name in arguments.names or MOLECULES]
    print(f"{sum(converged)} of {len(converged)} converged.")
    return int(not all(converged))


if __name__ == "__main__":
    sys.exit(main())
