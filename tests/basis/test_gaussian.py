"""The Gaussian basis: ground states against PySCF, conservation laws in a moving basis, and refused inputs."""

from functools import cache

import numpy as np
import pytest
from ase import Atoms
from pyscf import dft, gto, scf
from support import BORN_OPPENHEIMER, GAUSSIAN, PULSE, frames, h2, series, tiny, water

from gpuaimd import InputError, Simulation
from gpuaimd.settings.reading import merged
from gpuaimd.settings.units import ANGSTROM
from gpuaimd.simulation.run import start_engine

AT_REST = {"mu": 1, "temperature": None}


def run(atoms, **changes):
    """Return the frames of a tiny run in a Gaussian basis."""
    return frames(atoms, **merged({"basis": GAUSSIAN}, changes))


@pytest.mark.parametrize(
    ("xc", "theirs", "charge", "name"),
    [
        ("LDA", "lda,pw", 0, "6-31g"),
        ("PBE", "pbe", 1, "6-31g*"),
        ("HF", "hf", 0, "cc-pvdz"),
        ("HF", "hf", 1, "sto-3g"),
        ("B3LYP", "b3lyp", 0, "6-31g"),
        ("HSE06", "hse06", 1, "3-21g"),
    ],
)
def test_ground_states_are_those_of_pyscf(xc, theirs, charge, name):
    changes = {"system": {"xc": xc, "charge": charge}, "basis": {"name": name}, "scf": {"tolerance": "1e-17 Ha"}}
    (frame,) = run(water(), **changes, dynamics=None)
    atoms = list(zip(water().symbols, ANGSTROM * water().positions, strict=True))
    molecule = gto.M(atom=atoms, unit="bohr", basis=name, charge=charge, spin=charge, verbose=0)
    solver = scf.HF(molecule) if xc == "HF" else dft.KS(molecule, xc=theirs).set(small_rho_cutoff=0)
    if xc != "HF":
        solver.grids.level = 1
    solver.run(conv_tol=1e-13, conv_tol_grad=1e-8, max_cycle=200)
    assert frame.energy_ha == pytest.approx(solver.e_tot, abs=1e-9)
    gradient = solver.nuc_grad_method().set(grid_response=True).kernel()
    np.testing.assert_allclose(frame.forces_ha_bohr, -gradient, rtol=0, atol=1e-7)
    dipole = [frame.observables[f"dipole_{axis}_au"] for axis in "xyz"]
    np.testing.assert_allclose(dipole, solver.dip_moment(unit="au", verbose=0), rtol=0, atol=1e-6)


def test_integrals_that_are_not_stored_give_the_same(monkeypatch):
    changes = {"system": {"xc": "HSE06"}, "dynamics": {"steps": 1}}
    stored = run(water(), **changes)[-1]
    for module in ("basis.gaussian.integrals", "hamiltonian.terms.gaussian.quadrature"):
        monkeypatch.setattr(f"gpuaimd.{module}.STORED_BYTES", 0)
    np.testing.assert_allclose(run(water(), **changes)[-1].forces_ha_bohr, stored.forces_ha_bohr, rtol=0, atol=1e-9)


def test_the_free_energy_has_its_forces():
    changes = {"system": {"electronic_temperature": "0.2 Ha"}, "dynamics": None, "scf": {"tolerance": "1e-15 Ha"}}
    step = 1e-4 * np.random.default_rng(0).normal(size=(3, 3))
    (less,), (frame,), (more,) = (run(Atoms("OH2", water().positions + n * step), **changes) for n in (-1, 0, 1))
    work = ANGSTROM * np.vdot(frame.forces_ha_bohr, step)
    assert (less.energy_ha - more.energy_ha) / 2 == pytest.approx(work, abs=1e-10)


@cache
def errors_of_a_collision(xc="HF", **dynamics):
    """Let a proton excite a helium atom off its centre, and return the ranges of five quantities over the run.

    "energy" is the range of the conserved energy, "x", "y" and "z" are the ranges of the total momentum, and "passed"
    is the range of the potential energy.
    """
    atoms = Atoms("HeH", [[0, 0, 0], [0.5, 0.1, -0.9]], velocities=[[0, 0, 0], [0, 0, 70]])
    keys = AT_REST | {"timestep": "0.05 au", "steps": 150} | dynamics
    changes = {"basis": GAUSSIAN | {"name": "6-31g**"}, "system": {"xc": xc, "charge": 1}, "dynamics": keys}
    engine = start_engine(Simulation(atoms, backend="cpu", **tiny(**changes))._plan)
    rows = []
    for frame in engine.events():
        if hasattr(frame, "step"):
            fields = engine.basis.fields
            nuclei = engine.nuclei
            overlap_gradients = fields.frame.integrals.overlap_gradients
            density = fields.over_atoms(engine.bead_electrons[0].densities.local)[0]
            electron_momentum = np.einsum("aij,ji->a", overlap_gradients, density - density.T) / 2
            momentum = nuclei.masses @ nuclei.velocities + electron_momentum
            rows.append([frame.observables["conserved_ha"], *momentum, frame.energy_ha])
    return dict(zip(("energy", "x", "y", "z", "passed"), np.ptp(rows, axis=0), strict=True))


@pytest.mark.parametrize("xc", ["HF", "PBE0"])
def test_a_collision_conserves_energy_and_momentum(xc):
    errors = errors_of_a_collision(xc)
    assert errors["energy"] < 1e-3 * errors["passed"]
    assert max(errors[axis] for axis in "xyz") < 5e-4


def test_the_velocity_force_does_no_work_but_keeps_the_momentum():
    kept = errors_of_a_collision("HF")
    without = errors_of_a_collision(velocity_force=False)
    finer = {"timestep": "0.025 au", "steps": 300}
    assert errors_of_a_collision(**finer)["x"] < kept["x"] / 3.5 < without["x"] / 50
    assert errors_of_a_collision(velocity_force=False, **finer)["x"] > 0.9 * without["x"]
    assert without["energy"] == pytest.approx(kept["energy"], rel=0.02)


def test_without_the_turning_of_the_frame_the_energy_is_lost():
    assert errors_of_a_collision(basis_motion=False)["energy"] > 30 * errors_of_a_collision("HF")["energy"]


@pytest.mark.slow
def test_the_two_frames_give_one_trajectory_to_second_order():
    def apart(steps):
        keys = {"system": {"xc": "HF"}, "dynamics": {"mu": 1, "timestep": f"{0.2 / steps} fs", "steps": steps}}
        ends = [run(h2(), **keys, basis={"frame": frame})[-1].forces_ha_bohr for frame in ("lowdin", "cholesky")]
        return np.abs(np.subtract(*ends)).max()

    assert 0 < apart(200) < apart(100) / 3.5 < 1e-6


def test_a_co_moving_start_leaves_a_flying_molecule_at_rest():
    atoms = Atoms("H2", [[0, 0, 0], [0, 0, 0.73]], velocities=[[0, 0, 2.4]] * 2)
    keys = AT_REST | {"timestep": "0.01 fs", "steps": 30}
    plain, moving = (
        np.ptp(series(run(atoms, system={"xc": "HF"}, dynamics=keys | {"start": start}), "dipole_z_au"))
        for start in ("ground-state", "co-moving")
    )
    assert moving < 1e-3 * plain


def test_a_pulse_does_its_work_on_moving_atoms():
    pulse = PULSE | {"duration": "0.2 fs", "photon_energy": "0.5 Ha", "amplitude": "0.05 au"}
    atoms = Atoms("LiH", [[0, 0, 0], [0.3, 0.4, 1.5]], masses=[0.02, 0.02])
    found = run(atoms, system={"xc": "HF"}, pulse=pulse, dynamics=AT_REST | {"timestep": "0.001 fs", "steps": 150})
    assert np.ptp(series(found, "conserved_ha")) < 2e-3 * np.ptp(series(found, "field_work_ha"))


def test_every_method_follows_born_oppenheimer_with_its_own_choices():
    def end(**dynamics):
        keys = {"steps": None, "duration": "3 fs", "timestep": "0.1 fs"} | dynamics
        return run(water(), system={"xc": "HF"}, basis={"name": "sto-3g"}, dynamics=keys)

    wanted = end(**BORN_OPPENHEIMER | {"timestep": "0.1 fs"})
    swing = np.abs(wanted[-1].positions_bohr - wanted[0].positions_bohr).max()
    for keys in (
        {"method": "time-reversible", "mu": None},
        {"mu": "auto", "timestep": "0.02 fs", "start": "co-moving"},
    ):
        assert np.abs(end(**keys)[-1].positions_bohr - wanted[-1].positions_bohr).max() < 0.02 * swing


@pytest.mark.parametrize(
    ("atoms", "changes", "message"),
    [
        (h2(), {"basis": {"name": "no-such"}}, "has no basis set"),
        (h2(), {"basis": {"name": "H S\n1 1"}}, "not the name of a basis set"),
        (Atoms("I2", [[0, 0, 0], [0, 0, 2.7]]), {"basis": {"name": "def2-svp"}}, "leaves out the core"),
        (Atoms("H6", np.outer(range(6), [0, 0, 0.45])), {"basis": {"name": "aug-cc-pvtz"}}, "nearly dependent"),
        (h2(), {"dynamics": {"method": "car-parrinello", "mu": None}}, "time-reversible"),
        (Atoms(h2(), cell=[4] * 3, pbc=True), {}, "periodic cell"),
        (h2(), {"system": {"states": 9}}, "only 4 functions"),
        (h2(), {"system": {"xc": "SCAN"}}, "not an LDA, a GGA or a hybrid"),
    ],
)
def test_what_is_not_on_offer_is_refused(atoms, changes, message):
    with pytest.raises(InputError, match=message):
        run(atoms, **changes)
