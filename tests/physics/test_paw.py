"""PAW: data sets, forces, the Crank-Nicolson propagator, projectiles and pair corrections."""

import gzip
from functools import cache

import gpaw_data
import numpy as np
import pytest
from ase import Atoms
from hypothesis import given, settings
from hypothesis import strategies as st
from support import (
    BORN_OPPENHEIMER,
    CRANK_NICOLSON,
    PAW,
    REPULSION,
    collision,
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

from gpuaimd import GPUAIMD, GpuaimdError, InputError, NumericalError, Simulation
from gpuaimd.compute.operations import times_i
from gpuaimd.settings.reading import merged
from gpuaimd.simulation.run import start_engine
from gpuaimd.species.formats.paw_reader import read_paw

HYDROGEN = gzip.decompress((gpaw_data.datapath() / "H.LDA.gz").read_bytes()).decode()


def paw(**changes):
    """Return the settings of a tightly converged PAW run, with these changes."""
    return merged(merged(PAW, {"scf": {"tolerance": "1e-10 Ha"}}), changes)


@pytest.mark.parametrize(("element", "xc", "radius"), [("He", "LDA", 5), ("Ne", "PBE", 5), ("Zn", "LDA", 6.5)])
def test_a_spherical_atom_has_its_data_sets_energy(element, xc, radius):
    basis = {"spacing": "0.3 bohr", "radius": f"{radius} bohr"}
    (frame,) = frames(
        Atoms(element), **paw(system={"xc": xc}, basis=basis, dynamics=None, scf={"tolerance": "1e-6 Ha"})
    )
    assert abs(frame.energy_ha) < {"He": 1e-3, "Ne": 5e-3, "Zn": 0.015}[element]  # a part in 30,000 or less


@pytest.mark.parametrize(
    ("atoms", "system", "basis"),
    [(water(), {"xc": "PBE", "charge": 1}, {}), (Atoms(water(), cell=[2.5, 3, 2.7], pbc=True), {}, {"radius": None})],
    ids=["cation", "periodic"],
)
def test_forces_are_the_derivative_of_the_ground_states_energy(atoms, system, basis):
    table = tiny(
        **paw(system=system, basis=basis | {"spacing": "0.4 bohr"}, dynamics=None, scf={"tolerance": "1e-13 Ha"})
    )
    atoms.calc = GPUAIMD(backend="cpu", **table, pair_correction={"elements": ["O", "H"], "table": REPULSION["table"]})
    forces = atoms.get_forces()
    step = 1e-4 * np.random.default_rng(0).normal(size=(3, 3))
    energies = []
    for sign in (1, -2):
        atoms.positions += sign * step
        energies.append(atoms.get_potential_energy())
    assert (energies[1] - energies[0]) / 2 == pytest.approx(np.vdot(forces, step), abs=5e-9)


def test_the_dipole_of_a_charged_molecule_moves_with_it():
    atoms = water()
    dipoles = []
    for _ in range(2):
        (frame,) = frames(atoms, **paw(system={"charge": 1}, basis={"spacing": "0.4 bohr"}, dynamics=None))
        dipoles.append([frame.observables[f"dipole_{axis}_au"] for axis in "xyz"])
        atoms.translate([0.529177, 0, 0])
    assert np.subtract(*dipoles) == pytest.approx([-1, 0, 0], abs=1e-5)


def test_time_reversible_dynamics_follows_born_oppenheimer():
    found, wanted = (
        frames(h2(), **paw(dynamics=BORN_OPPENHEIMER | {"method": name, "timestep": "0.15 fs", "steps": 25}))[-1]
        for name in ("time-reversible", "born-oppenheimer")
    )
    np.testing.assert_allclose(found.positions_bohr, wanted.positions_bohr, rtol=0, atol=1e-3)


def test_crank_nicolson_and_the_taylor_series_give_one_trajectory():
    ends = [
        frames(h2(), dynamics={"propagator": name, "steps": 30, "timestep": "0.004 fs"})[-1]
        for name in ("etrs", "crank-nicolson")
    ]
    np.testing.assert_allclose(*(end.forces_ha_bohr for end in ends), atol=2e-6)


def test_crank_nicolson_is_stable_far_beyond_the_series_and_reports_a_failure(monkeypatch):
    dynamics = {"propagator": "crank-nicolson", "timestep": "0.08 fs", "steps": 30}
    run = frames(h2(), dynamics=dynamics)
    assert np.ptp(series(run, "conserved_ha")) < 0.02 * np.ptp(series(run, "kinetic_ha"))
    assert run[-1].observables["orthonormality_error"] < 1e-7
    monkeypatch.setattr("gpuaimd.electrons.propagators.crank_nicolson._MOST_ITERATIONS", 2)
    with pytest.raises(NumericalError, match="did not converge in 2 iterations"):
        frames(h2(), dynamics=dynamics)


@cache
def errors_of_a_collision(**dynamics):
    """Return the largest drifts of the energy and of the momentum while a proton excites a helium atom.

    The cell is periodic, since a wall would take momentum.
    """
    atoms = Atoms("HeH", [[0, 0, 0], [0.45, 0.1, -0.9]], cell=[2.75] * 3, pbc=True)
    changes = paw(
        system={"charge": 1},
        basis={"spacing": "0.33 bohr", "radius": None},
        scf={"tolerance": "1e-8 Ha"},
        dynamics={"mu": 1, "timestep": "0.12 au", "steps": 45, "temperature": None, "solver_tolerance": 1e-7}
        | dynamics,
        projectile={"energy": "4 keV", "direction": "z", "charge": 1},
    )
    engine = start_engine(Simulation(atoms, backend="cpu", **tiny(**changes))._plan)
    rows = np.array([[frame.observables["conserved_ha"], *momentum(engine)] for frame in engine.events() if frame])
    return dict(zip(("energy", "x", "y", "z"), np.abs(rows - rows[0]).max(axis=0), strict=True))


def test_only_the_energy_conserving_force_conserves_the_energy_of_excited_electrons():
    assert errors_of_a_collision()["energy"] < 0.2 * errors_of_a_collision(force="ibsc")["energy"]


def test_the_inverse_overlaps_agree_as_far_as_they_should():
    def forces(name):
        run = frames(water(), **paw(basis={"spacing": "0.4 bohr"}, dynamics={"steps": 0, "inverse_overlap": name}))
        return run[0].forces_ha_bohr

    exact = forces("exact")
    by_cg = forces("cg")
    approximate = forces("approximate")
    assert np.abs(by_cg - exact).max() < 1e-9 < 1e-5 < np.abs(approximate - exact).max() < 0.05


def momentum(engine):
    """Return the total momentum of nuclei and electrons, with the augmentation spheres' share."""
    fields = engine.basis.fields
    matrices = engine.basis.densities.components[1].matrices
    total = engine.nuclei.masses @ engine.nuclei.velocities
    inside = [matrices.dense(packed) for packed in matrices.packed(lambda sphere: sphere.gradients)]
    for channel in engine.bead_electrons[0].mine:
        for orbital, occupation in zip(channel.orbitals, channel.occupations, strict=True):
            (smooth,), (projections,) = engine.basis.overlap.smoothed(orbital[None])
            total += occupation * np.einsum("pn,pan->a", times_i(engine.backend, smooth), fields.gradient(smooth))
            total += [
                occupation * np.vdot(times_i(engine.backend, projections), projections @ matrix.T) for matrix in inside
            ]
    return total


def test_the_velocity_force_mends_the_momentum_and_does_no_work():
    without = errors_of_a_collision()
    mended = errors_of_a_collision(velocity_force=True)
    assert mended["x"] < 0.3 * without["x"]
    assert mended["energy"] == pytest.approx(without["energy"], rel=1e-3)


@pytest.mark.parametrize("pseudopotentials", ["paw", "tm"])
def test_a_projectiles_electron_flies_with_it(pseudopotentials):
    atoms = Atoms("HeH", [[0, 0, 0], [5, 0, -0.5]])
    projectile = {"energy": "2 keV", "direction": "z"}
    changes = {
        "system": {"pseudopotentials": pseudopotentials},
        "basis": {"spacing": "0.5 bohr", "radius": "4 bohr"},
    }
    run = frames(
        atoms,
        **changes,
        projectile=projectile,
        dynamics={"mu": 1, "timestep": "auto", "steps": None, "solver_tolerance": 1e-6},
        scf={"tolerance": "1e-8 Ha"},
    )
    assert run[-1].observables["distance_bohr"] == pytest.approx(1.89, abs=0.06)
    assert np.ptp(series(run, "dipole_z_au")) < 0.2  # left behind, it would add 1.9


def test_the_energy_that_a_projectile_loses_is_split_and_stored(tmp_path):
    (tmp_path / "curve.csv").write_text("r (A);E (eV)\n0.1;40\n0.3;5\n0.5;0\n")
    changes = paw(
        projectile={"energy": "600 eV", "direction": "z"},
        pair_correction={"elements": ["he", "H"], "table": "curve.csv"},
    )
    dynamics = {"mu": 1, "timestep": "0.4 au", "steps": None, "solver_tolerance": 1e-6}
    path = write_input(tmp_path, Atoms("HeH", [[0, 0, 0], [0.3, 0, -1.1]]), **changes, dynamics=dynamics)
    assert succeed(invoke("run", path, "-o", tmp_path / "run")).stderr.count("inside the augmentation sphere") == 1
    found = summary(tmp_path / "run")
    assert found["recoil_ha"] > 0.005
    assert found["energy_loss_ha"] == pytest.approx(found["recoil_ha"] + found["excitation_ha"], abs=0.01)
    assert found["stopping_ha_bohr"] == pytest.approx(found["energy_loss_ha"] / 4.157, rel=0.05)
    (tmp_path / "curve.csv").unlink()
    succeed(invoke("resume", tmp_path / "run", "--set", f"dynamics.steps={found['steps'] + 1}"))


def test_data_sets_come_from_a_folder_too(tmp_path):
    (tmp_path / "H.my.xml").write_bytes(HYDROGEN.replace("\n", "\r\n").encode("utf-16"))
    energies = [
        frames(h2(), **paw(system={"pseudopotentials": str(source)}, dynamics=None))[0].energy_ha
        for source in ("paw", tmp_path, gpaw_data.datapath())
    ]
    assert len(set(energies)) == 1


@settings(max_examples=60)
@given(st.integers(0, len(HYDROGEN)) | st.integers(0, 1200), st.integers(0, 30), st.text('<>"=0-e. ', max_size=4))
def test_any_damage_to_a_data_set_gives_a_value_or_our_error(start, length, text):
    try:
        pseudo = read_paw(HYDROGEN[:start] + text + HYDROGEN[start + length :], "H.xml")
    except GpuaimdError as error:
        assert "H.xml" in str(error)
    else:
        assert np.isfinite(pseudo.augmentation.waves).all()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"basis": waves()}, "does not go with plane waves"),
        ({"dynamics": {"method": "car-parrinello", "mu": None}}, "does not go with Car-Parrinello"),
        ({"dynamics": {"propagator": "aetrs"}}, '"aetrs" does not go with PAW'),
        ({"system": {"pseudopotentials": {"H": "paw", "He": "tm"}}}, "Give one kind"),
        ({"projectile": {"energy": "1 MeV", "direction": "z"}}, "would be read as meV"),
        ({"projectile": {"energy": "1 keV", "direction": [0, 0, -1]}}, "flies away"),
        ({"projectile": {"energy": "1 keV", "direction": "z", "atom": 3}}, "must be a free one"),
        ({"projectile": {"energy": "1 keV", "direction": "z", "charge": 2}}, "leaves it -1"),
        ({"pair_correction": REPULSION | {"elements": ["H", "C"]}}, "has C, which"),
        ({"pair_correction": REPULSION | {"table": [[1, 0], [0.5, 1], [0.2, 3]]}}, "distances that rise"),
    ],
)
def test_what_is_not_on_offer_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        frames(collision(), **merged(paw(dynamics=CRANK_NICOLSON), changes))


@pytest.mark.parametrize(
    ("text", "message"),
    [("r (bohr),E\n1,2\n2,1\n3,0", "speaks of bohr"), ("0.1,2\n#N/A,1\n0.3,1\n0.4,0", "line 2"), ("0,1;2\n", "line 1")],
)
def test_a_table_that_could_be_misread_is_refused(tmp_path, text, message):
    (tmp_path / "curve.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        frames(collision(), pair_correction=REPULSION | {"table": tmp_path / "curve.csv"})
