"""Results do not depend on how a lattice is written, or on where its atoms are wrapped."""

from itertools import product

import numpy as np
import pytest
from ase import Atoms, units
from ase.build import bulk, fcc111, molecule
from ase.io import read
from ase.io.cube import read_cube_data
from support import (
    BACKENDS,
    BORN_OPPENHEIMER,
    PERIODIC_GRID,
    assert_identical,
    crystal,
    frames,
    invoke,
    silicon,
    succeed,
    water,
    waves,
    write_input,
)

from gpuaimd import GPUAIMD, Simulation
from gpuaimd.analysis.liquid import mean_square_displacements, radial_distributions
from gpuaimd.basis.cell import Cell
from gpuaimd.basis.longest_waves import longest_waves
from gpuaimd.dynamics.ensembles.coordinates import Angle, Coordination, Distance, Torsion
from gpuaimd.errors import InputError
from gpuaimd.settings.structures.geometry import check_cell, check_distances
from gpuaimd.settings.structures.unwrapping import whole_positions

LATTICES = {
    "cubic": 5 * np.eye(3),
    "fcc": 3.5 * (1 - np.eye(3)),
    "bcc": 3 * (1 - 2 * np.eye(3)),
    "hexagonal": np.array([[5, 0, 0], [-2.5, 2.5 * np.sqrt(3), 0], [0, 0, 6]]),
    "centred": np.array([[4, 0, 0], [2, 6, 0], [0, 0, 5.0]]),
    "triclinic": np.array([[4, 0.3, 0.1], [1.7, 5, -0.4], [-1.5, 2.2, 9]]),
}
BULK = np.array([True, True, True])
SLAB = np.array([True, True, False])
WIRE = np.array([False, True, False])
OPEN = ~BULK


def unimodular(random, periodic=BULK, shears=5):
    """Shears, swaps and mirrors the periodic vectors, and slants the open ones along them."""
    matrix = np.eye(3, dtype=int)
    axes = np.flatnonzero(periodic)
    for _ in range(shears):
        source = random.choice(axes)
        matrix[random.choice(np.delete(range(3), source))] += random.choice([-2, -1, 1, 2]) * matrix[source]
    matrix[axes] = random.permutation(matrix[axes]) * random.choice([-1, 1], (len(axes), 1))
    return matrix


def rewritten(atoms, seed):
    """The same structure in a random equivalent cell, with its atoms moved by lattice vectors."""
    random = np.random.default_rng(seed)
    other = atoms.copy()
    other.positions += random.integers(-3, 4, (len(atoms), 3)) * atoms.pbc @ atoms.cell.array
    other.cell = unimodular(random, atoms.pbc) @ atoms.cell.array
    return other


def translations(vectors, periodic, most=5):
    return np.array(list(product(*(range(-most * p, most * p + 1) for p in periodic.tolist())))) @ vectors


def dipole_of(frame):
    return np.array([frame.observables[f"dipole_{axis}_au"] for axis in "xyz"])


def ground_state(atoms, **settings):
    (frame,) = frames(atoms, **{"dynamics": None, "scf": {"tolerance": "1e-12 Ha"}} | settings)
    return frame


def assert_same_results(found, wanted):
    assert found.energy_ha == pytest.approx(wanted.energy_ha, abs=1e-8)
    np.testing.assert_allclose(found.forces_ha_bohr, wanted.forces_ha_bohr, atol=2e-5)
    np.testing.assert_allclose(dipole_of(found), dipole_of(wanted), atol=2e-4)


@pytest.mark.parametrize("periodic", [BULK, SLAB, WIRE], ids=["bulk", "slab", "wire"])
@pytest.mark.parametrize("name", LATTICES)
def test_nearest_images_and_pairs_are_those_of_brute_force(name, periodic):
    random = np.random.default_rng(1)
    lattice = LATTICES[name]
    points = random.uniform(-6, 6, (30, 3))
    ties = translations(lattice, periodic, 1) / 2
    images = points[:, None] + translations(lattice, periodic)
    shortest = images[np.arange(len(points)), np.linalg.norm(images, axis=2).argmin(axis=1)]
    distances = np.linalg.norm(images[:4, None] - points[:4, None], axis=-1)
    for _ in range(4):
        cell = Cell(unimodular(random, periodic) @ lattice, periodic)
        moved = points + random.integers(-9, 9, points.shape) * periodic @ lattice
        np.testing.assert_allclose(cell.nearest(moved), shortest, atol=1e-9)
        np.testing.assert_allclose(cell.nearest(moved[0]), shortest[0], atol=1e-9)
        np.testing.assert_allclose(cell.nearest(ties), Cell(lattice, periodic).nearest(-ties), atol=1e-9)
    found = np.linalg.norm(cell.pairs(moved[:4], 6.1)[2], axis=1)
    np.testing.assert_allclose(np.sort(found), np.sort(distances[distances < 6.1]), atol=1e-9)


@pytest.mark.parametrize(
    ("name", "count"), [("cubic", 3), ("fcc", 4), ("bcc", 6), ("hexagonal", 4), ("centred", 4), ("triclinic", 6)]
)
def test_the_reduced_cell_and_the_longest_waves_belong_to_the_lattice(name, count):
    random = np.random.default_rng(2)
    plain = Cell(LATTICES[name], BULK)
    wanted = longest_waves(plain)
    assert len(wanted.weights) == count
    assert wanted.weights.min() > 0
    np.testing.assert_allclose(wanted.weights * wanted.vectors.T @ wanted.vectors, np.eye(3), atol=1e-12)
    point = random.normal(size=3) * 9
    found = wanted.position(np.angle(np.exp(1j * wanted.vectors @ point)))
    np.testing.assert_allclose(plain.nearest(found - point), 0, atol=1e-9)
    for _ in range(10):
        cell = Cell(unimodular(random) @ plain.vectors, BULK)
        np.testing.assert_allclose(cell.reduced.vectors, plain.reduced.vectors, atol=1e-9)
        np.testing.assert_allclose(cell.reduced.as_written(cell.reduced.vectors), cell.vectors, atol=1e-9)
        np.testing.assert_allclose(longest_waves(cell).vectors, wanted.vectors, atol=1e-9)
        np.testing.assert_allclose(longest_waves(cell).weights, wanted.weights, atol=1e-9)


def test_internal_coordinates_go_by_the_nearest_images():
    atoms = Atoms("H4", [[0, 0, 0], [1.9, 1.3, 0.2], [2.2, 2.0, 2.1], [0.4, 3.1, 2.5]], cell=LATTICES["hexagonal"])
    atoms.pbc = True
    for seed in range(5):
        other = rewritten(atoms, seed)
        cell = Cell(other.cell.array, BULK)
        assert Distance(cell, [0], [1])(other.positions)[0] == pytest.approx(atoms.get_distance(0, 1))
        assert np.degrees(Angle(cell, [0, 1], [1, 2])(other.positions)[0]) == pytest.approx(atoms.get_angle(0, 1, 2))
        torsion = np.degrees(Torsion(cell, [0, 1, 2], [1, 2, 3])(other.positions)[0])
        assert torsion % 360 == pytest.approx(atoms.get_dihedral(0, 1, 2, 3))
        counts = 1 / (1 + np.exp((atoms.get_distances(0, [1, 2, 3], mic=True) - 3) / 0.4))
        assert Coordination(cell, [0] * 3, [1, 2, 3], 3, 0.4)(other.positions)[0] == pytest.approx(counts.sum())


def test_a_skewed_cell_is_not_flat_and_hides_no_overlap():
    atoms = Atoms("H2", [[0.1, 0.1, 0], [2.6, -4.2, 0]], cell=LATTICES["hexagonal"], pbc=True)
    for seed in range(10):
        check_cell(other := rewritten(atoms, seed), "it")
        with pytest.raises(InputError, match=r"atoms 1 and 2 overlap, 0\.030 A"):
            check_distances(other, "it")
    for last in ([5, 5, 0], [15, 20, 0.2]):
        with pytest.raises(InputError, match="flat"):
            check_cell(Atoms("H", cell=[[5, 0, 0], [0, 5, 0], last], pbc=True), "it")


def scaled(atoms, factor):
    return Atoms(atoms.numbers, atoms.positions * factor, cell=atoms.cell.array * factor, pbc=atoms.pbc)


def melted(atoms):
    atoms = atoms.repeat(3)
    atoms.rattle(0.15, seed=1)
    return atoms


def solid_hydrogen():
    return Atoms("H2", [[0, 0, 0], [0, 0, 0.74]], cell=[2.0, 2.0, 2.6], pbc=True).repeat(2)


def test_only_structures_in_bohr_are_told_so(caplog):
    usual = [molecule(name) for name in ("H2O", "CO2", "C6H6", "CH3CH2OH", "SiH4", "C60")]
    usual += [bulk(name) for name in ("Si", "C", "Al", "Cu", "Fe", "Na", "Mg")]
    usual += [bulk("NaCl", "rocksalt", 5.64), bulk("GaAs", "zincblende", 5.65), solid_hydrogen()]
    unusual = [bulk("H", "bcc", a=a, cubic=True) for a in np.arange(1.0, 2.6, 0.1)]
    unusual += [melted(bulk("H", "bcc", a=a, cubic=True)) for a in (1.6, 2.2)]
    unusual += [scaled(bulk(name), factor) for name in ("Al", "Na", "Cu") for factor in (1.2, 1.4, 1.6, 2.2)]
    unusual += [
        melted(scaled(bulk("Al"), 1.7)),
        bulk("Ar"),
        Atoms("Se", cell=[2.9] * 3, pbc=True),
        scaled(solid_hydrogen(), 0.8),
    ]
    unusual += [scaled(molecule(name), 1.89) for name in ("H2", "N2", "LiH")]
    unusual += [Atoms(scaled(molecule("HF"), 1.89), cell=[9] * 3, pbc=True)]
    for atoms in usual + unusual:
        check_distances(atoms, "it")
        assert not caplog.text, atoms
    for atoms in usual:
        check_distances(scaled(atoms, 1 / units.Bohr), "it")
        assert "if they are in bohr" in caplog.text, atoms
        caplog.clear()


def made_whole(atoms, periodic=OPEN):
    return whole_positions(atoms.numbers, atoms.positions, atoms.cell.array, periodic, atoms.pbc, "it")


@pytest.mark.parametrize("name", ["cubic", "fcc", "hexagonal", "triclinic"])
def test_molecules_that_the_wall_cuts_are_made_whole(name, caplog):
    atoms = molecule("CH3CH2OH") + Atoms("OH2", water().positions + np.array([0, 0.5, 3]))
    atoms.cell = 3 * LATTICES[name]
    atoms.pbc = True
    for seed in range(6):
        other = rewritten(atoms, seed)
        if seed % 2:
            other.wrap()
        found = made_whole(other)
        np.testing.assert_allclose(found - found[0], atoms.positions - atoms.positions[0], atol=1e-9)
        np.testing.assert_array_equal(found[0], other.positions[0])
    assert "To make the structure whole" in caplog.text


def test_a_wrapped_molecule_that_is_run_as_isolated_is_the_whole_one():
    wrapped = Atoms(water(), cell=LATTICES["hexagonal"], pbc=True)
    wrapped.wrap()
    assert wrapped.get_distance(0, 2) > 3
    assert_same_results(ground_state(wrapped, system={"periodic": False}), ground_state(water()))


def test_a_new_run_that_opens_a_periodic_runs_cell_makes_its_molecules_whole(tmp_path):
    wrapped = Atoms(water(), cell=5 * np.eye(3), pbc=True)
    wrapped.wrap()
    path = write_input(tmp_path, wrapped, basis=waves("5 Ry"), dynamics=None)
    succeed(invoke("run", path, "-o", tmp_path / "run"))
    (frame,) = Simulation(path, system={"structure": None, "start_from": str(tmp_path / "run"), "periodic": False})
    np.testing.assert_allclose(frame.positions_bohr * units.Bohr, water().positions, atol=1e-6)


def test_a_slab_that_the_wall_cuts_is_made_whole():
    slab = fcc111("Al", (1, 1, 4), vacuum=6)
    for seed in range(4):
        other = rewritten(slab, seed)
        other.pbc = True
        other.positions[:, 2] -= 9
        other.wrap(pbc=True)
        assert np.ptp(other.positions[:, 2]) > 15
        arms = made_whole(other, SLAB) - slab.positions
        np.testing.assert_allclose(Cell(slab.cell.array, SLAB).nearest(arms - arms[0]), 0, atol=1e-9)


@pytest.mark.parametrize("was_periodic", [False, True])
def test_a_structure_that_is_whole_is_left_alone(was_periodic):
    centred = Atoms("OH2", water().positions + 3)
    for atoms in (
        water(),
        centred + Atoms("H", [[3, 3, -1.9]]),  # a projectile, whose image is beside the oxygen
        centred + Atoms("He", [[3, 3, -2.0]]),
        centred + Atoms("OH2", water().positions + np.array([3, 3, 14])),
        Atoms("C7", np.outer(np.arange(7), [1.25, 0, 0])),  # longer than its box
        Atoms("C5", np.outer(np.arange(5), [1.2, 0, 0])),  # its ends meet through the wall
        bulk("Si", a=6, cubic=True),
    ):
        atoms.cell = [6, 6, 6]
        atoms.pbc = was_periodic
        np.testing.assert_array_equal(made_whole(atoms), atoms.positions)


@pytest.mark.parametrize(
    "atoms",
    [
        Atoms("H2", [[1, 1, 0.2], [1, 1, 5.5]], cell=[6, 6, 6]),
        Atoms("NaCl", [[4, 4, 1], [4, 4, 10.5]], cell=[8, 8, 12]),
        Atoms("Cu2H", [[0, 0, 0], [1.3, 1.3, 1.8], [0, 0, 12.5]], cell=[2.6, 2.6, 14], pbc=SLAB),
    ],
)
@pytest.mark.parametrize("opens_all", [False, True])
def test_nothing_moves_through_a_wall_that_never_was_periodic(atoms, opens_all, caplog):
    np.testing.assert_array_equal(made_whole(atoms, OPEN if opens_all else atoms.pbc), atoms.positions)
    assert "run where they stand" in caplog.text


def test_layers_that_the_wall_parts_are_warned_of(caplog):
    atoms = Atoms("He2", [[0, 0, 1.5], [0, 0, 18.5]], cell=[3, 3, 20], pbc=SLAB)
    np.testing.assert_array_equal(made_whole(atoms, SLAB), atoms.positions)
    assert "only 3.0 A through the cell's wall" in caplog.text


def test_a_liquids_structure_and_diffusion_belong_to_the_lattice():
    random = np.random.default_rng(3)
    atoms = Atoms("H6", random.uniform(0, 5, (6, 3)), cell=LATTICES["fcc"], pbc=True)
    other = rewritten(atoms, 3)
    wanted, found = (radial_distributions(a.positions[None], a.numbers, a.cell.array)[1]["H-H"] for a in (atoms, other))
    np.testing.assert_allclose(found, wanted)
    breathing = 1 + 0.05 * np.sin(np.arange(9.0))[:, None, None]
    walk = random.normal(0, 0.1, (9, 6, 3)).cumsum(axis=0)
    wanted, found = (
        mean_square_displacements((a.positions + walk) * breathing, a.numbers, np.ones(6), a.cell.array * breathing)
        for a in (atoms, other)
    )
    np.testing.assert_allclose(found["H"], wanted["H"], atol=1e-10)
    still = mean_square_displacements(walk, atoms.numbers, np.ones(6))
    np.testing.assert_allclose(found["H"], still["H"], rtol=0.1, atol=1e-10)


@pytest.mark.parametrize(
    ("name", "periodic"),
    [
        ("hexagonal", BULK),
        *(pytest.param(name, BULK, marks=pytest.mark.slow) for name in ("fcc", "bcc", "centred")),
        pytest.param("hexagonal", SLAB, marks=pytest.mark.slow),
        pytest.param("cubic", WIRE, marks=pytest.mark.slow),
    ],
)
def test_energies_forces_dipoles_and_wannier_centres_belong_to_the_lattice(name, periodic):
    atoms = Atoms(water(), cell=LATTICES[name], pbc=periodic)
    atoms.rotate(50, (1, 2, 3))
    settings = {"basis": waves("10 Ry"), "output": {"wannier_every": 1}}
    wanted = ground_state(atoms, **settings)
    other = rewritten(atoms, 4)
    found = ground_state(other, **settings)
    assert_same_results(found, wanted)
    np.testing.assert_allclose(found.positions_bohr * units.Bohr, other.positions, atol=1e-6)
    np.testing.assert_allclose(found.molecular_dipoles_au, wanted.molecular_dipoles_au, atol=2e-4)
    np.testing.assert_allclose(np.sort(found.wannier_spreads_bohr2), np.sort(wanted.wannier_spreads_bohr2), atol=2e-4)
    arms = Cell(atoms.cell.array / units.Bohr, periodic).nearest(
        found.wannier_centres_bohr[:, None] - wanted.wannier_centres_bohr
    )
    assert np.linalg.norm(arms, axis=2).min(axis=0).max() < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("name", ["hexagonal", "fcc", "bcc"])
def test_the_dipoles_in_a_skewed_cell_tend_to_the_isolated_molecules(name):
    atoms = Atoms("ClH", [[0.3, 0.2, 0.1], [1.1, 1.0, 0.8]])
    wanted = dipole_of(ground_state(atoms, basis=waves()))
    errors = []
    for size in (1.6, 3.2):
        boxed = rewritten(Atoms(atoms, cell=size * LATTICES[name], pbc=True), 9)
        frame = ground_state(boxed, basis=waves(), output={"wannier_every": 1}, scf={"tolerance": "1e-9 Ha"})
        errors.append(np.linalg.norm([dipole_of(frame) - wanted, frame.molecular_dipoles_au[0] - wanted], axis=1))
    assert np.all(errors[1] < 0.4 * errors[0])  # the error goes as the inverse square of the size
    assert np.all(errors[1] < 0.1 * np.linalg.norm(wanted))


def test_inversion_symmetry_fixes_the_dipole_even_in_a_cell_that_is_too_small():
    cell = 0.8 * LATTICES["hexagonal"]
    atoms = Atoms("H2", scaled_positions=[[0, 0, 0], [0.43, 0.62, 0]], cell=cell, pbc=True)
    frame = ground_state(atoms, basis=waves(), output={"wannier_every": 1})
    arm = frame.wannier_centres_bohr[0] - frame.positions_bohr.mean(axis=0)
    for vector in (2 * dipole_of(frame), 2 * arm):
        np.testing.assert_allclose(Cell(cell / units.Bohr, BULK).nearest(vector), 0, atol=1e-3)


def test_a_slabs_mesh_of_kpoints_belongs_to_its_lattice():
    atoms = Atoms("LiH", [[0.1, 0, 0], [1.3, 0.9, 0.5]], cell=0.55 * LATTICES["hexagonal"], pbc=SLAB)
    wanted, found = (ground_state(a, basis=waves("5 Ry", kpoints=[3, 3, 1])) for a in (atoms, rewritten(atoms, 11)))
    assert_same_results(found, wanted)


def test_a_mesh_of_kpoints_belongs_to_the_lattice():
    atoms = silicon()
    wanted, found = (ground_state(a, basis=waves("5 Ry", kpoints=[2, 2, 2])) for a in (atoms, rewritten(atoms, 5)))
    assert_same_results(found, wanted)


def test_kpoints_and_the_fft_grid_count_along_the_users_vectors():
    atoms = crystal()
    atoms.positions[1] += [0.2, 0, -0.3]
    atoms.cell = np.array([[1, 1, 0], [1, 2, 0], [0, 1, -1]]) @ atoms.cell.array
    reduced = ground_state(atoms, basis=waves(kpoints=[3, 1, 1]))
    as_given = ground_state(atoms, basis=waves(kpoints=[3, 1, 1], fft_grid=[15, 20, 15]))
    repeated = ground_state(atoms.repeat((3, 1, 1)), basis=waves(fft_grid=[45, 20, 15]))
    assert 3 * as_given.energy_ha == pytest.approx(repeated.energy_ha, abs=1e-7)
    assert reduced.energy_ha == pytest.approx(as_given.energy_ha, abs=1e-4)  # the XC energy's grids differ
    np.testing.assert_allclose(dipole_of(reduced), dipole_of(as_given), atol=5e-3)
    excess = 3 * dipole_of(as_given) - dipole_of(repeated)
    np.testing.assert_allclose(Cell(atoms.cell.array / units.Bohr, BULK).nearest(excess), 0, atol=1e-3)


def test_the_grid_takes_a_rectangular_lattice_however_it_is_written():
    wanted, found = (ground_state(atoms, basis=PERIODIC_GRID) for atoms in (crystal(), rewritten(crystal(), 6)))
    assert_same_results(found, wanted)


def test_the_barostat_moves_the_users_cell_through_a_resume_and_a_new_run(tmp_path):
    settings = {
        "basis": waves("5 Ry"),
        "dynamics": BORN_OPPENHEIMER | {"steps": 2, "timestep": "2 fs"},
        "barostat": {"pressure": "20 GPa", "cell": "flexible"},
    }
    atoms = silicon()
    other = rewritten(atoms, 7)
    matrix = np.rint(other.cell.array @ np.linalg.inv(atoms.cell))
    wanted = frames(atoms, **settings)[-1].cell_bohr * units.Bohr
    assert np.abs(wanted - atoms.cell).max() > 1e-4
    path = write_input(tmp_path, other, **settings)
    succeed(invoke("run", path, "-o", tmp_path / "whole"))
    succeed(invoke("run", path, "-o", tmp_path / "parts", "--set", "dynamics.steps=1"))
    succeed(invoke("resume", tmp_path / "parts", "--set", "dynamics.steps=2"))
    assert_identical(tmp_path / "parts", tmp_path / "whole")
    following = next(iter(Simulation(path, system={"structure": None, "start_from": str(tmp_path / "whole")})))
    succeed(invoke("export", tmp_path / "whole", "-o", tmp_path / "out.extxyz"))
    for cell in (read(tmp_path / "out.extxyz").cell.array, following.cell_bohr * units.Bohr):
        np.testing.assert_allclose(cell, matrix @ wanted, atol=1e-5)


def test_a_cube_file_spans_the_users_cell(tmp_path):
    atoms = crystal()
    atoms.cell = np.array([[1, 1, 0], [1, 2, 0], [0, 1, -1]]) @ atoms.cell.array

    def density(name, **basis):
        path = write_input(tmp_path, atoms, basis=waves(**basis), dynamics=None, output={"cubes": ["density"]})
        succeed(invoke("run", path, "-o", tmp_path / name))
        values, found = read_cube_data(str(next((tmp_path / name).rglob("*.cube"))))
        np.testing.assert_allclose(found.cell, atoms.cell, atol=1e-4)
        return values

    resampled = density("reduced")
    np.testing.assert_allclose(resampled, density("given", fft_grid=list(resampled.shape)), rtol=2e-3)


def test_every_back_end_gives_the_same_dipoles_in_a_skewed_cell():
    atoms = rewritten(Atoms(water(), cell=0.8 * LATTICES["hexagonal"], pbc=True), 10)
    wanted, *others = (
        ground_state(atoms, backend=name, basis=waves("5 Ry"), output={"wannier_every": 1}) for name in BACKENDS
    )
    for found in others:
        assert_same_results(found, wanted)
        np.testing.assert_allclose(found.molecular_dipoles_au, wanted.molecular_dipoles_au, atol=1e-5)


def test_the_calculator_strains_a_skewed_cell():
    energies = []
    for atoms in (silicon(), rewritten(silicon(), 8)):
        atoms.calc = GPUAIMD(basis={"kind": "plane-waves", "cutoff": "9 Ry", "effective_cutoff": "4 Ry"})
        atoms.get_potential_energy()
        atoms.set_cell(atoms.cell.array @ np.diag([1.02, 1, 0.99]), scale_atoms=True)
        energies.append(atoms.get_potential_energy())
    assert energies[1] == pytest.approx(energies[0], abs=1e-5)
