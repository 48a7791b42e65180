"""What a run writes, the commands that read it, the shipped inputs, the public API and the wheel."""

import subprocess
import sys
import zipfile

import ase.io
import numpy as np
import pytest
from ase.units import Bohr, Hartree, kJ, mol
from support import TESTS, assert_identical, column, h2, invoke, succeed, summary, water, write_input

import gpuaimd
from gpuaimd.compute import sources


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Return the folder of a finished run of water, whose name has awkward characters."""
    parent = tmp_path_factory.mktemp("output")
    atoms = water()
    atoms.translate([10, -3, 2])
    path = write_input(parent, atoms, output={"trajectory_every": 2})
    succeed(invoke("run", path, "-o", parent / "a $b^$ run", picture=True))
    return parent / "a $b^$ run"


def test_summary_and_observables(folder):
    found = summary(folder)
    assert [found[key] for key in ("status", "steps", "backend", "ranks", "threads")] == ["finished", 8, "cpu", 1, 1]
    assert found["energy_ha"] == column(folder, "potential_ha")[-1]
    np.testing.assert_allclose(
        np.array(found["positions_bohr"]) * Bohr, water().positions + np.array([10, -3, 2]), atol=0.01
    )
    np.testing.assert_allclose(column(folder, "time_fs"), 0.008 * np.arange(9))
    np.testing.assert_array_equal(
        column(folder, "conserved_ha"), column(folder, "potential_ha") + column(folder, "kinetic_ha")
    )
    assert "Finished" in (folder / "run.log").read_text()
    assert (folder / "overview.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.filterwarnings("ignore")
def test_mdanalysis_opens_the_trajectory(folder):
    import MDAnalysis

    universe = MDAnalysis.Universe(str(folder / "trajectory.h5md"))
    assert [step.time for step in universe.trajectory] == pytest.approx(1.6e-5 * np.arange(5))  # in ps
    last = universe.trajectory[-1]
    np.testing.assert_allclose(last.positions, np.array(summary(folder)["positions_bohr"]) * Bohr, rtol=1e-6)
    np.testing.assert_allclose(
        last.forces * kJ / mol, np.array(summary(folder)["forces_ha_bohr"]) * Hartree / Bohr, rtol=1e-5
    )
    universe.trajectory.close()  # HDF5 would refuse this process a second opening


def test_export_to_extended_xyz(folder):
    succeed(invoke("export", folder, "--every", "2"))
    images = ase.io.read(folder / "trajectory.xyz", ":")
    assert [atoms.info["step"] for atoms in images] == [0, 4, 8]
    assert images[-1].get_potential_energy() == pytest.approx(summary(folder)["energy_ha"] * Hartree)
    assert images[-1].get_kinetic_energy() == pytest.approx(column(folder, "kinetic_ha")[-1] * Hartree, rel=1e-6)
    np.testing.assert_allclose(
        images[-1].get_forces(), np.array(summary(folder)["forces_ha_bohr"]) * Hartree / Bohr, atol=1e-7
    )


def test_the_resolved_input_repeats_the_run(folder, tmp_path):
    succeed(invoke("run", folder / "resolved.toml", "-o", tmp_path))
    assert_identical(tmp_path, folder)


def test_a_run_is_replaced_only_on_request_and_other_files_stay(tmp_path):
    path = write_input(tmp_path, h2(), dynamics={"steps": 2})
    succeed(invoke("run", path, "-o", tmp_path))
    result = invoke("run", path, "-o", tmp_path)
    assert result.returncode == 2
    assert "--overwrite" in result.stderr
    assert invoke("run", path, "-o", tmp_path, "--overwrite", "--set", "dynamics.mu=-1").returncode == 2
    assert summary(tmp_path)["steps"] == 2
    succeed(invoke("run", path, "-o", tmp_path, "--overwrite", "--set", "dynamics.steps=1"))
    assert list(column(tmp_path, "step")) == [0, 1]
    assert path.exists()


def test_a_structure_and_a_kind_are_enough(tmp_path):
    h2().write(tmp_path / "h2.xyz")
    (tmp_path / "h2.toml").write_text('[system]\nstructure = "h2.xyz"\n[basis]\nkind = "grid"\n')
    succeed(invoke("run", tmp_path / "h2.toml", "-o", tmp_path / "run"))
    assert summary(tmp_path / "run")["energy_ha"] == pytest.approx(-1.134, abs=0.004)
    assert summary(tmp_path / "run")["occupied_eigenvalues_ha"] == pytest.approx([-0.365], abs=0.005)
    succeed(invoke("plot", tmp_path / "run"))


@pytest.mark.parametrize("name", ["plot", "resume", "export"])
def test_a_folder_without_a_run_is_refused(tmp_path, name):
    assert invoke(name, tmp_path).returncode == 2
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(
    "path",
    sorted(p for p in (TESTS.parent / "runs").rglob("*.toml") if "[model]" not in p.read_text()),
    ids=lambda path: path.stem,
)
def test_shipped_inputs_are_valid(path):
    assert "memory" in succeed(invoke("run", path, "--dry-run")).stdout


def test_public_api():
    assert sorted(gpuaimd.__all__) == ["Frame", "GPUAIMD", "GpuaimdError", "InputError", "NumericalError", "Simulation"]
    assert all(getattr(gpuaimd, name).__doc__ for name in gpuaimd.__all__)


def test_help_imports_no_numerics():
    code = "import sys, gpuaimd.cli.app; print('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout == "False\n"


def test_the_wheel_carries_the_kernels(tmp_path):
    subprocess.run(
        [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path], cwd=TESTS.parent, check=True
    )
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall(tmp_path)
    code = "from gpuaimd.compute import sources as s; print(s.__file__); print(s.assemble('cuda'), end='')"
    result = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True, check=True)
    assert result.stdout == f"{tmp_path}/gpuaimd/compute/sources.py\n{sources.assemble('cuda')}"
