"""What a run chooses and sets up by itself: mu, masses, time steps, the geometry, and the best method."""

import csv
import re
import tomllib

import numpy as np
import pytest
from ase import Atoms
from ase.constraints import FixAtoms
from ase.io import read
from ase.optimize import BFGS
from support import (
    BORN_OPPENHEIMER,
    CAR_PARRINELLO,
    GAUSSIAN,
    assert_identical,
    crystal,
    frames,
    h2,
    invoke,
    series,
    succeed,
    summary,
    tiny,
    water,
    waves,
    write_input,
)

from gpuaimd import GPUAIMD, NumericalError
from gpuaimd.compute.parallel.ranks import Ranks
from gpuaimd.dynamics.methods.adiabaticity import _change
from gpuaimd.electrons.response import drag
from gpuaimd.electrons.subspace import Subspaces
from gpuaimd.settings.reading import read_input, validate
from gpuaimd.simulation.plan import plan_new_run
from gpuaimd.simulation.run import Run, start_engine
from gpuaimd.simulation.stop import StopRequest
from gpuaimd.storage.folder import RunFolder


def period(run):
    """Return the period of a bond's vibration in fs, from the zeros of its rate of stretching."""
    rate = np.array([np.vdot(np.diff(f.velocities_au, axis=0), np.diff(f.positions_bohr, axis=0)) for f in run])
    n = np.flatnonzero(rate[:-1] * rate[1:] < 0)
    zeros = run[1].time_fs * (n + rate[n] / (rate[n] - rate[n + 1]))
    return zeros[2] - zeros[0]


def test_a_rigid_translation_drags_exactly_the_electrons_mass(cpu):
    engine = start_engine(plan_new_run(validate(tiny(basis=waves("10 Ry"), dynamics=None), ""), h2(), cpu, Ranks()))
    list(engine.events())
    solver = engine.ground_state
    positions = engine.nuclei.positions
    spaces = Subspaces(solver.electrons.occupied())
    solver.restart(positions + np.array([0, 0.01, 0]), solver.deformation(positions))
    list(solver.iterate())
    change = [rows / 0.01 for rows in _change(spaces, solver.electrons)]
    solver.restart(positions, solver.deformation(positions + np.array([0, 0.01, 0])))
    list(solver.iterate())
    solver.use_own_density()
    assert drag(engine.hamiltonian, spaces, change) == pytest.approx(2, rel=0.02)


@pytest.mark.parametrize("dynamics", [{"mu": "auto"}, CAR_PARRINELLO | {"electron_mass": "auto"}], ids=["mu", "mass"])
def test_auto_keeps_the_stated_frequency_error_without_being_timid(dynamics, caplog):
    caplog.set_level("INFO")
    settings = {"relax": {}, "basis": {"spacing": "0.55 bohr"}}
    length = {"duration": "13 fs", "temperature": "20 K"}
    wanted = period(frames(h2(), **settings, dynamics=BORN_OPPENHEIMER | length | {"timestep": "0.15 fs"}))
    found = period(frames(h2(), **settings, dynamics=dynamics | length | {"timestep": "auto", "frequency_error": "2%"}))
    assert 0.01 < found / wanted - 1 < 0.02
    assert re.search(r"is chosen, for a frequency error under 2%\. The gap is .* eV", caplog.text)
    assert "leaving" not in caplog.text


def test_without_a_gap_auto_falls_back_or_says_why(caplog):
    frames(
        h2(), system={"electronic_temperature": "0.05 Ha"}, dynamics={"mu": "auto", "steps": 1, "propagator": "aetrs"}
    )
    assert "mu = 1 is chosen" in caplog.text
    assert "timestep would be unstable" in caplog.text
    square = Atoms("H4", [[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]])
    with pytest.raises(NumericalError, match="No electron_mass can be chosen: there is no gap"):
        frames(square, dynamics=CAR_PARRINELLO | {"electron_mass": "auto"})


def test_auto_takes_the_defaults_where_nothing_bounds_them(caplog):
    caplog.set_level("INFO")
    frames(Atoms("He"), dynamics=CAR_PARRINELLO | {"electron_mass": "auto", "steps": 1})
    assert "electron_mass = 400 au is chosen: nothing vibrates" in caplog.text
    minimal = GAUSSIAN | {"name": "sto-3g"}
    frames(h2(), basis=minimal, system={"unpaired_electrons": 2}, dynamics={"mu": "auto", "steps": 1})
    assert "mu = 1 is chosen: the basis has no empty state" in caplog.text


def test_a_mu_beyond_the_limit_is_warned_of_before_and_during_the_run(caplog):
    frames(h2(), dynamics={"mu": 8, "timestep": "auto", "steps": 200})
    assert "adiabatic limit" not in caplog.text
    assert "leaving the ground state" not in caplog.text
    frames(h2(), dynamics={"mu": 40, "timestep": "auto", "steps": 200})
    assert caplog.text.count("beyond the adiabatic limit") == caplog.text.count("leaving the ground state") == 1


def test_the_automatic_step_follows_the_fastest_vibration_and_the_fastest_atom():
    def step(atoms, **dynamics):
        return frames(atoms, dynamics=BORN_OPPENHEIMER | {"timestep": "auto", "steps": 1} | dynamics)[1].time_fs

    heavy = Atoms(h2(), masses=[9, 9])
    fast = Atoms(h2(), velocities=[[3, 0, 0], [3, 0, 0]])
    assert 0.15 < step(h2()) < 0.3
    assert step(heavy) / step(h2()) == pytest.approx(3, rel=0.1)
    assert step(fast, temperature=None) < 0.08


@pytest.mark.parametrize(
    ("atoms", "basis"), [(water(), {"spacing": "0.4 bohr"}), (crystal(), waves())], ids=["water", "crystal"]
)
def test_relaxation_finds_the_minimum_that_ase_does(tmp_path, atoms, basis):
    atoms.set_constraint(FixAtoms([0]))
    succeed(invoke("run", write_input(tmp_path, atoms, basis=basis, relax={}, dynamics=None), "-o", tmp_path / "run"))
    assert np.abs(summary(tmp_path / "run")["forces_ha_bohr"][1:]).max() < 2e-4
    relaxed = read(tmp_path / "run/relaxed.xyz")
    np.testing.assert_allclose(relaxed.positions[0], atoms.positions[0], atol=1e-7)
    atoms.calc = GPUAIMD(backend="cpu", **tiny(basis=basis, dynamics=None))
    BFGS(atoms, logfile=None).run(fmax=0.01)
    np.testing.assert_allclose(relaxed.get_all_distances(mic=True), atoms.get_all_distances(mic=True), atol=0.02)


def test_a_relaxation_that_runs_out_of_steps_can_be_resumed(tmp_path):
    result = invoke(
        "run", write_input(tmp_path, water(), relax={"max_steps": 1}, dynamics=None), "-o", tmp_path / "run"
    )
    assert result.returncode == 3
    assert "relax.max_steps" in result.stderr
    succeed(invoke("resume", tmp_path / "run", "--set", "relax.max_steps=50"))


def test_a_stop_anywhere_in_the_set_up_changes_nothing(tmp_path, cpu):
    dynamics = {"mu": "auto", "timestep": "auto", "duration": "0.05 fs"}
    path = write_input(tmp_path, h2(), relax={"force": "0.1 eV/A"}, dynamics=dynamics, scf={"tolerance": "1e-7 Ha"})
    succeed(invoke("run", path, "-o", tmp_path / "unbroken"))
    folder = RunFolder(tmp_path / "broken")
    kinds = set()
    run = Run.new(plan_new_run(read_input(path, {}), None, cpu, Ranks()), folder, StopRequest(), overwrite=False)
    for stride in (4, 7, 5, 3):
        events = run.events()
        taken = [next(events) for _ in range(stride)]
        kinds.add(type(taken[-1]).__name__)
        events.close()
        run = Run.resumed(folder, {}, cpu, Ranks(), StopRequest())
    list(run.events())
    assert kinds == {"Iteration", "NoneType"}
    assert_identical(folder.path, tmp_path / "unbroken")
    assert folder.scf.read_text() == (tmp_path / "unbroken/scf.csv").read_text()
    assert tomllib.loads(folder.resolved_input.read_text())["dynamics"]["mu"] > 1


def test_compare_tries_every_method_and_recommends_the_cheapest_accurate_one(tmp_path):
    path = write_input(
        tmp_path, h2(), basis={"spacing": "0.55 bohr"}, scf={"tolerance": "1e-9 Ha"}, dynamics={"mu": None}
    )
    result = succeed(invoke("compare", path, "-o", tmp_path / "out", "--duration", "4 fs", "--backend", "cpu"))
    with (tmp_path / "out/comparison.csv").open(newline="") as file:
        rows = {row["method"]: row for row in csv.DictReader(file)}
    assert set(rows) == {"born-oppenheimer", "ehrenfest", "car-parrinello", "time-reversible"}
    errors = {name: float(row["force_error"]) for name, row in rows.items()}
    assert errors["born-oppenheimer"] < 0.005 < errors["ehrenfest"] < 0.2
    advice = tomllib.loads(result.stdout[result.stdout.index("[dynamics]") :])["dynamics"]
    accurate = [name for name in rows if errors[name] <= 0.1]
    assert advice["method"] == min(accurate, key=lambda name: float(rows[name]["seconds_per_ps"]))
    assert np.ptp(series(frames(h2(), basis={"spacing": "0.55 bohr"}, dynamics=advice), "conserved_ha")) < 1e-4


def test_compare_says_which_methods_do_not_apply(tmp_path):
    path = write_input(tmp_path, h2(), system={"electronic_temperature": "0.05 Ha"}, scf={"tolerance": "1e-8 Ha"})
    result = succeed(invoke("compare", path, "-o", tmp_path / "out", "--duration", "0.5 fs", "--backend", "cpu"))
    assert "car-parrinello is left out: An electronic temperature does not go with" in result.stdout
