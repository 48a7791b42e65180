"""The monitor of a run: the control of the SCF residual, the stop on a drift, and the cause that it names."""

import re

import numpy as np
import pytest
from ase import Atoms
from support import (
    BORN_OPPENHEIMER,
    assert_close,
    assert_identical,
    frames,
    h2,
    invoke,
    launch,
    series,
    succeed,
    summary,
    water,
    waves,
    write_input,
)

from gpuaimd import NumericalError, Simulation
from gpuaimd.dynamics.frame import Frame
from gpuaimd.dynamics.monitoring.diagnosis import Diagnosis, Probes
from gpuaimd.dynamics.monitoring.monitor import Monitor

XL_BOMD = BORN_OPPENHEIMER | {"method": "time-reversible", "temperature": None}


def heated(**dynamics):
    """Return the atoms and settings of a molecule that starts cold, where one SCF iteration is plenty, and gets hot."""
    atoms = Atoms("H2", [[0, 0, 0], [0, 0, 0.96]], cell=[3, 3, 3], pbc=True)
    thermostat = {"kind": "csvr", "temperature": "10 K", "final_temperature": "60000 K", "ramp_time": "30 fs"}
    return atoms, {
        "basis": waves(),
        "thermostat": thermostat | {"time": "3 fs"},
        "dynamics": XL_BOMD | {"steps": 70, "temperature": "10 K"} | dynamics,
    }


def crossing():
    """Return a rectangle of four hydrogen atoms on its way through the square, where two levels cross."""
    corners = np.array([[-1, -1, 0], [1, -1, 0], [1, 1, 0], [-1, 1, 0]])
    return Atoms("H4", corners * [0.575, 0.65, 0], velocities=corners * [0.8, -0.8, 0], cell=[4.5] * 3, pbc=True)


def revision_step(text):
    """Return the one step at which the log says that the SCF iterations were revised."""
    (step,) = re.findall(r"At step (\d+) the SCF residual has grown to \S+, so", text)
    return int(step)


def test_a_growing_residual_is_met_unless_the_iterations_were_given(caplog):
    caplog.set_level("INFO")
    atoms, settings = heated()
    revised = frames(atoms, **settings)
    step = revision_step(caplog.text)
    assert "Leave" not in caplog.text
    caplog.clear()
    atoms, settings = heated(scf_iterations=1, eigensolver_iterations=3)
    given = frames(atoms, **settings)
    assert "later steps take" not in caplog.text
    assert f"At step {step} the SCF residual has grown" in caplog.text
    assert "Leave scf_iterations, eigensolver_iterations out" in caplog.text
    np.testing.assert_array_equal(series(revised, "conserved_ha")[:step], series(given, "conserved_ha")[:step])
    assert series(revised, "scf_residual")[step:].mean() < series(given, "scf_residual")[step:].mean() / 2


def test_without_dissipation_nothing_is_revised(caplog):
    caplog.set_level("INFO")
    atoms, settings = heated(dissipation=False, eigensolver_iterations=3)
    frames(atoms, **settings)
    assert "later steps take" not in caplog.text
    assert "dissipation out of [dynamics]" in caplog.text


@pytest.mark.parametrize(
    ("restart_above", "given", "revision"),
    [
        (1.0, {}, "so later steps take 1 SCF iteration(s) of 5"),
        (1e-3, {"eigensolver_iterations": 3}, "so the step is converged, and later steps take 2 SCF"),
    ],
    ids=["slight growth", "large residual"],
)
def test_a_run_resumes_bit_for_bit_across_a_revision(tmp_path, caplog, monkeypatch, restart_above, given, revision):
    caplog.set_level("INFO")
    monkeypatch.setattr("gpuaimd.dynamics.methods.xl_bomd.INTOLERABLE", restart_above)
    atoms, settings = heated(steps=45, **given)
    path = write_input(tmp_path / "input", atoms, **settings)
    list(Simulation(path, folder=tmp_path / "unbroken", backend="cpu"))
    step = revision_step(caplog.text)
    assert revision in caplog.text
    for last in (step - 1, step):
        for frame in Simulation(path, folder=tmp_path / str(last), backend="cpu"):
            if frame.step == last:
                break
        succeed(invoke("resume", tmp_path / str(last)))
        assert_identical(tmp_path / str(last), tmp_path / "unbroken")


@pytest.mark.slow
@pytest.mark.parametrize(("backend", "ranks"), [("cpu", 2), ("cuda", 1), ("numpy", 1)])
def test_ranks_and_back_ends_revise_alike(tmp_path, backend, ranks):
    atoms, settings = heated(eigensolver_iterations=4)
    path = write_input(tmp_path / "input", atoms, **settings, scf={"tolerance": "1e-16 Ha"})
    results = [
        succeed(launch("run", path, "-o", tmp_path / "one", "--backend", "cpu")),
        succeed(launch("run", path, "-o", tmp_path / "other", "--backend", backend, ranks=ranks)),
    ]
    one, other = (revision_step(result.stdout + result.stderr) for result in results)
    assert one == other
    assert_close(tmp_path / "other", tmp_path / "one", 1e-6)


def test_a_narrow_gap_gets_more_eigensolver_iterations(tmp_path):
    def chosen(name, atoms):
        path = write_input(tmp_path / name, atoms, basis=waves(), dynamics=XL_BOMD | {"steps": 0})
        succeed(invoke("run", path, "-o", tmp_path / name / "run"))
        return re.search(r"eigensolver_iterations = (\d+)", (tmp_path / name / "run/resolved.toml").read_text())[1]

    assert chosen("narrow", crossing()) == "5"
    assert chosen("wide", heated()[0]) == "3"


@pytest.mark.parametrize("solver", ["auto", "mixing"], ids=["filled states", "empty states"])
def test_a_gap_that_closes_stops_the_run_and_is_named(tmp_path, solver):
    dynamics = XL_BOMD | {"timestep": "0.2 fs", "steps": 60}
    path = write_input(tmp_path, crossing(), basis=waves(), scf={"solver": solver}, dynamics=dynamics)
    result = invoke("run", path, "-o", tmp_path / "run")
    assert result.returncode == 3
    error = summary(tmp_path / "run")["error"]
    assert re.search(r"likely cause .* gap (has )?closed.* Set system\.electronic_temperature", error)
    assert "timestep" not in error


@pytest.mark.parametrize(
    ("atoms", "changes", "cause"),
    [
        (h2(), {"dynamics": BORN_OPPENHEIMER | {"timestep": "2.5 fs"}}, "too long for the fastest vibration"),
        (
            Atoms("He2", [[0, 0, 0], [0, 0, 2.2]], velocities=[[0, 0, 3], [0, 0, -3]], cell=[4.5] * 3, pbc=True),
            {"basis": waves(), "dynamics": BORN_OPPENHEIMER | {"timestep": "1 fs", "temperature": None}},
            "too long for the present speeds",
        ),
        (
            water(),
            {
                "scf": {"tolerance": "1e-2 Ha"},
                "dynamics": BORN_OPPENHEIMER | {"timestep": "0.6 fs", "temperature": "5000 K", "steps": 100},
            },
            "scf.tolerance = 0.01 Ha",
        ),
    ],
    ids=["vibration", "speed", "tolerance"],
)
def test_a_lost_energy_stops_the_run_early_with_its_cause(atoms, changes, cause):
    with pytest.raises(NumericalError, match=f"likely cause is that .*{cause}") as caught:
        frames(atoms, **changes)
    if "speeds" not in cause:  # there one step loses more
        assert abs(float(re.search(r"drifted by (\S+) Ha", str(caught.value))[1])) < 0.02 * len(atoms)


def test_a_resumed_run_stops_at_the_same_step(tmp_path):
    dynamics = BORN_OPPENHEIMER | {"timestep": "0.6 fs", "temperature": "5000 K", "steps": 100}
    path = write_input(tmp_path, water(), scf={"tolerance": "1e-2 Ha"}, dynamics=dynamics)
    assert invoke("run", path, "-o", tmp_path / "unbroken").returncode == 3
    for frame in Simulation(path, folder=tmp_path / "broken", backend="cpu"):
        if frame.step == summary(tmp_path / "unbroken")["steps"]:
            break
    assert invoke("resume", tmp_path / "broken").returncode == 3
    assert summary(tmp_path / "broken")["error"] == summary(tmp_path / "unbroken")["error"]


def check_series(drifts, *, step_fs=1.0, kinetic=0.0, hidden=0.0, may_drift=False, **columns):
    """Show a monitor ten atoms whose conserved energy takes the values `drifts`, in Ha."""
    probes = Probes(edge=lambda _: None, spheres=lambda _: None, frequency=lambda: 0.0, gap=None)
    monitor = Monitor(0.0, probes, Diagnosis(probes, 1.0, None, "Advice."), may_drift=may_drift)
    still = np.zeros((10, 3))
    for step, drift in enumerate(drifts):
        energies = {"conserved_ha": drift, "kinetic_ha": kinetic, "potential_ha": drift - kinetic - hidden}
        monitor.checked(Frame(step, step * step_fs, 0.0, still, still, still, energies | columns))


@pytest.mark.parametrize(
    ("drifts", "keys"),
    [
        (np.linspace(0, 0.1, 1000), {"step_fs": 100.0, "kinetic": 0.015}),
        ([0, 0.005, -0.005], {}),
        ([0, 0.05], {"kinetic": 37.0}),
        ([0, 0.05], {"hidden": -2.0}),
        ([0, 0.5], {"may_drift": True}),
    ],
    ids=["slow drift", "ripple at rest", "projectile or plasma", "strong pulse", "drift on purpose"],
)
def test_a_sound_run_is_not_stopped(drifts, keys):
    check_series(drifts, **keys)


@pytest.mark.parametrize(
    ("drifts", "keys"),
    [
        (np.linspace(0, 0.1, 1000), {"kinetic": 0.015}),
        ([0, -0.012], {"kinetic": 0.015}),
        ([0, 1.1], {"may_drift": True}),
    ],
    ids=["fast drift", "jump", "beyond all bounds"],
)
def test_a_lost_run_is_stopped(drifts, keys):
    with pytest.raises(NumericalError, match="energy has drifted"):
        check_series(drifts, **keys)


def test_drift_is_warned_of_once_and_nan_stops(caplog):
    check_series([0, 5e-3, 5e-3], norm_error=1e-4)
    assert caplog.text.count("energy has drifted") == 1
    assert caplog.text.count("from orthonormal") == 1
    with pytest.raises(NumericalError, match="overflowed"):
        check_series([0], dipole_x_au=np.nan)


def test_fixed_nuclei_get_no_warning_about_vibrations(caplog):
    frames(h2(), dynamics={"mu": 40, "timestep": "auto", "steps": 1, "fixed_nuclei": True})
    assert "adiabatic limit" not in caplog.text
