"""NPT, constrained and PIMD runs with ab initio forces, the free-energy command, and the i-PI client."""

import csv
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from ase.filters import FrechetCellFilter
from ase.io import read
from ase.optimize import BFGS
from support import (
    BORN_OPPENHEIMER,
    CAR_PARRINELLO,
    GAUSSIAN,
    PAW,
    column,
    crystal,
    frames,
    h2,
    invoke,
    launch,
    silicon,
    succeed,
    summary,
    trajectory,
    water,
    waves,
    write_input,
)

from gpuaimd import GPUAIMD, InputError

QUICK = {"basis": GAUSSIAN | {"name": "sto-3g"}, "system": {"xc": "HF"}, "dynamics": BORN_OPPENHEIMER}
BOND = {"kind": "distance", "atoms": [1, 2]}
WARM = {"temperature": "300 K"}


@pytest.mark.parametrize(
    ("cell", "dynamics"),
    [
        ("isotropic", BORN_OPPENHEIMER | {"timestep": "0.7 fs"}),
        ("flexible", CAR_PARRINELLO | {"timestep": "4 au", "steps": 150}),
    ],
)
def test_a_moving_cell_conserves_its_enthalpy(tmp_path, cell, dynamics):
    basis = waves("9 Ry", effective_cutoff="5 Ry", kpoints=[2, 1, 1])
    barostat = {"pressure": "40 GPa", "cell": cell, "inertia": 2}
    path = write_input(tmp_path, silicon(), basis=basis, dynamics={"steps": 18} | dynamics, barostat=barostat)
    succeed(invoke("run", path, "-o", tmp_path / "run"))
    volumes = column(tmp_path / "run", "volume_bohr3")
    assert np.ptp(volumes) > 0.02 * volumes[0]
    assert np.ptp(column(tmp_path / "run", "conserved_ha")) < 3e-3 * np.ptp(column(tmp_path / "run", "potential_ha"))
    succeed(invoke("export", tmp_path / "run"))
    exported = [atoms.get_volume() / 0.529177210903**3 for atoms in read(tmp_path / "run/trajectory.xyz", ":")]
    np.testing.assert_allclose(exported, volumes, rtol=1e-6)


def test_a_cell_relaxes_through_ases_filter():
    atoms = silicon()
    atoms.calc = GPUAIMD(
        backend="cpu",
        basis={"kind": "plane-waves", "cutoff": "11 Ry", "effective_cutoff": "7 Ry", "kpoints": [2, 2, 2]},
    )
    assert BFGS(FrechetCellFilter(atoms, hydrostatic_strain=True, scalar_pressure=0.05), logfile=None).run(0.02, 30)
    assert -atoms.get_stress()[:3].mean() == pytest.approx(0.05, abs=2e-3)


def test_the_free_energy_of_a_bond_is_its_energy_less_the_entropy_of_turning(tmp_path):
    lengths = np.array([0.65, 0.7, 0.75, 0.8])
    folders = []
    for length in lengths:
        keys = QUICK | {
            "thermostat": {"kind": "langevin", "temperature": "100 K", "time": "1 fs"},
            "constraint": BOND | {"value": f"{length} A"},
        }
        folders.append(tmp_path / f"{length}")
        succeed(invoke("run", write_input(tmp_path, h2(), **keys), "-o", folders[-1], "--set", "dynamics.steps=24"))
    succeed(invoke("free-energy", *folders[::-1], "-o", tmp_path / "profile", "--skip", "1 fs"))
    rows = list(csv.DictReader((tmp_path / "profile/free-energy.csv").read_text().splitlines()))
    wanted = 27.2114 * np.array([summary(folder)["energy_ha"] for folder in folders]) - 2 * 0.008617 * np.log(lengths)
    np.testing.assert_allclose([float(row["free_energy_ev"]) for row in rows], wanted - wanted[0], atol=3e-3)
    assert (tmp_path / "profile/free-energy.png").stat().st_size > 10_000
    assert "two or more values" in invoke("free-energy", folders[0]).stderr


@pytest.mark.parametrize(
    ("keys", "limit"), [(QUICK, 1e-6), (PAW | {"basis": {"spacing": "0.4 bohr"}, "scf": {}}, 5e-3)]
)
def test_each_bead_of_h2_has_no_dipole(keys, limit):
    beads = {"thermostat": {"temperature": "3000 K"}, "path_integral": {"beads": 2}}
    run = frames(h2(), **keys | beads | {"dynamics": BORN_OPPENHEIMER | {"steps": 3}})
    assert np.ptp(run[-1].beads_bohr, axis=0).max() > 0.03
    assert max(abs(run[-1].observables[f"dipole_{axis}_au"]) for axis in "xyz") < limit


def test_set_reaches_the_keys_of_a_single_constraint(tmp_path):
    path = write_input(tmp_path, h2(), **QUICK, constraint=[{"kind": "distance", "atoms": [1, 2]}])
    succeed(invoke("run", path, "-o", tmp_path / "run", "--set=constraint.value=1.5 bohr", "--set=dynamics.steps=1"))
    assert column(tmp_path / "run", "constraint_au")[-1] == 1.5


def test_beads_are_written_once_across_a_restart(tmp_path):
    path = write_input(tmp_path, h2(), **QUICK, thermostat=WARM, path_integral={"beads": 3})
    succeed(invoke("run", path, "-o", tmp_path / "run", "--set", "dynamics.steps=2"))
    succeed(invoke("resume", tmp_path / "run", "--set", "dynamics.steps=3"))
    beads = read(tmp_path / "run/beads.xyz", ":")
    assert [(atoms.info["step"], atoms.info["bead"]) for atoms in beads] == [
        (s, b) for s in range(4) for b in (1, 2, 3)
    ]
    np.testing.assert_allclose(
        np.mean([atoms.positions for atoms in beads[-3:]], axis=0),
        trajectory(tmp_path / "run")["position/value"][-1],
        atol=1e-7,
    )


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"barostat": {}}, "needs a crystal"),
        ({"path_integral": {"beads": 4}, "thermostat": WARM, "dynamics": {}}, "one adiabatic state"),
        ({"path_integral": {"beads": 4}}, "needs a temperature"),
        ({"constraint": BOND | {"atoms": [1, 7]}}, "structure has not"),
        ({"constraint": [BOND, BOND]}, "independent"),
        ({"constraint": BOND | {"value": 1.2}}, "unit"),
        ({"constraint": BOND, "thermostat": WARM | {"kind": "massive-nose-hoover"}}, "not canonical"),
        ({"thermostat": WARM, "dynamics": None}, "moving nuclei"),
    ],
)
def test_what_cannot_work_is_refused(changes, cause):
    with pytest.raises(InputError, match=cause):
        frames(water(), **{"dynamics": BORN_OPPENHEIMER} | changes)


SERVER = """<simulation verbosity="quiet">
  <output prefix="out"><properties stride="1" filename="txt">[ potential, conserved ]</properties></output>
  <total_steps>4</total_steps>
  <ffsocket name="dft" mode="unix"><address>{address}</address></ffsocket>
  <system>
    <initialize nbeads="1">
      <file mode="ase">structure.xyz</file>
      <velocities mode="thermal" units="kelvin">300</velocities>
    </initialize>
    <forces><force forcefield="dft"/></forces>
    <ensemble><temperature units="kelvin">300</temperature></ensemble>
    <motion mode="dynamics"><dynamics mode="nve"><timestep units="femtosecond">0.2</timestep></dynamics></motion>
  </system>
</simulation>"""


@pytest.mark.parametrize("ranks", [1, pytest.param(2, marks=[pytest.mark.mpi, pytest.mark.slow])])
def test_a_real_ipi_server_drives_it(tmp_path, ranks):
    address = f"gpuaimd-test-{os.getpid()}"
    keys = {"basis": waves(), "dynamics": None}
    path = write_input(tmp_path, crystal(), **keys)
    socket = Path(f"/tmp/ipi_{address}")
    assert "Start i-PI first" in invoke("ipi", path, "--unix", address).stderr
    (tmp_path / "server.xml").write_text(SERVER.format(address=address))
    with subprocess.Popen(
        [sys.executable, Path(sys.executable).with_name("i-pi"), "server.xml"], cwd=tmp_path
    ) as server:
        try:
            while not socket.exists():
                assert server.poll() is None
                time.sleep(0.05)
            result = succeed(launch("ipi", path, "--unix", address, "--backend=cpu", ranks=ranks))
            assert "after 5 calls" in result.stdout
            server.wait(60)
        finally:
            server.kill()
            socket.unlink(missing_ok=True)
    potential, conserved = np.loadtxt(tmp_path / "out.txt").T
    assert potential[0] == pytest.approx(frames(crystal(), **keys)[0].energy_ha, abs=1e-6)
    assert np.ptp(conserved) < 0.01 * np.ptp(potential)
