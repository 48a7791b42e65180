"""Ehrenfest, Car-Parrinello and Born-Oppenheimer dynamics: conservation, order, stability and initial conditions."""

import numpy as np
import pytest
from ase import Atoms
from ase.constraints import FixAtoms, FixCartesian
from ase.md.verlet import VelocityVerlet
from ase.units import Bohr, _amu, _me, fs
from support import (
    BORN_OPPENHEIMER,
    CAR_PARRINELLO,
    METHODS,
    column,
    crystal,
    frames,
    h2,
    invoke,
    method,
    series,
    silicon,
    summary,
    tiny,
    water,
    waves,
    write_input,
)

from gpuaimd import GPUAIMD, InputError
from gpuaimd.dynamics.nuclei import Nuclei
from gpuaimd.settings.reading import merged
from gpuaimd.settings.units import ASE_VELOCITY

PROPAGATORS = pytest.mark.parametrize("propagator", ["aetrs", "etrs", "splitting", "chebyshev"])


@PROPAGATORS
def test_energy_and_orthonormality_are_conserved(propagator):
    run = frames(water(), system={"xc": "PBE"}, dynamics={"steps": 100, "propagator": propagator})
    assert np.ptp(series(run, "kinetic_ha")) > 1e-3
    assert np.ptp(series(run, "conserved_ha")) < 1e-3 * np.ptp(series(run, "kinetic_ha"))
    errors = series(run, "orthonormality_error")
    assert list(np.flatnonzero(np.isfinite(errors))) == [0, 20, 40, 60, 80, 100]
    assert 0 < np.nanmax(errors) < 1e-7


@PROPAGATORS
def test_halving_the_step_shows_second_order(propagator):
    ends = [
        frames(h2(), dynamics={"timestep": f"{0.008 / n} fs", "steps": 30 * n, "propagator": propagator})[-1]
        for n in (1, 2, 4)
    ]
    coarse, fine = (np.linalg.norm(ends[n].positions_bohr - ends[n + 1].positions_bohr) for n in (0, 1))
    assert coarse / fine == pytest.approx(4, abs=0.5)


@pytest.mark.parametrize("name", METHODS)
def test_every_method_conserves_its_energy_to_second_order(name):
    atoms, settings = method(name)
    size, unit = tiny(**settings)["dynamics"]["timestep"].split()
    errors = []
    for n in (1, 2):
        dynamics = {"timestep": f"{float(size) / n} {unit}", "steps": 12 * n}
        run = frames(atoms, **merged(settings, {"dynamics": dynamics}))
        errors.append(np.abs(series(run, "conserved_ha") - run[0].observables["conserved_ha"]).max())
        assert errors[-1] < 0.02 * series(run, "kinetic_ha").max()
    assert errors[0] / errors[1] > 3


@pytest.mark.parametrize(("atoms", "basis"), [(h2(), {}), (crystal(), waves())], ids=["grid", "waves"])
def test_lighter_electrons_approach_the_born_oppenheimer_path(atoms, basis):
    def end(**dynamics):
        run = frames(atoms, basis=basis, dynamics={"temperature": "0 K", "duration": "3 fs"} | dynamics)
        return run[-1].positions_bohr

    wanted = end(**BORN_OPPENHEIMER | {"timestep": "0.05 fs"})
    far, near = (np.abs(end(mu=mu, timestep=f"{mu / 500} fs") - wanted).max() for mu in (10, 5))
    assert near < far / 3 < 1e-3  # the error goes as mu^2
    lighter = (CAR_PARRINELLO | {"electron_mass": f"{mass} au", "timestep": "0.02 fs"} for mass in (100, 25))
    far, near = (np.abs(end(**dynamics) - wanted).max() for dynamics in lighter)
    assert near < far / 3 < 3e-3  # and here as the mass


def test_born_oppenheimer_is_verlet_on_the_calculators_forces_in_fewer_iterations():
    atoms = silicon()
    run = frames(atoms, basis=waves(), dynamics=BORN_OPPENHEIMER | {"temperature": "0 K"})
    atoms.calc = GPUAIMD(backend="cpu", **tiny(basis=waves(), dynamics=None))
    VelocityVerlet(atoms, 0.3 * fs).run(8)
    np.testing.assert_allclose(run[-1].positions_bohr, atoms.positions / Bohr, rtol=0, atol=1e-6)
    iterations = series(run, "scf_iterations")
    assert iterations[-1] < 0.7 * iterations[1]  # extrapolation


def test_mass_preconditioning_and_the_harmonic_reference_allow_longer_steps():
    settings = {"basis": waves("40 Ry"), "scf": {"tolerance": "1e-8 Ha"}}
    long_step = CAR_PARRINELLO | {"timestep": "8 au", "steps": 40}
    with pytest.raises(InputError, match="beyond the stability limit"):
        frames(crystal(), **settings, dynamics=long_step)
    plain, harmonic = (
        frames(crystal(), **settings, dynamics=long_step | {"mass_cutoff": "2 Ha", "harmonic_reference": on})
        for on in (False, True)
    )
    for run in (plain, harmonic):
        assert np.ptp(series(run, "conserved_ha")) < 0.02 * np.ptp(series(run, "potential_ha"))
        assert run[-1].observables["orthonormality_error"] < 1e-11
    np.testing.assert_allclose(plain[-1].positions_bohr, harmonic[-1].positions_bohr, rtol=0, atol=1e-3)


def test_the_harmonic_reference_is_stable_beyond_verlets_limit():
    dynamics = CAR_PARRINELLO | {"timestep": "12 au", "steps": 60, "mass_cutoff": "4 Ha"}
    with pytest.raises(InputError, match="beyond the stability limit"):
        frames(crystal(), basis=waves("20 Ry"), dynamics=dynamics)
    run = frames(crystal(), basis=waves("20 Ry"), dynamics=dynamics | {"harmonic_reference": True})
    assert np.ptp(series(run, "conserved_ha")) < 0.05 * np.ptp(series(run, "potential_ha"))


def test_damping_and_annealing_relax_the_geometry():
    friction = {"timestep": "5 au", "electron_damping": 0.9, "annealing": 0.93, "steps": 250}
    first, *_, last = frames(h2(), basis=waves("6 Ry"), dynamics=CAR_PARRINELLO | friction)
    stretch = [
        (f.forces_ha_bohr[1] - f.forces_ha_bohr[0]) @ np.diff(f.positions_bohr, axis=0)[0] for f in (first, last)
    ]
    assert abs(stretch[1]) < 0.05 * abs(stretch[0])
    assert last.observables["removed_ha"] == pytest.approx(first.observables["conserved_ha"] - last.energy_ha, rel=0.02)


def test_lost_adiabaticity_is_warned_of(caplog):
    frames(h2(), dynamics=CAR_PARRINELLO | {"steps": 60})
    assert "adiabaticity" not in caplog.text
    frames(h2(), dynamics=CAR_PARRINELLO | {"electron_mass": "20000 au", "timestep": "10 au", "steps": 60})
    assert caplog.text.count("adiabaticity is being lost") == 1


@pytest.mark.parametrize(
    ("positions", "degrees"), [(water().positions, 3), (h2().positions, 1), (np.outer([0, 1, 3], [1, 2, 2]), 4)]
)
def test_thermal_velocities_have_no_momentum_or_rotation(positions, degrees):
    masses = np.array([16e3, 2e3, 4e3])[: len(positions)]
    nuclei = Nuclei(masses, positions, 0 * positions, np.ones(positions.shape, bool))
    nuclei.thermalise(1e-3, np.random.default_rng(1))
    momenta = masses[:, None] * nuclei.velocities
    assert np.abs([momenta.sum(0), np.cross(positions, momenta).sum(0)]).max() < 1e-12
    assert nuclei.kinetic_energy == pytest.approx(degrees * 1e-3 / 2)


def test_fixed_atoms_and_axes_stay():
    atoms = water()
    atoms.set_constraint([FixAtoms([0]), FixCartesian([1], (True, False, False))])
    first, *_, last = frames(atoms)
    np.testing.assert_array_equal(last.positions_bohr == first.positions_bohr, [[1, 1, 1], [1, 0, 0], [0, 0, 0]])
    assert first.observables["temperature_k"] == pytest.approx(300)


def test_masses_and_momenta_come_from_the_structure():
    atoms = h2()
    atoms.set_masses([1.008, 2.014])
    atoms.set_velocities([[0.01, 0, 0], [0, 0.02, 0]])
    first, second = frames(atoms, dynamics={"steps": 1, "temperature": None})
    np.testing.assert_allclose(first.velocities_au, atoms.get_velocities() * ASE_VELOCITY)
    impulse = (first.forces_ha_bohr + second.forces_ha_bohr) / 2 * 0.008 * 41.341373
    gained = (second.velocities_au - first.velocities_au) * atoms.get_masses()[:, None] * _amu / _me
    np.testing.assert_allclose(gained, impulse, rtol=1e-6)


@pytest.mark.parametrize(
    "atoms", [Atoms("H"), Atoms("O"), Atoms(h2(), constraint=FixAtoms([0, 1]))], ids=["H", "O", "fixed"]
)
def test_nothing_to_move_gives_finite_numbers(atoms):
    run = frames(atoms)
    assert np.isfinite([value for frame in run for value in frame.observables.values() if value is not None]).all()
    assert np.ptp(series(run, "conserved_ha")) < 1e-8
    assert series(run, "temperature_k").max() < 1e-6


def test_the_default_step_is_stable_and_not_timid():
    run = frames(water(), dynamics={"timestep": "auto", "steps": 300})
    assert np.ptp(series(run, "conserved_ha")) < 1e-4
    assert run[1].time_fs > 0.005


def test_a_blow_up_stops_the_run_with_a_remedy_and_no_nans(tmp_path, monkeypatch):
    monkeypatch.setattr("gpuaimd.simulation.builders.propagators.longest_stable_step", lambda bound: np.inf)
    path = write_input(tmp_path, h2(), dynamics={"timestep": "0.025 fs", "steps": 500, "propagator": "aetrs"})
    result = invoke("run", path, "-o", tmp_path / "run")
    assert result.returncode == 3
    assert "became unstable" in result.stderr
    assert "Shorten dynamics.timestep" in result.stderr
    assert summary(tmp_path / "run")["status"] == "failed"
    assert np.isfinite(column(tmp_path / "run", "conserved_ha")).all()
    assert summary(tmp_path / "run")["steps"] == column(tmp_path / "run", "step")[-1] < 500


def test_an_atom_near_the_edge_is_warned_of(caplog):
    atoms = Atoms("He", velocities=[[3, 0, 0]])
    frames(atoms, dynamics={"temperature": None, "mu": 2, "timestep": "0.004 fs", "steps": 400})
    assert caplog.text.count("near the edge") == 0
    frames(atoms, dynamics={"temperature": None, "mu": 2, "timestep": "0.004 fs", "steps": 1000})
    assert caplog.text.count("atom 1 is near the edge") == 1


def test_extrapolation_gives_way_to_the_predictor_before_it_heats_the_electrons(monkeypatch, caplog):
    keys = {"kick": {"direction": "z", "strength": "0.01 au"}, "basis": {"spacing": "0.6 bohr", "radius": "2.6 bohr"}}
    keys["dynamics"] = {"mu": 1, "timestep": "1.3 au", "steps": 70, "fixed_nuclei": True, "propagator": "chebyshev"}
    with caplog.at_level("INFO", "gpuaimd"):
        guarded = series(frames(h2(), **keys), "conserved_ha")
    assert "now takes a predictor" in caplog.text
    monkeypatch.setattr("gpuaimd.electrons.propagators.midpoint._MOST_WORK", 1.0)
    free = series(frames(h2(), **keys), "conserved_ha")
    assert guarded.max() - guarded[0] < 2e-5 < (free.max() - free[0]) / 10
