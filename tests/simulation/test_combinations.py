"""Every basis with every method and spin state is sound or is refused, and no key is ignored in silence."""

import runpy
import zlib
from itertools import product

import numpy as np
import pytest
from ase import Atoms
from support import (
    BORN_OPPENHEIMER,
    CHAIN,
    GAUSSIAN,
    TESTS,
    assert_identical,
    chain,
    column,
    crystal,
    frames,
    h2,
    invoke,
    series,
    succeed,
    summary,
    tiny,
    waves,
    write_input,
)

from gpuaimd import GPUAIMD, InputError, Simulation
from gpuaimd.settings.reading import merged, validate

BOX = [2.9, 3.0, 3.1]
# Each has its sections, and its cell if it is periodic.
BASES = {
    "grid": ({"basis": {"radius": "3.5 bohr"}}, None),
    "periodic grid": ({"basis": {"radius": None}}, BOX),
    "paw": ({"basis": {"radius": "3.5 bohr"}, "system": {"pseudopotentials": "paw"}}, None),
    "waves": ({"basis": waves("5 Ry")}, None),
    "periodic waves": ({"basis": waves("10 Ry")}, BOX),
    "k-points": ({"basis": waves("10 Ry", kpoints=[1, 1, 2])}, BOX),
    "gaussian": ({"basis": GAUSSIAN}, None),
    "chain": ({"basis": CHAIN}, None),
}
METHODS = (None, "ehrenfest", "car-parrinello", "born-oppenheimer", "time-reversible")
SPINS = {"closed": "H2", "open": "HeH", "one electron": "H"}
REFUSED = {("gaussian", "car-parrinello"), ("paw", "car-parrinello")}
WALK = list(product(BASES, METHODS, SPINS))
QUICK = {WALK[index] for index in np.random.default_rng(17).choice(len(WALK), 6, replace=False)}
QUICK |= {("gaussian", None, "one electron"), ("gaussian", "time-reversible", "one electron")}


def atoms_for(basis, method, spin):
    """Return the atoms of a combination, displaced by random numbers that its name seeds."""
    random = np.random.default_rng(zlib.crc32(repr((basis, method, spin)).encode()))
    if basis == "chain":  # its electrons have no spin, so only their number differs
        atoms = chain({"closed": 4, "open": 3, "one electron": 1}[spin])
        atoms.positions[:, 0] += random.uniform(-0.1, 0.1, len(atoms))
        return atoms
    cell = BASES[basis][1]
    atoms = Atoms(SPINS[spin], cell=cell, pbc=cell is not None)
    atoms.positions = np.outer(range(len(atoms)), [0.3, 0.4, 0.6]) + random.uniform(-0.03, 0.03, (len(atoms), 3))
    return atoms


@pytest.mark.parametrize(
    ("basis", "method", "spin"), [pytest.param(*case, marks=() if case in QUICK else pytest.mark.slow) for case in WALK]
)
def test_a_combination_is_sound_and_resumes_or_is_refused(tmp_path, basis, method, spin):
    dynamics = {"method": method, "mu": None, "timestep": None, "steps": 3} if method else None
    settings = merged(BASES[basis][0], {"dynamics": dynamics, "scf": {"tolerance": None}})
    path = write_input(tmp_path, atoms_for(basis, method, spin), **settings)
    whole = tmp_path / "whole"
    result = invoke("run", path, "-o", whole)
    if (basis, method) in REFUSED:
        assert result.returncode == 2
        assert not whole.exists()
        assert "The nearest on offer is" in result.stderr
        return
    succeed(result)
    assert summary(whole)["steps"] == (3 if method else 0)
    assert np.isfinite(summary(whole)["forces_ha_bohr"]).all()
    assert np.ptp(column(whole, "conserved_ha")) < 0.05 * np.ptp(column(whole, "kinetic_ha")) + 1e-6

    stopped = tmp_path / "stopped"
    stopped.mkdir()
    (stopped / "STOP").touch()
    assert invoke("run", path, "-o", stopped).returncode == 75
    assert len((stopped / "scf.csv").read_text().splitlines()) == 2
    succeed(invoke("resume", stopped))
    assert_identical(stopped, whole)


def test_the_manual_has_the_programs_table():
    tool = runpy.run_path(str(TESTS.parent / "tools" / "combinations.py"))
    assert tool["PAGE"].read_text() == tool["page"](), "run tools/combinations.py"


@pytest.mark.parametrize(
    ("atoms", "changes", "nearest"),
    [
        (h2(), {"basis": GAUSSIAN, "output": {"cubes": "density"}}, 'basis.kind = "grid" or "plane-waves"'),
        (crystal(), {"basis": {"kind": "grid", "kpoints": [2, 2, 2]}}, 'basis.kind = "plane-waves"'),
        (crystal(), {"basis": waves(), "barostat": {}}, 'dynamics.method = "car-parrinello" or "born-oppenheimer"'),
        (h2(), {"dynamics": BORN_OPPENHEIMER | {"occupations": [1, 1]}}, 'dynamics.method = "ehrenfest"'),
        (h2(), {"dynamics": BORN_OPPENHEIMER | {"annealing": 0.9}}, 'dynamics.method = "car-parrinello"'),
        (h2(), {"dynamics": {"start": "co-moving"}}, 'basis.kind = "gaussian"'),
    ],
)
def test_a_refusal_names_the_nearest_combination(atoms, changes, nearest):
    with pytest.raises(InputError, match=f"The nearest on offer is {nearest}"):
        Simulation(atoms, **tiny(**changes))


def test_resume_start_from_and_the_calculator_read_the_same_table(tmp_path):
    succeed(invoke("run", write_input(tmp_path, h2(), basis=GAUSSIAN, dynamics=None), "-o", tmp_path / "run"))
    before = (tmp_path / "run" / "checkpoint.h5").read_bytes()
    result = invoke("resume", tmp_path / "run", "--set", "output.cubes=density")
    assert result.returncode == 2
    assert (tmp_path / "run" / "checkpoint.h5").read_bytes() == before
    assert "output.cubes does not go with Gaussians" in result.stderr
    settings = tiny(basis=GAUSSIAN, dynamics=None, scf={"solver": "cg"})
    with pytest.raises(InputError, match="Direct minimisation does not go with Gaussians"):
        Simulation(h2(), start_from=tmp_path / "run", **settings)
    with pytest.raises(InputError, match="Direct minimisation does not go with Gaussians"):
        GPUAIMD(**settings).get_potential_energy(h2())


@pytest.mark.parametrize(
    ("section", "keys", "chosen"),
    [
        ("basis", {}, "grid"),
        ("basis", {"cutoff": "20 Ry"}, "plane-waves"),
        ("basis", {"name": "sto-3g"}, "gaussian"),
        ("basis", {"spacing": "0.4 bohr", "kpoints": [2, 1, 1]}, "plane-waves"),
        ("basis", {"spacing": "0.4 bohr", "cutoff": "20 Ry"}, "grid"),
        ("dynamics", {"frequency_error": "2%"}, "ehrenfest"),
        ("dynamics", {"electron_mass": "300 au"}, "car-parrinello"),
        ("dynamics", {"dissipation": False}, "time-reversible"),
    ],
)
def test_keys_imply_their_basis_and_method(section, keys, chosen):
    found = getattr(validate({section: keys}, "test"), section)
    assert getattr(found, found.chooser) == chosen


def test_a_mesh_of_kpoints_without_a_kind_is_used():
    basis = {"cutoff": "6 Ry", "kpoints": [1, 1, 2]}
    (implied,) = Simulation(crystal(), basis=basis)
    (stated,) = Simulation(crystal(), basis=basis | {"kind": "plane-waves"})
    (at_gamma,) = Simulation(crystal(), basis={"cutoff": "6 Ry"})
    assert implied.energy_ha == stated.energy_ha != pytest.approx(at_gamma.energy_ha, abs=1e-3)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"dynamics": {"mu": None, "scf_iterations": 2}}, 'Give method = "born-oppenheimer" or "time-reversible"'),
        ({"system": {"xc": "wB97X_D"}}, "has a dispersion correction"),
        ({"system": {"xc": "B97D"}, "basis": GAUSSIAN}, "has a dispersion correction"),
        ({"system": {"xc": "B3LYP-D3BJ"}}, "has a dispersion correction"),
        ({"system": {"xc": "CAMY_B3LYP"}}, "Yukawa"),
        ({"system": {"xc": "GGA_X_LB"}}, "not an LDA, a GGA"),
        ({"system": {"xc": "LDA_X_2D"}}, "not an LDA, a GGA"),
        ({"system": {"electronic_temperature": "1e29 Ha"}}, "over the limit"),
        ({"system": {"start_from": "x" * 5000}}, "holds no checkpoint"),
        ({"thermostat": {"temperature": "0 K"}}, "has no mass"),
        (
            {
                "thermostat": {"temperature": "300 K", "final_temperature": "0 K"},
                "dynamics": BORN_OPPENHEIMER,
                "path_integral": {"beads": 2},
            },
            "cannot reach 0 K",
        ),
        ({"pair_correction": [{"elements": ["H", "H"], "table": [[0.5, 2], [1, 1], [2, 0]]}] * 2}, "H-H twice"),
    ],
)
def test_what_would_not_take_effect_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        Simulation(h2(), **tiny(**changes))


@pytest.mark.parametrize(
    ("changes", "key"),
    [
        ({"basis": {"cutoff": "9 Ry"}}, "cutoff"),
        ({"dynamics": {"force": "ibsc"}}, "force"),
        ({"dynamics": {"solver_tolerance": 1e-6}}, "solver_tolerance"),
        ({"dynamics": {"frequency_error": "2%"}}, "frequency_error"),
        ({"dynamics": BORN_OPPENHEIMER | {"eigensolver_iterations": 5}}, "eigensolver_iterations"),
        ({"scf": {"solver": "cg", "mixing": 0.2}}, "mixing"),
        ({"thermostat": {"temperature": "300 K", "ramp_time": "1 fs"}}, "ramp_time"),
        ({"dynamics": None, "output": {"trajectory_every": 5}}, "trajectory_every"),
    ],
)
def test_a_key_that_tunes_nothing_is_named(caplog, changes, key):
    Simulation(h2(), **tiny())
    assert "ignores" not in caplog.text
    Simulation(h2(), **tiny(**changes))
    assert f"ignores {key}:" in caplog.text


def test_a_resume_can_ask_for_cubes_by_their_stride_but_cannot_add_a_section(tmp_path):
    folder = tmp_path / "run"
    succeed(invoke("run", write_input(tmp_path, h2(), dynamics={"steps": 1}), "-o", folder))
    refused = invoke("resume", folder, "--set", "relax.max_steps=3")
    assert refused.returncode == 2
    assert "has no section [relax]" in refused.stderr
    succeed(invoke("resume", folder, "--set", "output.cube_every=1", "--set", "dynamics.steps=2"))
    assert (folder / "cubes" / "density-0000002.cube").is_file()


def test_cube_every_alone_writes_the_density(tmp_path):
    path = write_input(tmp_path, h2(), dynamics={"steps": 2}, output={"cube_every": 2})
    succeed(invoke("run", path, "-o", tmp_path / "run"))
    assert sorted(cube.name for cube in (tmp_path / "run" / "cubes").iterdir()) == [
        "density-0000000.cube",
        "density-0000002.cube",
    ]


@pytest.mark.parametrize("kind", ["csvr", "langevin", "nose-hoover"])
@pytest.mark.parametrize("ends", [("600 K", "0 K"), ("0 K", "600 K")])
def test_a_ramp_may_start_or_end_at_zero(kind, ends):
    thermostat = {"kind": kind, "temperature": ends[0], "final_temperature": ends[1], "ramp_time": "20 fs"}
    dynamics = BORN_OPPENHEIMER | {"timestep": "3 fs", "steps": 50, "temperature": None}
    atoms = chain()
    atoms.set_velocities(np.zeros((len(atoms), 3)))
    atoms.positions[0, 0] += 0.05
    run = frames(atoms, basis=CHAIN, dynamics=dynamics, thermostat=thermostat | {"time": "20 fs"})
    temperatures = series(run, "temperature_k")
    assert temperatures[0] == pytest.approx(float(ends[0].split()[0]))
    late = temperatures[-15:].mean()
    if ends[1] == "0 K":
        assert late < 60
    else:
        assert late > 150
