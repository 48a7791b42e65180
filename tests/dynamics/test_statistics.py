"""Thermostats, constraints and PIMD against statistical mechanics, on analytic potentials."""

from itertools import combinations

import numpy as np
import pytest
from analytic import sample, springs, wells
from ase import Atoms
from ase.constraints import FixAtoms

from gpuaimd.analysis.free_energy import Profile, mean_force
from gpuaimd.basis.cell import FREE_SPACE
from gpuaimd.dynamics.ensembles.coordinates import Angle, Coordination, Distance, Torsion
from gpuaimd.settings.units import ANGSTROM, DALTON, FEMTOSECOND, KELVIN

KINDS = ("nose-hoover", "species-nose-hoover", "massive-nose-hoover", "langevin", "csvr")
BOND = {"kind": "distance", "atoms": [1, 2]}
CAGE = springs(list(combinations(range(4), 2)), 0.05, 2.0)
OMEGA = 0.01


def tetrahedron(fixed=()):
    """Return four atoms of different masses at the minimum of CAGE."""
    corners = np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]]) / 2**0.5 / ANGSTROM
    return Atoms("H2He2", corners, masses=[1, 1.4, 2, 3], constraint=FixAtoms(fixed) if fixed else None)


def bath(kind, temperature=2000, time="25 fs", **keys):
    """Return a [thermostat] section, for a temperature in K."""
    return {"kind": kind, "temperature": f"{temperature} K", "time": time, **keys}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "fixed", "constraints", "freedom"),
    [
        *zip(KINDS, [()] * 5, [None] * 5, (6, 12, 12, 12, 6), strict=True),
        ("nose-hoover", (), [BOND], 5),
        ("massive-nose-hoover", (0,), None, 9),
        ("langevin", (0,), [BOND], 8),
        ("csvr", (0, 2, 3), [BOND], 2),
    ],
)
def test_the_kinetic_energy_is_canonical(kind, fixed, constraints, freedom):
    """The mean's limit is about four standard errors, and less than one degree of freedom would add."""
    thermostat = bath(kind, time="25 fs" if "nose-hoover" in kind else "5 fs")
    run = sample(tetrahedron(fixed), CAGE, 20000, "0.6 fs", every=4, thermostat=thermostat, constraint=constraints)
    kinetic = run["kinetic_ha"] / (2000 * KELVIN)
    conserved = run["conserved_ha"] / (2000 * KELVIN)
    assert run["freedom"] == freedom
    assert kinetic.mean() == pytest.approx(freedom / 2, abs=0.09 * freedom**0.5)
    assert kinetic.var() == pytest.approx(freedom / 2, rel=0.15)
    assert abs(conserved[-500:].mean() - conserved[:500].mean()) < 0.1 * freedom


@pytest.mark.parametrize("kind", KINDS)
def test_a_ramp_is_followed_and_the_conserved_energy_holds(kind):
    lattice = Atoms("H64He64", np.argwhere(np.ones((4, 4, 8))) * 3.0, cell=[12, 12, 24], pbc=True, masses=[2] * 128)
    potential = wells(np.linspace(0.02, 0.1, 384).reshape(-1, 3), lattice.positions * ANGSTROM)
    run = sample(
        lattice,
        potential,
        900,
        "0.3 fs",
        thermostat=bath(kind, 300, "6 fs", final_temperature="900 K", ramp_time="180 fs"),
    )
    temperatures = 2 * run["kinetic_ha"] / run["freedom"] / KELVIN
    np.testing.assert_allclose([temperatures[300:500].mean(), temperatures[700:].mean()], [700, 900], rtol=0.1)
    assert np.ptp(run["conserved_ha"]) < 3e-3 * np.ptp(run["kinetic_ha"] + run["potential_ha"])


COORDINATES = {
    "distance": Distance(FREE_SPACE, [0], [1]),
    "angle": Angle(FREE_SPACE, [0, 1], [1, 2]),
    "torsion": Torsion(FREE_SPACE, [0, 1, 2], [1, 2, 3]),
    "coordination": Coordination(FREE_SPACE, [0, 0], [2, 3], 2.1, 0.1 * ANGSTROM),
}


def test_coordinates_are_ases_and_have_their_gradients():
    atoms = tetrahedron()
    random = np.random.default_rng(1)
    atoms.rattle(0.1)
    positions = atoms.positions * ANGSTROM
    direction = random.normal(size=(4, 3))
    wanted = [
        atoms.get_distance(0, 1) * ANGSTROM,
        *np.radians([atoms.get_angle(0, 1, 2), atoms.get_dihedral(0, 1, 2, 3)]),
    ]
    np.testing.assert_allclose([c(positions)[0] % (2 * np.pi) for c in COORDINATES.values()][:3], wanted)
    for coordinate in COORDINATES.values():
        derivative = (coordinate(positions + 1e-6 * direction)[0] - coordinate(positions - 1e-6 * direction)[0]) / 2e-6
        assert np.vdot(coordinate(positions)[1], direction) == pytest.approx(derivative, abs=1e-7)


@pytest.mark.parametrize(
    ("kind", "keys", "last"),
    [
        ("distance", {"atoms": [1, 2], "final_value": "2.5 bohr"}, 2.5),
        ("angle", {"atoms": [1, 2, 3], "final_value": "75 degrees"}, np.radians(75)),
        ("torsion", {"atoms": [1, 2, 3, 4], "value": "-70 degrees", "final_value": "-90 degrees"}, -np.pi / 2),
        ("coordination", {"atoms": 1, "neighbours": "He", "radius": "2.1 bohr", "final_value": 0.7}, 0.7),
    ],
)
def test_a_moving_constraint_arrives_and_its_work_is_counted(kind, keys, last):
    constraint = keys | {"kind": kind, "ramp_time": "30 fs"}
    run = sample(tetrahedron(), CAGE, 400, "0.1 fs", dynamics={"temperature": "300 K"}, constraint=constraint)
    values = [COORDINATES[kind](positions)[0] for positions in run["positions"]]
    np.testing.assert_allclose(values, run["constraint_au"], atol=1e-10)
    assert values[-1] == pytest.approx(last)
    assert np.ptp(run["conserved_ha"]) < 0.01 * abs(run["constraint_work_ha"][-1])


@pytest.mark.slow
def test_blue_moon_recovers_the_entropy_of_an_angle_between_floppy_bonds():
    """The angle's density is its sine, whatever the masses."""
    angles = np.radians([30, 50, 70, 90])
    thermal = 2000 * KELVIN
    found = []
    for angle in angles:
        corners = np.array([[1, 0, 0], [0, 0, 0], [np.cos(angle), np.sin(angle), 0]])
        atoms = Atoms("HeHHe", 2 * corners / ANGSTROM, masses=[1, 6, 1])
        constraint = {"kind": "angle", "atoms": [1, 2, 3]}
        run = sample(
            atoms,
            springs([(0, 1), (1, 2)], 0.05, 2.0),
            7000,
            "0.7 fs",
            dynamics={"seed": len(found)},
            thermostat=bath("langevin", time="12 fs"),
            constraint=constraint,
        )
        found.append(mean_force(run, thermal))
    energies, errors = Profile(angles, *np.transpose(found)).at(angles)
    wanted = -thermal * np.log(2 * np.sin(angles))
    assert np.all(np.abs(energies - wanted) <= 3 * errors + 0.01 * thermal)
    assert errors[-1] < 0.2 * abs(wanted[-1])


@pytest.mark.slow
def test_blue_moon_weights_its_samples_by_the_metric():
    """One atom's coordination by one other is a function of their distance, whose density is known."""
    thermal = 2000 * KELVIN
    coordinate = Coordination(FREE_SPACE, [0], [1], 2.0, 0.5)

    def density(r):
        gradient = coordinate(np.array([[0, 0, 0], [r, 0, 0.0]]))[1]
        return r**2 * np.exp(-0.05 * (r - 2) ** 2 / 2 / thermal) / abs(gradient[1, 0])

    keys = {"kind": "coordination", "atoms": 1, "neighbours": 2, "radius": "2 bohr", "width": "0.5 bohr"}
    atoms = Atoms("H2", [[0, 0, 0], [2.4 / ANGSTROM, 0, 0]])
    run = sample(atoms, springs([(0, 1)], 0.05, 2.0), 6000, "0.7 fs", thermostat=bath("langevin"), constraint=keys)
    gradient = coordinate(atoms.positions * ANGSTROM)[1]
    wanted = -thermal * np.log(density(2.401) / density(2.399)) / 0.002 / gradient[1, 0]
    force, error = mean_force(run, thermal)
    assert force == pytest.approx(wanted, abs=3 * error)
    assert abs(run["constraint_force_au"].mean() - wanted) > 4 * error


def oscillators(count=24):
    """Return atoms and a potential that holds each in its own harmonic well, of frequency OMEGA."""
    atoms = Atoms(f"H{count}", np.outer(np.arange(count), [3.0, 0, 0]), masses=[1] * count)
    return atoms, wells(DALTON * OMEGA**2, atoms.positions * ANGSTROM)


@pytest.mark.parametrize(
    ("coordinates", "kind", "beads"),
    [
        ("normal-modes", "langevin", 8),
        ("staging", "massive-nose-hoover", 5),
        ("normal-modes", "massive-nose-hoover", 4),
    ],
)
def test_an_oscillators_energy_is_that_of_its_number_of_beads(coordinates, kind, beads):
    thermal = 500 * KELVIN
    path = {"beads": beads, "coordinates": coordinates}
    run = sample(*oscillators(), 3000, "0.25 fs", every=3, thermostat=bath(kind, 500), path_integral=path)
    ring = 2 * beads * thermal * np.sin(np.pi * np.arange(beads) / beads)
    wanted = 72 * thermal / 2 * np.sum(OMEGA**2 / (OMEGA**2 + ring**2))
    for name, tolerance in (("potential_ha", 0.025), ("virial_kinetic_ha", 0.015), ("primitive_kinetic_ha", 0.04)):
        assert run[name][250:].mean() == pytest.approx(wanted, rel=tolerance), name
    assert np.ptp(run["conserved_ha"]) < 0.03 * wanted


def test_one_bead_is_classical_dynamics():
    runs = [
        sample(tetrahedron(), CAGE, 50, "0.5 fs", thermostat=bath("nose-hoover"), path_integral=path)
        for path in (None, {"beads": 1})
    ]
    np.testing.assert_allclose(runs[0]["positions"], runs[1]["positions"], atol=1e-13)


def test_centroids_swing_at_the_harmonic_frequency():
    path = {"beads": 6, "centroid": True, "mode_frequency": "8000 /cm"}
    atoms, potential = oscillators(3)
    run = sample(atoms, potential, 400, "0.1 fs", dynamics={"temperature": "300 K"}, path_integral=path)
    x = run["positions"][:, 0, 0]
    cosine = x[1:-1] @ (x[2:] + x[:-2]) / (2 * x[1:-1] @ x[1:-1])
    assert np.arccos(cosine) / (0.1 * FEMTOSECOND) == pytest.approx(OMEGA, rel=1e-3)
    assert run["virial_kinetic_ha"][200:].mean() > 2 * 4.5 * 300 * KELVIN
