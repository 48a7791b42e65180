"""A term, a thermostat and a propagator come in from one file each, and then have all that the built-in ones have."""

import json
import runpy
from unittest.mock import patch

import numpy as np
import pytest
from support import (
    BORN_OPPENHEIMER,
    CAR_PARRINELLO,
    GAUSSIAN,
    HELPERS,
    NO_PICTURE,
    PAW,
    TESTS,
    assert_close,
    column,
    frames,
    h2,
    invoke,
    launch,
    series,
    silicon,
    succeed,
    summary,
    waves,
    write_input,
)

from gpuaimd import InputError
from gpuaimd.settings.schema import SECTIONS
from gpuaimd.simulation.builders.propagators import PROPAGATORS
from gpuaimd.simulation.builders.terms import TERMS
from gpuaimd.simulation.builders.thermostats import THERMOSTATS

WELL = {"frequency": "0.3 Ha"}
BATH = {"kind": "berendsen", "temperature": "3000 K", "time": "0.1 fs"}
TAYLOR = {"propagator": "taylor-midpoint"}
EXTENSIONS = {
    "confinement": {"confinement": WELL},
    "berendsen": {"thermostat": BATH},
    "taylor_midpoint": {"dynamics": TAYLOR},
}
WITH_EXTENSIONS = f"""{NO_PICTURE}
import json, sys
from extensions import {", ".join(EXTENSIONS)}
for words in json.loads(sys.argv[1]):
    app(words, standalone_mode=False)
"""


@pytest.fixture
def extended():
    """Run the three files, and take their registrations back afterwards."""
    with patch.dict(SECTIONS), patch.dict(TERMS), patch.dict(THERMOSTATS), patch.dict(PROPAGATORS):
        for name in EXTENSIONS:
            runpy.run_path(str(HELPERS / "extensions" / f"{name}.py"))
        yield


def whole_and_halves(folder, name):
    """Return the commands for an unbroken run of six steps, and for one that is resumed after four."""
    path = write_input(folder, h2(), **EXTENSIONS[name])
    return [
        ["run", path, "-o", folder / "whole", "--set", "dynamics.steps=6"],
        ["run", path, "-o", folder / "halves", "--set", "dynamics.steps=4"],
        ["resume", folder / "halves", "--set", "dynamics.steps=6"],
    ]


def assert_same_motion(folder):
    """The last step of a run has further columns, so the two tables are compared by those of every step."""
    for name in ("potential_ha", "kinetic_ha", "conserved_ha"):
        np.testing.assert_array_equal(column(folder / "halves", name), column(folder / "whole", name))


@pytest.mark.parametrize("name", EXTENSIONS)
def test_without_its_file_each_is_refused(name):
    with pytest.raises(InputError, match=name.replace("_", "-")):
        frames(h2(), **EXTENSIONS[name])


@pytest.mark.parametrize("name", EXTENSIONS)
def test_each_runs_on_every_back_end_and_across_a_restart(extended, tmp_path, name, backend_name):
    for words in whole_and_halves(tmp_path, name):
        succeed(invoke(*words, "--backend", backend_name))
    assert_same_motion(tmp_path)
    succeed(invoke("run", tmp_path / "input.toml", "-o", tmp_path / "cpu", "--set", "dynamics.steps=6"))
    assert_close(tmp_path / "halves", tmp_path / "cpu")
    assert np.ptp(column(tmp_path / "whole", "conserved_ha")) < 1e-6


@pytest.mark.mpi
@pytest.mark.parametrize(
    "backend", ["cpu", *(pytest.param(name, marks=pytest.mark.slow) for name in ("numpy", "cuda"))]
)
def test_each_runs_on_two_ranks_and_across_a_restart(extended, tmp_path, backend):
    commands = []
    for name in EXTENSIONS:
        whole, *halves = whole_and_halves(tmp_path / name, name)
        succeed(invoke(*whole))
        commands += [[*map(str, words), "--set", "parallel.domains=2", "--backend", backend] for words in halves]
    succeed(launch(json.dumps(commands), ranks=2, program=["-c", WITH_EXTENSIONS], cuda=backend == "cuda"))
    for name in EXTENSIONS:
        assert summary(tmp_path / name / "halves")["domains"] == 2
        assert_close(tmp_path / name / "halves", tmp_path / name / "whole")


@pytest.mark.parametrize("basis", [{}, waves()], ids=["grid", "plane waves"])
def test_the_term_obeys_the_hellmann_feynman_theorem(extended, tmp_path, basis):
    """dE/d(ln frequency) is twice the term's energy only if the SCF has minimised the energy with the term in it."""
    step = 1e-3
    found = []
    for index, factor in enumerate([1 - step, 1, 1 + step]):
        well = {"frequency": f"{0.3 * factor} Ha"}
        path = write_input(tmp_path, h2(), basis=basis, dynamics=None, confinement=well)
        succeed(invoke("run", path, "-o", tmp_path / str(index)))
        found.append(summary(tmp_path / str(index)))
    lower, middle, upper = found
    derivative = (upper["energy_ha"] - lower["energy_ha"]) / (2 * step)
    assert derivative > 0.1
    assert derivative == pytest.approx(2 * middle["energy_terms_ha"]["confinement"], rel=1e-4)


@pytest.mark.parametrize("dynamics", [CAR_PARRINELLO, BORN_OPPENHEIMER | {"timestep": "0.05 fs"}], ids=["cp", "bo"])
def test_the_term_and_the_thermostat_work_with_the_other_methods(extended, dynamics):
    run = frames(h2(), dynamics=dynamics, confinement=WELL, thermostat=BATH)
    assert np.ptp(series(run, "conserved_ha")) < 0.02 * np.ptp(series(run, "thermostat_ha"))


def test_a_run_that_adds_the_term_to_another_finds_a_new_ground_state(extended, tmp_path):
    succeed(invoke("run", write_input(tmp_path, h2(), dynamics={"steps": 0}), "-o", tmp_path / "free"))
    path = write_input(tmp_path, h2(), dynamics={"steps": 0}, confinement=WELL)
    succeed(invoke("run", path, "-o", tmp_path / "direct"))
    path.write_text(path.read_text().replace('structure = "structure.xyz"', 'start_from = "free"'))
    succeed(invoke("run", path, "-o", tmp_path / "continued"))
    assert summary(tmp_path / "continued")["energy_ha"] == pytest.approx(summary(tmp_path / "direct")["energy_ha"])


def test_the_thermostat_relaxes_the_temperature(extended):
    temperatures = series(frames(h2(), thermostat=BATH | {"time": "0.002 fs"}), "temperature_k")
    assert temperatures[0] == pytest.approx(300)
    assert temperatures[-1] == pytest.approx(3000, rel=0.01)


def test_the_propagator_agrees_with_chebyshev(extended):
    found = frames(h2(), dynamics=TAYLOR)
    wanted = frames(h2(), dynamics={"propagator": "chebyshev", "solver_tolerance": 1e-13})
    np.testing.assert_allclose(found[-1].forces_ha_bohr, wanted[-1].forces_ha_bohr, rtol=0, atol=1e-8)


@pytest.mark.parametrize(
    ("make", "settings", "message"),
    [
        (h2, {"confinement": {"frequncy": "1 Ha"}}, "frequency"),
        (h2, {"confinement": WELL, "basis": GAUSSIAN}, r"\[confinement\] does not go with Gaussians"),
        (silicon, {"confinement": WELL, "basis": waves(), "dynamics": BORN_OPPENHEIMER, "barostat": {}}, "stress"),
        (h2, PAW | {"dynamics": TAYLOR}, "knows no bound on the spectrum"),
        (h2, {"dynamics": TAYLOR | {"timestep": "0.1 fs"}}, "beyond the stability limit"),
    ],
)
def test_what_they_declare_becomes_a_refusal(extended, make, settings, message):
    with pytest.raises(InputError, match=message):
        frames(make(), **settings)


def test_the_architecture_page_shows_the_term_as_it_is_tested():
    source = (HELPERS / "extensions" / "confinement.py").read_text()
    page = (TESTS.parent / "docs" / "architecture.md").read_text()
    for block in source[source.index("class ") :].split("\n\n\n"):
        assert block in page
