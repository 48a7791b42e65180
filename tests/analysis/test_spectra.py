"""Vibrational, infrared and absorption spectra, the limit mu = 0, Berry-phase dipoles, and the two-band model."""

import csv

import numpy as np
import pytest
from ase import Atoms, units
from ase.constraints import FixAtoms
from ase.io import read
from ase.vibrations import Infrared
from support import BORN_OPPENHEIMER, REAL_TIME, crystal, frames, h2, invoke, succeed, waves, write_input

from gpuaimd import GPUAIMD
from gpuaimd.analysis.modes import body_frame, frequencies_along, hooke_fit
from gpuaimd.analysis.recording import Motion
from gpuaimd.analysis.signals import WINDOWS, peaks, power_spectrum
from gpuaimd.analysis.vibrations import Line
from gpuaimd.analysis.zero_mu import extrapolate, followed
from gpuaimd.models.two_band import TwoBand, distance, runge_kutta


def table(folder, **wanted):
    """Return the rows of peaks.csv in `folder` whose columns have the `wanted` values."""
    with (folder / "peaks.csv").open(newline="") as file:
        return [row for row in csv.DictReader(file) if wanted.items() <= row.items()]


def strongest(folder, **wanted):
    """Return the numbers of the strongest peak among the rows of peaks.csv that have the `wanted` values."""
    row = max(table(folder, **wanted), key=lambda row: float(row["strength"] or 0))
    return {key: float(value) for key, value in row.items() if value and key not in ("spectrum", "run")}


@pytest.mark.parametrize("window", WINDOWS)
def test_peaks_are_found_far_more_finely_than_a_bin(window):
    time = 0.5 * np.arange(400)
    grid = np.linspace(0, 3, 3001)
    signal = np.column_stack([2 * np.cos(0.7123 * time + 1), np.cos(1.9871 * time)])
    found = peaks(grid, power_spectrum(signal, 0.5, grid, window), WINDOWS[window][1] ** 2)
    assert [peak.position for peak in found] == pytest.approx([0.7123, 1.9871], abs=0.02 * 2 * np.pi / 200)
    assert [peak.area for peak in found] == pytest.approx([2, 0.5], abs=0.05 if window == "none" else 1e-3)


def test_extrapolation_is_exact_for_an_added_mass_and_its_error_covers_a_resonance():
    def line(mu, resonance=np.inf):
        return Line(3000 / np.sqrt(1 + 4e-4 * mu**2 / (1 - (mu / resonance) ** 2)), 0.0, None)

    assert extrapolate([10, 20], [line(10), line(20)]).frequency == pytest.approx(3000)
    for mus in ([10, 20], [5, 10, 15]):
        limit = extrapolate(mus, [line(mu, 40) for mu in mus])
        assert 0.01 < abs(limit.frequency - 3000) < limit.error < 0.02 * 3000


def test_a_peak_without_a_partner_is_not_extrapolated():
    low = [Line(frequency, 0, None) for frequency in (500, 1000, 1100, 3000)]
    high = [Line(frequency, 0, None) for frequency in (990, 2900, 4000)]
    assert [[line.frequency for line in chain] for chain in followed([low, high])] == [[1000, 990], [3000, 2900]]


def test_the_hooke_fit_parts_modes_that_no_fourier_transform_could():
    random = np.random.default_rng(1)
    masses = np.array([2e3, 3e4, 9e3])
    frequencies = np.array([0.01, 0.0101, 0.02])
    vectors = np.linalg.qr(random.normal(size=(6, 6)))[0][:3]
    shapes = np.pad(vectors, ((0, 0), (0, 3))).reshape(3, 3, 3) / np.sqrt(masses)[:, None]  # the last atom is held
    angles = np.outer(10.0 * np.arange(200), frequencies) + np.array([0, 1, 2])
    displacements, velocities, accelerations = (
        np.tensordot(amounts, shapes, 1)
        for amounts in (np.sin(angles), frequencies * np.cos(angles), -(frequencies**2) * np.sin(angles))
    )
    motion = Motion(
        np.arange(200), 10.0, masses, displacements + np.eye(3), velocities, masses[:, None] * accelerations
    )
    modes = hooke_fit(body_frame(motion, False)[0])
    np.testing.assert_allclose(frequencies_along(motion, modes), frequencies, rtol=1e-8)
    np.testing.assert_allclose(np.abs(modes[:, :6] @ vectors.T), np.eye(3), atol=1e-6)


def test_spectra_of_a_polar_molecule_extrapolate_to_its_harmonic_line(tmp_path):
    atoms = Atoms("HeH", [[0, 0, 0], [0, 0, 0.8]])
    settings = {
        "system": {"charge": 1},
        "basis": {"spacing": "0.5 bohr", "radius": "3 bohr"},
        "scf": {"tolerance": "1e-12 Ha"},
    }
    dynamics = {"temperature": "2 K", "duration": "36 fs", "timestep": "auto"}
    atoms.set_constraint(FixAtoms([0]))
    for mu in (12, 16):
        path = write_input(
            tmp_path / "input",
            atoms,
            **settings,
            relax={"force": "1e-3 eV/A"},
            dynamics=dynamics | {"mu": mu},
        )
        succeed(invoke("run", path, "-o", tmp_path / str(mu)))
    atoms.calc = GPUAIMD(backend="cpu", **settings)
    atoms.get_forces()  # lays the runs' grid
    atoms.set_positions(read(tmp_path / "12/relaxed.xyz").positions)
    harmonic = Infrared(atoms, indices=[1], name=tmp_path / "harmonic", delta=0.002)
    harmonic.run()
    frequency = harmonic.get_frequencies()[-1].real
    intensity = harmonic.intensities[-1] * 42.2561  # (D/A)^2/amu in km/mol
    result = succeed(invoke("spectrum", tmp_path / "16", tmp_path / "12", "--modes", "-o", tmp_path / "out"))
    assert "mu = 0" in result.stdout
    shifted, limit = (strongest(tmp_path / "out", spectrum="mode", run=run) for run in ("mu = 12", "mu = 0"))
    assert shifted["frequency_per_cm"] < 0.997 * frequency
    assert limit["frequency_per_cm"] == pytest.approx(frequency, abs=min(limit["error_per_cm"], 0.002 * frequency))
    assert limit["strength"] == pytest.approx(intensity, rel=0.1)
    assert (tmp_path / "out/spectrum.png").stat().st_size > 20_000


def test_a_dipole_that_symmetry_forbids_has_no_lines(tmp_path):
    atoms = Atoms("H2", [[0, 0, -0.39], [0, 0, 0.39]])
    basis = {"spacing": "0.5 bohr", "radius": "3 bohr"}
    dynamics = {"mu": 10, "temperature": "0 K", "duration": "30 fs", "timestep": "auto"}
    path = write_input(tmp_path, atoms, basis=basis, scf={"tolerance": "1e-18 Ha"}, dynamics=dynamics)
    succeed(invoke("run", path, "-o", tmp_path / "run"))
    succeed(invoke("spectrum", tmp_path / "run", "-o", tmp_path / "out"))
    assert table(tmp_path / "out", spectrum="vibrational")
    assert not table(tmp_path / "out", spectrum="infrared")


def test_a_crystal_has_an_infrared_spectrum_from_its_berry_phase(tmp_path):
    atoms = Atoms(
        "LiH", [[0, 0, 0], [1.3, 1.3, 1.3]], cell=[2.6] * 3, pbc=True, momenta=[[0.002, 0, 0], [-0.002, 0, 0]]
    )
    settings = {"basis": waves("6 Ry", kpoints=[2, 1, 1]), "scf": {"tolerance": "1e-9 Ha"}}
    dynamics = BORN_OPPENHEIMER | {"timestep": "1 fs", "steps": 120, "temperature": None}
    succeed(invoke("run", write_input(tmp_path, atoms, **settings, dynamics=dynamics), "-o", tmp_path / "run"))
    succeed(invoke("spectrum", tmp_path / "run"))
    infrared = strongest(tmp_path / "run", spectrum="infrared")["frequency_per_cm"]
    vibrational = [float(row["frequency_per_cm"]) for row in table(tmp_path / "run", spectrum="vibrational")]
    assert min(abs(frequency / infrared - 1) for frequency in vibrational) < 0.02


def dipole(atoms, **settings):
    """Return the dipole of the ground state, in atomic units."""
    (frame,) = frames(atoms, dynamics=None, scf={"tolerance": "1e-9 Ha"}, **settings)
    return np.array([frame.observables[f"dipole_{axis}_au"] for axis in "xyz"])


@pytest.mark.parametrize(
    ("basis", "pbc"),
    [({"radius": None}, True), (waves(), True), (waves(), [True, False, True])],
    ids=["grid", "waves", "slab"],
)
def test_the_berry_phase_of_a_molecule_in_a_large_cell_is_its_dipole(basis, pbc):
    molecule = Atoms("ClH", [[0.3, 0.2, 0.1], [1.1, 1.0, 0.8]])
    wanted = dipole(molecule, basis=basis | ({} if "cutoff" in basis else {"radius": "6 bohr"}))
    far, near = (
        np.abs(dipole(Atoms(molecule, cell=[size] * 3, pbc=pbc), basis=basis) - wanted).max() for size in (6.35, 10.58)
    )
    assert near < 0.6 * far < 0.15 * np.linalg.norm(wanted)  # the error goes as the inverse square of the size


def test_strings_of_kpoints_give_the_dipole_of_the_supercell():
    atoms = crystal()
    lengths = crystal().cell.lengths() / units.Bohr
    atoms.positions[1] += [0.2, 0, -0.3]
    meshed = dipole(atoms, basis=waves(kpoints=[3, 1, 2], fft_grid=[10, 10, 12]))
    repeated = dipole(atoms.repeat((3, 1, 2)), basis=waves(fft_grid=[30, 10, 24]))
    turns = (6 * meshed - repeated) / lengths
    np.testing.assert_allclose(turns, np.rint(turns), atol=1e-3)
    assert np.abs(meshed / lengths * 2 - np.rint(meshed / lengths * 2)).min() > 1e-2


def test_the_dipole_of_a_drifting_crystal_stays_on_its_branch():
    atoms = crystal()
    atoms.set_velocities([[0, 0, 2.5], [0, 0, 0]])
    run = frames(
        atoms,
        basis=waves("5 Ry"),
        dynamics=BORN_OPPENHEIMER | {"temperature": None, "steps": 50},
        output={"dipole_every": 1},
    )
    along = np.array([frame.observables["dipole_z_au"] for frame in run])
    assert np.abs(np.diff(along)).max() < 1 < 5.7 < np.ptp(along)


def test_absorption_holds_the_sum_rule_and_the_static_polarisability(tmp_path):
    dynamics = REAL_TIME | {"timestep": "0.003 fs", "steps": 1200, "fixed_nuclei": True}
    settings = {"basis": {"spacing": "0.6 bohr", "radius": "4 bohr"}}
    path = write_input(tmp_path, h2(), **settings, dynamics=dynamics, kick={"direction": [0.3, 0.4, 0.65]})
    succeed(invoke("run", path, "-o", tmp_path / "run"))
    said = succeed(invoke("spectrum", tmp_path / "run", "--up-to", "60 eV")).stdout
    assert "is 1.99" in said
    assert "commutator 1.99" in said
    energy, strength = np.loadtxt(tmp_path / "run/spectrum.csv", delimiter=",", skiprows=2).T
    static = np.trapezoid(strength / (energy / units.Hartree) ** 2, energy)
    pulse = {"direction": [0.3, 0.4, 0.65], "duration": "7.2 fs", "amplitude": "0.001 au", "photon_energy": "0.01 eV"}
    slow = frames(h2(), **settings, dynamics=dynamics, pulse=pulse)
    first, peak = ([f.observables[f"{name}_z_au"] for name in ("dipole", "field")] for f in (slow[0], slow[-1]))
    assert static == pytest.approx((peak[0] - first[0]) / peak[1], rel=0.05)
    assert float(table(tmp_path / "run")[0]["oscillator_strength"]) > 1.5


@pytest.mark.parametrize(
    ("changes", "words", "message"),
    [
        ({"dynamics": None}, [], "only a ground state"),
        ({}, [], "too few"),
        ({"dynamics": {"steps": 20, "fixed_nuclei": True}}, [], "No atom moves"),
        ({"dynamics": {"steps": 20}, "output": {"trajectory_every": 5}}, [], "trajectory_every"),
        ({"dynamics": {"steps": 20}}, ["--window", "square"], "no window"),
        ({"dynamics": {"steps": 20}}, ["--skip", "3"], "--skip: 3 has no unit"),
    ],
)
def test_what_has_no_spectrum_is_refused(tmp_path, changes, words, message):
    succeed(invoke("run", write_input(tmp_path, h2(), **changes), "-o", tmp_path / "run"))
    result = invoke("spectrum", tmp_path / "run", *words)
    assert (result.returncode, message in result.stderr) == (2, True), result.stderr
    assert not (tmp_path / "run/peaks.csv").exists()


def test_the_two_band_model_conserves_its_energy_and_tends_to_born_oppenheimer():
    model = TwoBand(2.07, 12766, 1.44, 0.31, 1.8e6, 100)
    reference = runge_kutta(model.born_oppenheimer(), model.start(0.1), 1.0, 1200)
    for method, masses in (("ehrenfest", (4, 2)), ("car_parrinello", (64, 16))):
        paths = [runge_kutta(getattr(model, method)(mass), model.start(0.1), 1.0, 1200) for mass in masses]
        far, near = (distance(path[0], reference[0]) for path in paths)
        assert far / near == pytest.approx(4, rel=0.15)
        fictitious_mass = masses[0] if method == "car_parrinello" else 0
        assert np.ptp(model.energy(paths[0], fictitious_mass)) < 1e-8
