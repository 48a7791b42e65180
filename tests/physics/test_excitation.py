"""Real-time TDDFT: kicks, pulses, the absorber, chosen occupations, and the cube files that show them."""

import numpy as np
import pytest
from ase import Atoms, units
from ase.io.cube import read_cube
from support import (
    BORN_OPPENHEIMER,
    CAR_PARRINELLO,
    PULSE,
    REAL_TIME,
    crystal,
    frames,
    h2,
    invoke,
    series,
    succeed,
    summary,
    water,
    waves,
    write_input,
)

from gpuaimd import InputError
from gpuaimd.dynamics.fields.light import LaserPulse
from gpuaimd.settings.units import FEMTOSECOND, read_quantity

FIXED = REAL_TIME | {"fixed_nuclei": True, "timestep": "0.002 fs"}
BASES = pytest.mark.parametrize("basis", [{"radius": "5 bohr"}, waves("6 Ry")], ids=["grid", "waves"])


@BASES
def test_a_kick_gives_each_electron_and_ion_its_momentum(basis):
    kick = {"strength": "0.01 /bohr", "direction": [0, -2, 0]}
    (ground,) = frames(h2(), basis=basis, dynamics=None)
    first, second = frames(h2(), basis=basis, kick=kick, dynamics=REAL_TIME | {"steps": 1, "temperature": None})
    electrons = 2 * (first.energy_ha - ground.energy_ha) / 0.01**2
    assert electrons == pytest.approx(2, rel=0.2 if "cutoff" in basis else 0.01)  # so low a cutoff spoils [r, T]
    assert first.observables["conserved_ha"] == pytest.approx(ground.energy_ha, abs=1e-12)
    assert first.velocities_au[0] == pytest.approx([0, -0.01 / 1837.47, 0], rel=1e-4)
    rate = np.diff(series([first, second], "dipole_y_au")) / (0.0015 * FEMTOSECOND)
    assert rate == pytest.approx(-electrons * 0.01, rel=0.01)


def test_a_pulse_has_its_peak_field_and_no_net_impulse():
    pulse = LaserPulse(np.array([0, 0, 0.1]), 0.3, 5.0, 30.0, 0.0)
    times = np.linspace(0, 40, 4001)
    field = np.array([pulse.field(time)[2] for time in times])
    assert (field.max(), times[field.argmax()]) == pytest.approx((0.1, 20))
    assert abs(np.trapezoid(field, times)) < 1e-6
    assert read_quantity("3.50945e16 W/cm²", "intensity") == pytest.approx(1, rel=1e-5)
    assert read_quantity("51.4221 V/Å", "electric field") == pytest.approx(1, rel=1e-5)


def test_pulses_work_on_a_charged_molecule_and_the_energy_adds_up():
    pump = {"direction": "z", "duration": "0.4 fs", "intensity": "1e14 W/cm2", "wavelength": "90 nm"}
    probe = PULSE | {"start": "0.3 fs", "duration": "0.2 fs", "photon_energy": "15 eV", "phase_degrees": 90}
    run = frames(water(), system={"charge": 1}, pulse=[pump, probe], dynamics=REAL_TIME | {"steps": 360})
    work = series(run, "field_work_ha")
    field = series(run, "field_z_au")
    assert work[-1] > 1e-2
    assert np.ptp(series(run, "conserved_ha")) < 1e-3 * work[-1]
    assert (field.max(), field[-1]) == pytest.approx((0.05338, 0), abs=1e-4)
    assert not series(run, "field_y_au")[:200].any()


@BASES
def test_the_absorber_takes_what_a_hard_kick_frees_and_counts_its_energy(basis):
    settings = {
        "basis": basis,
        "dynamics": FIXED | {"timestep": "0.003 fs", "steps": 120},
        "absorber": {"width": "2 bohr"},
    }
    quiet, kicked = (frames(h2(), **settings, kick={"strength": k, "direction": "x"}) for k in ("1e-6 au", "1 au"))
    assert series(quiet, "absorbed_electrons")[-1] < 0.2 * series(kicked, "absorbed_electrons")[-1]
    assert series(kicked, "absorbed_electrons")[-1] > 0.4
    assert np.ptp(series(kicked, "conserved_ha")) < 0.005 * series(kicked, "absorbed_ha")[-1]


def test_chosen_occupations_hold_self_consistently_or_start_suddenly():
    (ground,) = frames(h2(), dynamics=None)
    excited = [[0, 1], [1]]
    (relaxed,) = frames(h2(), system={"occupations": excited}, dynamics=None)
    sudden = frames(h2(), dynamics=REAL_TIME | {"occupations": excited, "temperature": None, "steps": 30})
    assert ground.energy_ha + 0.2 < relaxed.energy_ha < sudden[0].energy_ha < relaxed.energy_ha + 0.1
    assert np.ptp(series(sudden, "conserved_ha")) < 1e-6 < np.ptp(series(sudden, "kinetic_ha"))
    moving = frames(h2(), system={"occupations": [1, 1]}, dynamics=BORN_OPPENHEIMER | {"steps": 4})
    assert np.ptp(series(moving, "conserved_ha")) < 0.03 * np.ptp(series(moving, "kinetic_ha"))
    (same,) = frames(h2(), system={"occupations": [2, 0]}, dynamics=None)
    assert same.energy_ha == pytest.approx(ground.energy_ha, abs=1e-9)


def cube(path):
    """Return a cube file's values, and its origin and grid vectors in bohr."""
    with path.open() as file:
        found = read_cube(file)
    return found["data"], found["origin"] / units.Bohr, found["spacing"] / units.Bohr


@BASES
def test_cube_files_hold_the_density_and_orbitals_where_the_atoms_are(tmp_path, basis, backend_name):
    atoms = Atoms("HeH", [[9, -3, 0], [9.3, -2.6, 0.6]])
    output = {"cubes": ["density", "spin", "HOMO", 1, "lumo"]}
    path = write_input(
        tmp_path, atoms, basis=basis, dynamics=None, system={"states": 3}, output=output, scf={"tolerance": "1e-6 Ha"}
    )
    succeed(invoke("run", path, "-o", tmp_path / "run", "--backend", backend_name))
    files = {file.name.removesuffix("-0000000.cube"): cube(file) for file in (tmp_path / "run/cubes").iterdir()}
    density, origin, steps = files["density"]
    volume = np.linalg.det(steps)
    up = files["orbital-1-up"][0] ** 2 + files["orbital-homo-up"][0] ** 2
    down = files["orbital-homo-down"][0] ** 2
    assert volume * density.sum() == pytest.approx(3, rel=1e-4)
    np.testing.assert_allclose([up + down, up - down], [density, files["spin"][0]], atol=1e-5)
    assert volume * np.vdot(files["orbital-lumo-up"][0], files["orbital-homo-up"][0]) == pytest.approx(0, abs=1e-5)
    centre = origin + np.indices(density.shape).reshape(3, -1) @ density.ravel() / density.sum() @ steps
    found = [2, 1] @ np.array(summary(tmp_path / "run")["positions_bohr"]) - 3 * centre
    wanted = np.genfromtxt(tmp_path / "run/observables.csv", delimiter=",", names=True)
    np.testing.assert_allclose(found, [wanted[f"dipole_{axis}_au"] for axis in "xyz"], atol=2e-3)


def test_cubes_follow_their_stride_and_go_with_an_overwritten_run(tmp_path):
    path = write_input(tmp_path, h2(), output={"cubes": "density", "cube_every": 5})
    succeed(invoke("run", path, "-o", tmp_path / "run"))
    assert sorted(file.stem[-1] for file in (tmp_path / "run/cubes").iterdir()) == ["0", "5", "8"]
    succeed(invoke("run", path, "-o", tmp_path / "run", "--overwrite", "--set", "output.cubes=[]"))
    assert not list((tmp_path / "run/cubes").iterdir())


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"kick": {"direction": "x"}}, "mu = 1"),
        ({"kick": {}, "dynamics": REAL_TIME}, "kick.direction is missing"),
        ({"kick": {"direction": [0, 0, 0]}, "dynamics": REAL_TIME}, "has no length"),
        ({"pulse": PULSE | {"wavelength": "800 nm"}, "dynamics": REAL_TIME}, "either photon_energy or wavelength"),
        ({"pulse": [PULSE, PULSE | {"durration": "1 fs"}], "dynamics": REAL_TIME}, "Did you mean pulse.duration"),
        ({"absorber": {}, "dynamics": REAL_TIME}, "would eat the bound electrons"),
        ({"system": {"occupations": [2, 1]}}, "hold 3 electrons"),
        ({"system": {"occupations": [[2], [0]]}}, "two lists of numbers up to 1"),
        ({"system": {"occupations": [1, 1]}, "dynamics": CAR_PARRINELLO}, "does not go with Car-Parrinello dynamics"),
        ({"output": {"cubes": ["lumo"]}}, "only the filled ones"),
        ({"output": {"cubes": ["spin"]}}, "the spins are alike"),
        ({"output": {"cubes": ["../x"]}}, 'Give "density"'),
    ],
)
def test_impossible_excitations_are_refused(changes, message):
    with pytest.raises(InputError, match=message):
        frames(h2(), **changes)


def test_a_crystal_cannot_be_kicked():
    with pytest.raises(InputError, match="need an isolated system"):
        frames(crystal(), basis=waves(), dynamics=REAL_TIME, kick={"direction": "x"})


def test_a_pulse_cannot_change_on_resume(tmp_path):
    succeed(invoke("run", write_input(tmp_path, h2(), dynamics=REAL_TIME, pulse=PULSE), "-o", tmp_path / "run"))
    result = invoke("resume", tmp_path / "run", "--set", "pulse.amplitude=1 V/A")
    assert result.returncode == 2
    assert "cannot change on resume" in result.stderr
