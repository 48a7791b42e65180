"""Store a small stopped run in tests/data/format-N. Run this once for each new checkpoint format, never again."""

import argparse
import shutil
import tempfile
from pathlib import Path

import numpy as np
from ase import Atoms

from gpuaimd import Simulation
from gpuaimd.storage.checkpoint import FORMAT_VERSION

TARGET = Path(__file__).parents[1] / f"tests/data/format-{FORMAT_VERSION}"
ATOMS = Atoms("LiH", [[0, 0, 0], [0.5, 0.7, 1.3]])  # has a projector and a core correction
SETTINGS = {
    "backend": "cpu",
    "basis": {"spacing": "0.6 bohr", "radius": "3.4 bohr"},
    "dynamics": {"mu": 5, "steps": 12, "temperature": "300 K"},
}


def main() -> None:
    """Store the files of a run that stops at step 5, and the energies of the same run unbroken."""
    argparse.ArgumentParser(description=__doc__).parse_args()
    TARGET.mkdir()
    with tempfile.TemporaryDirectory() as folder:
        for frame in Simulation(ATOMS, folder=folder, **SETTINGS):
            if frame.step == 5:
                break
        for name in ("checkpoint.h5", "observables.csv", "trajectory.h5md"):
            shutil.copy(Path(folder, name), TARGET)
    np.savetxt(TARGET / "unbroken_potential_ha.txt", [frame.energy_ha for frame in Simulation(ATOMS, **SETTINGS)])


if __name__ == "__main__":
    main()
