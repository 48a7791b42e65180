"""Store a small stopped run in tests/data/format-N. Run this once for each new checkpoint format, never again.

Start it with `mpiexec -n 2`, so that the checkpoint has a part in a file of its own.
"""

import argparse
import shutil
import tempfile
from pathlib import Path

import h5py
import numpy as np
from ase import Atoms

from gpuaimd import Simulation
from gpuaimd.compute.parallel.ranks import world
from gpuaimd.storage.manifest import FORMAT_VERSION

TARGET = Path(__file__).parents[1] / f"tests/data/format-{FORMAT_VERSION}"
ATOMS = Atoms("LiH", [[0, 0, 0], [0.5, 0.7, 1.3]])  # has a projector and a core correction
SETTINGS = {
    "backend": "cpu",
    "basis": {"spacing": "0.6 bohr", "radius": "3.4 bohr"},
    "parallel": {"domains": 2},
    "dynamics": {"mu": 5, "steps": 12, "temperature": "300 K"},
}


def store(folder: Path, unbroken: list[float]) -> None:
    """Copy a run's newest checkpoint and its records to the target, and write the unbroken run's energies there."""
    (TARGET / "checkpoint.parts").mkdir(parents=True)
    with h5py.File(folder / "checkpoint.h5") as file:
        parts = list(folder.glob(f"checkpoint.parts/{file.attrs['identifier']}-*"))
    for path in (folder / "checkpoint.h5", *parts, folder / "observables.csv", folder / "trajectory.h5md"):
        shutil.copy(path, TARGET / path.relative_to(folder))
    np.savetxt(TARGET / "unbroken_potential_ha.txt", unbroken)


def main() -> None:
    """Store the files of a run that stops at step 5, and the energies of the same run unbroken."""
    argparse.ArgumentParser(description=__doc__).parse_args()
    ranks = world()
    unbroken = [frame.energy_ha for frame in Simulation(ATOMS, **SETTINGS)]
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(ranks.broadcast(scratch))
        for frame in Simulation(ATOMS, folder=folder, **SETTINGS):
            if frame.step == 5:
                break
        if ranks.is_root:
            store(folder, unbroken)


if __name__ == "__main__":
    main()
