"""Exact exchange, finite electronic temperature, the excited singlet and Wannier functions."""

import csv

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.io import read
from scipy.stats import unitary_group
from support import (
    BORN_OPPENHEIMER,
    CAR_PARRINELLO,
    PERIODIC_GRID,
    TESTS,
    TIME_REVERSIBLE,
    crystal,
    frames,
    h2,
    invoke,
    series,
    silicon,
    succeed,
    summary,
    water,
    waves,
    write_input,
)

from gpuaimd import InputError
from gpuaimd.basis.cell import Cell
from gpuaimd.basis.interaction import periodic_exchange
from gpuaimd.electrons.wannier import joint_diagonals
from gpuaimd.functionals.functional import COULOMB, ExactExchange


def ground_state(folder, atoms, **changes):
    """Run a ground state in `folder`, and return its summary."""
    succeed(invoke("run", write_input(folder, atoms, dynamics=None, **changes), "-o", folder / "run"))
    return summary(folder / "run")


@pytest.mark.parametrize("basis", [{}, waves("6 Ry")], ids=["grid", "waves"])
def test_exchange_cancels_one_electrons_hartree_energy(tmp_path, basis):
    found = ground_state(tmp_path, h2(), basis=basis, system={"xc": "HF", "charge": 1})
    terms = found["energy_terms_ha"]
    assert terms["exact exchange"] < -0.2
    assert found["energy_ha"] - terms["ion-ion"] == pytest.approx(found["occupied_eigenvalues_ha"][0], abs=1e-5)


@pytest.mark.parametrize("shares", [COULOMB, ExactExchange(0.25, 0.0, 0.11), ExactExchange(0.2, 0.7, 0.9)])
def test_a_gaussian_in_a_cell_has_the_exchange_of_free_space(shares):
    cell = Cell(14 * np.array([[0, 1, 1], [1, 0, 1], [1, 1, 0.0]]), np.ones(3, bool))
    width = 0.6
    squares = ((np.argwhere(np.ones((61,) * 3)) - 30) @ cell.reciprocal) ** 2 @ np.ones(3)
    found = periodic_exchange(cell, squares, shares) @ np.exp(-(width**2) * squares) / cell.volume
    softened = (shares.long_range - shares.short_range) * shares.omega / np.hypot(width * shares.omega, 0.5)
    wanted = (shares.short_range / width + softened) / np.sqrt(np.pi)
    assert found - shares.long_range * 4 * np.pi * width**2 / cell.volume == pytest.approx(wanted, abs=3e-5)


@pytest.mark.parametrize(
    "dynamics",
    [
        {"timestep": "0.02 fs", "steps": 30},
        CAR_PARRINELLO | {"steps": 60},
        BORN_OPPENHEIMER,
        TIME_REVERSIBLE | {"scf_iterations": "auto", "mixing": "auto"},
    ],
    ids=lambda keys: keys.get("method", "ehrenfest"),
)
def test_every_method_conserves_the_energy_with_exact_exchange(dynamics):
    run = frames(crystal(), basis=waves(), system={"xc": "PBE0"}, dynamics=dynamics)
    assert np.ptp(series(run, "conserved_ha")) < 3e-3 * np.ptp(series(run, "kinetic_ha"))


@pytest.mark.parametrize(
    "dynamics", [BORN_OPPENHEIMER, TIME_REVERSIBLE | {"scf_iterations": 3}], ids=["converged", "reversible"]
)
def test_hot_aluminium_conserves_the_free_energy_and_not_the_internal_one(dynamics, caplog):
    atoms = bulk("Al") * (2, 1, 1)
    atoms.rattle(0.15)
    keys = {"timestep": "1 fs", "steps": 12, "temperature": "5000 K"}
    run = frames(atoms, basis=waves("7 Ry"), system={"electronic_temperature": "1.5 eV"}, dynamics=dynamics | keys)
    conserved = series(run, "conserved_ha")
    assert np.ptp(conserved) < 0.02 * np.ptp(conserved - series(run, "entropy_term_ha"))
    assert "still occupied" not in caplog.text


def test_too_few_states_for_the_temperature_get_a_warning(caplog):
    frames(bulk("Al"), basis=waves("7 Ry"), system={"electronic_temperature": "3 eV", "states": 4}, dynamics=None)
    assert "highest state is still occupied" in caplog.text


def test_the_singlet_lies_above_its_triplet_and_the_ground_state(tmp_path):
    singlet, triplet, ground = (
        ground_state(tmp_path / str(n), h2(), system=system)
        for n, system in enumerate(({"state": "s1"}, {"unpaired_electrons": 2}, {}))
    )
    assert singlet["energy_ha"] > triplet["energy_ha"] + 0.02 > ground["energy_ha"] + 0.2
    # The singlet's own triplet differs from the relaxed triplet only in its orbitals.
    assert 0 < singlet["energy_ha"] - singlet["singlet_triplet_ha"] - triplet["energy_ha"] < 0.02


def test_a_singlet_converges_and_keeps_its_energy_once_its_symmetry_is_broken():
    atoms = read(TESTS.parent / "runs/papers/marx-hutter-2000/formaldimine.xyz")
    basis = {"spacing": "0.36 bohr", "radius": "4 bohr"}
    system = {"state": "s1", "xc": "BLYP"}
    run = frames(
        atoms, basis=basis, system=system, dynamics=BORN_OPPENHEIMER | {"steps": 30}, scf={"tolerance": "1e-9 Ha"}
    )
    assert series(run, "scf_iterations").max() < 25
    assert np.ptp(series(run, "conserved_ha")) < 1e-4


def test_car_parrinello_follows_the_singlets_surface():
    atoms = Atoms(water(), cell=[3.0, 3.4, 3.2], pbc=True)
    keys = {"basis": waves("30 Ry"), "system": {"state": "s1"}}
    moving = frames(
        atoms, dynamics=CAR_PARRINELLO | {"electron_mass": "40 au", "timestep": "1 au", "steps": 80}, **keys
    )
    exact = frames(atoms, dynamics=BORN_OPPENHEIMER | {"timestep": "10 au", "steps": 8}, **keys)
    swing = np.ptp(series(exact, "potential_ha"))
    np.testing.assert_allclose(
        series(moving, "potential_ha")[::10], series(exact, "potential_ha"), atol=0.05 * swing, rtol=0
    )
    assert all(np.ptp(series(run, "conserved_ha")) < 0.01 * swing for run in (moving, exact))


@pytest.mark.parametrize("is_complex", [False, True])
def test_jacobi_rotations_find_commuting_matrices_eigenvalues(is_complex):
    random = np.random.default_rng(0)
    values = random.normal(size=(3, 7))
    rotation = unitary_group.rvs(7, random_state=1) if is_complex else np.linalg.qr(random.normal(size=(7, 7)))[0]
    found = joint_diagonals(rotation * values[:, None] @ rotation.conj().T, np.ones(3))
    np.testing.assert_allclose(found[:, found[0].argsort()], values[:, values[0].argsort()], atol=1e-9)


def test_waters_centres_are_two_bonds_and_two_lone_pairs_and_give_its_dipole():
    frame = frames(water(), output={"wannier_every": 1}, dynamics={"steps": 1})[-1]
    arms = frame.wannier_centres_bohr - frame.positions_bohr[0]
    np.testing.assert_allclose(np.sort(np.linalg.norm(arms, axis=1)), [0.58, 0.58, 1.0, 1.0], atol=0.12)
    assert np.all((frame.wannier_spreads_bohr2 > 1) & (frame.wannier_spreads_bohr2 < 2.5))
    np.testing.assert_allclose(
        frame.molecular_dipoles_au[0], [frame.observables[f"dipole_{x}_au"] for x in "xyz"], atol=1e-6
    )


@pytest.mark.parametrize("basis", [waves("20 Ry"), PERIODIC_GRID | {"spacing": "0.42 bohr"}], ids=["waves", "grid"])
def test_molecules_across_a_cells_wall_add_up_to_its_dipole(tmp_path, basis):
    skew = 0.8 if "cutoff" in basis else 0.0
    atoms = water() + Atoms("OH2", water().positions[:, ::-1] + 2.6)
    atoms.set_cell([[5.2, 0, 0], [skew, 5.2, 0], [0, -skew, 5.4]])
    atoms.pbc = True
    atoms.wrap()
    ground_state(tmp_path, atoms, basis=basis, output={"wannier_every": 1}, scf={"tolerance": "1e-7 Ha"})
    molecules, (whole,) = (
        list(csv.DictReader((tmp_path / "run" / name).read_text().splitlines()))
        for name in ("molecules.csv", "observables.csv")
    )
    assert [(row["formula"], row["first_atom"]) for row in molecules] == [("H2O", "1"), ("H2O", "4")]
    excess = [sum(float(row[f"dipole_{x}_au"]) for row in molecules) - float(whole[f"dipole_{x}_au"]) for x in "xyz"]
    cell = Cell(atoms.cell.array / 0.529177, atoms.pbc)
    assert np.abs(cell.nearest(np.array(excess))).max() < 0.08  # the two dipoles differ as 1 / L^2
    assert read(tmp_path / "run/wannier.xyz").get_chemical_formula() == "H4O2X8"


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"system": {"xc": "PBE0"}, "basis": waves(kpoints=[2, 1, 1])}, "Exact exchange does not go with k-points"),
        ({"system": {"xc": "PBE0"}, "dynamics": {"propagator": "aetrs"}}, '"aetrs" does not go with exact exchange'),
        ({"system": {"state": "s1"}}, "does not go with Ehrenfest dynamics"),
        ({"system": {"state": "s1", "charge": 1}, "dynamics": None}, "closed shell"),
        ({"system": {"electronic_temperature": "1 eV"}, "output": {"wannier_every": 1}}, "an electronic temperature"),
    ],
)
def test_what_is_not_on_offer_is_refused(changes, cause):
    with pytest.raises(InputError, match=cause):
        frames(silicon(), **{"basis": waves()} | changes)
