"""Tiny systems, and ways to run them."""

import csv
import json
import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import h5py
import numpy as np
import tomli_w
from ase import Atoms
from typer.testing import CliRunner

from gpuaimd import Simulation
from gpuaimd.basis.grid.build import build_grid_basis
from gpuaimd.basis.grid.grid import build_grid
from gpuaimd.cli.app import app
from gpuaimd.compute.choose import choose_backend
from gpuaimd.compute.mesh import build_mesh
from gpuaimd.compute.ranks import Ranks
from gpuaimd.settings.reading import merged

TESTS = Path(__file__).parent
DATA, STANDIN = TESTS / "data", TESTS / "standin"
BACKENDS = ("numpy", "cpu", "cuda")
REAL_GPU = Path("/dev/nvidiactl").exists()  # if not, `cuda` runs on the stand-in


def h2():
    return Atoms("H2", [[0, 0, 0], [0.3, 0.4, 0.65]])


def water():
    return Atoms("OH2", [[0, 0, 0.12], [0.05, 0.8, -0.47], [0, -0.74, -0.48]])


def tiny(**changes):
    """Settings on which a step takes milliseconds. A section set to None is left out."""
    table = {
        "basis": {"spacing": "0.5 bohr", "radius": "3.6 bohr"},
        "scf": {"tolerance": "1e-11 Ha"},
        "dynamics": {"mu": 5, "timestep": "0.008 fs", "steps": 8, "temperature": "300 K", "seed": 3},
    }
    return {name: section for name, section in merged(table, changes).items() if section is not None}


def frames(atoms, backend="cpu", **changes):
    return list(Simulation(atoms, backend=backend, **tiny(**changes)))


def series(run, name):
    return np.array([frame.observables[name] for frame in run], float)


def make_backend(name):
    return choose_backend(name, 1, Ranks())


def make_basis(backend, positions, spacing, radius, **options):
    grid = build_grid(np.array(positions, float), spacing, radius, **options)
    basis = build_grid_basis(grid, build_mesh(Ranks(), backend))
    return basis, grid


def points_of(grid):
    """[axis, point] in storage order, and which of the points are in use."""
    within = np.indices((4, 4, 4)).reshape(3, 1, 64)
    points = grid.origin[:, None] + grid.spacing[:, None] * (4 * grid.bricks.T[:, :, None] + within).reshape(3, -1)
    return points, grid.contains(points.T)


def write_input(folder, atoms, **changes):
    folder.mkdir(parents=True, exist_ok=True)
    atoms.write(folder / "structure.xyz")
    table = merged({"system": {"structure": "structure.xyz"}}, tiny(**changes))
    (folder / "input.toml").write_text(tomli_w.dumps(table))
    return folder / "input.toml"


def invoke(*words):
    """The command line, in this process."""
    words = [str(word) for word in words]
    if words[0] in ("run", "resume") and "--backend" not in words:
        words += ["--backend", "cpu"]
    result = CliRunner().invoke(app, words, catch_exceptions=False)
    return SimpleNamespace(returncode=result.exit_code, stdout=result.stdout, stderr=result.stderr)


def command(*words, ranks=1, program=("-m", "gpuaimd")):
    launcher = [Path(sys.executable).with_name("mpiexec"), "-n", ranks] if ranks > 1 else []
    return [str(word) for word in (*launcher, sys.executable, *program, *words)]


def environment(*, cuda=False, **variables):
    paths = [TESTS, *([STANDIN] if cuda and not REAL_GPU else [])]
    return os.environ | {"PYTHONPATH": os.pathsep.join(map(str, paths))} | variables


def launch(*words, ranks=1, program=("-m", "gpuaimd"), cuda=False, **variables):
    """The command line, as its own processes."""
    return subprocess.run(
        command(*words, ranks=ranks, program=program), env=environment(cuda=cuda or "cuda" in words, **variables),
        capture_output=True, text=True, timeout=500, check=False,
    )  # fmt: skip


def succeed(result):
    assert result.returncode == 0, result.stdout + result.stderr
    return result


def summary(folder):
    return json.loads((folder / "summary.json").read_text())


def column(folder, name):
    with (folder / "observables.csv").open(newline="") as file:
        return np.array([float(row[name] or "nan") for row in csv.DictReader(file)])


def trajectory(folder):
    with h5py.File(folder / "trajectory.h5md") as file:
        group = file["particles/trajectory"]
        return {name: group[name][()] for name in ("position/step", "position/value", "velocity/value", "force/value")}


def assert_identical(folder, reference):
    assert (folder / "observables.csv").read_text() == (reference / "observables.csv").read_text()
    np.testing.assert_equal(trajectory(folder), trajectory(reference))


def assert_close(folder, reference, tolerance=1e-10):
    for name in ("step", "potential_ha", "conserved_ha"):
        np.testing.assert_allclose(column(folder, name), column(reference, name), rtol=0, atol=tolerance)
    for key in ("positions_bohr", "forces_ha_bohr"):
        np.testing.assert_allclose(summary(folder)[key], summary(reference)[key], rtol=0, atol=100 * tolerance)
