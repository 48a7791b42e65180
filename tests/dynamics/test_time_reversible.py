"""Time-reversible Born-Oppenheimer dynamics (XL-BOMD), and the one-dimensional chain on which it is tested."""

import re

import numpy as np
import pytest
from ase import Atoms
from ase.constraints import FixAtoms
from support import (
    BORN_OPPENHEIMER,
    CAR_PARRINELLO,
    CHAIN,
    GAUSSIAN,
    TIME_REVERSIBLE,
    chain,
    frames,
    h2,
    method,
    series,
    silicon,
    tiny,
    waves,
)

from gpuaimd import GPUAIMD, InputError, NumericalError, Simulation
from gpuaimd.simulation.run import start_engine

PAPER = TIME_REVERSIBLE | {
    "timestep": "250 au",
    "mixing": 0.3,
    "omega": "0.004 au",
    "dissipation": False,
    "temperature": None,
}


def on_chain(atoms=None, *, basis=CHAIN, scf=None, **dynamics):
    """Return the frames of a run on the chain, with PAPER and these changes to [dynamics]."""
    return frames(atoms or chain(), basis=basis, scf=scf or {"tolerance": "1e-14 Ha"}, dynamics=PAPER | dynamics)


def frequency(run):
    """Return the first atom's frequency, from a fit of its force to Hooke's law."""
    moves, forces = (np.array([getattr(f, name)[0, 0] for f in run]) for name in ("positions_bohr", "forces_ha_bohr"))
    return np.sqrt(-np.polyfit(moves, forces, 1)[0] / 42000)


def test_the_chain_has_the_energy_of_a_dense_solution_in_real_space():
    atoms = chain(4)
    atoms.positions[1, 0] += 0.5
    (frame,) = frames(atoms, basis=CHAIN | {"cutoff": "3 Ha"}, dynamics=None)
    x = 40 / 80 * np.arange(80)
    k = 2 * np.pi * np.fft.fftfreq(80, 40 / 80)
    kinetic, yukawa = (
        np.fft.ifft(f[:, None] * np.fft.fft(np.eye(80)), axis=0).real for f in (k**2 / 2, 0.4 * np.pi / (k**2 + 1e-4))
    )
    separations = (x[:, None] - frame.positions_bohr[:, 0] + 20) % 40 - 20
    nuclei = np.exp(-(separations**2) / 8).sum(axis=1) / np.sqrt(8 * np.pi)
    density = nuclei * 8 / nuclei.sum()
    for _ in range(400):
        orbitals = np.linalg.eigh(kinetic + np.diag(yukawa @ (density - nuclei)))[1][:, :4]
        density += 0.05 * (2 * (orbitals**2).sum(axis=1) - density)
    energy = np.trace(orbitals.T @ kinetic @ orbitals) + (density - nuclei) @ yukawa @ (density - nuclei) / 4
    assert frame.energy_ha == pytest.approx(energy, abs=1e-7)


def test_the_chains_forces_are_the_derivative_of_its_energy():
    atoms = chain(4)
    energies = []
    atoms.calc = GPUAIMD(backend="cpu", **tiny(basis=CHAIN, dynamics=None, scf={"tolerance": "1e-15 Ha"}))
    for shift in (0.499, 0.002, -0.001):
        atoms.positions[1, 0] += shift
        energies.append(atoms.get_potential_energy())
    assert atoms.get_forces()[1] == pytest.approx([(energies[0] - energies[1]) / 0.002, 0, 0], abs=1e-6)


@pytest.mark.parametrize(
    "dynamics",
    [{"mu": 6, "timestep": "4 au"}, CAR_PARRINELLO | {"electron_mass": "200 au", "timestep": "10 au"}],
    ids=["ehrenfest", "car-parrinello"],
)
def test_the_other_methods_follow_born_oppenheimer_on_the_chain(dynamics):
    def end(**keys):
        run = frames(chain(), basis=CHAIN, dynamics=keys | {"duration": "2000 au", "temperature": None})
        return run[-1].positions_bohr

    wanted = end(**BORN_OPPENHEIMER | {"timestep": "200 au"})
    assert np.abs(end(**dynamics) - wanted).max() < 0.01 * np.abs(wanted - chain().positions / 0.529177).max()


def test_the_predicted_frequency_error_is_found_and_goes_as_the_inverse_square_of_omega(caplog):
    caplog.set_level("INFO")
    wanted = frequency(on_chain(method="born-oppenheimer", scf_iterations=None, steps=50))
    errors = [
        frequency(on_chain(scf_iterations=5, omega=f"{omega} au", steps=50)) / wanted - 1 for omega in (0.004, 0.002)
    ]
    predicted = [float(text) for text in re.findall(r"error of a frequency is (\S+),", caplog.text)]
    assert errors == pytest.approx(predicted, rel=0.35)
    assert errors[1] / errors[0] == pytest.approx(4, rel=0.25)


def test_plain_born_oppenheimer_drifts_with_as_few_iterations():
    reversible, plain = (
        series(on_chain(method=name, scf_iterations=3, steps=100), "conserved_ha")
        for name in ("time-reversible", "born-oppenheimer")
    )
    assert abs(plain[-1] - plain[0]) > 30 * abs(reversible[-1] - reversible[0])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"kerker": False, "mixing": 0.5}, "K has the eigenvalue -"),
        ({"omega": "0.02 au"}, "where Verlet's rule allows 4"),
    ],
    ids=["no kerker", "verlet"],
)
def test_an_instability_is_foretold_and_then_comes(caplog, changes, message):
    atoms = chain(12)
    atoms.positions[0, 0] += 0.05
    with pytest.raises(NumericalError, match=r"SCF residual has grown.*Leave scf_iterations, mixing, omega"):
        on_chain(atoms, steps=200, **changes)
    assert message in caplog.text.split("At step")[0]


def test_auto_takes_the_fewest_iterations_that_are_safe(caplog):
    caplog.set_level("INFO")
    on_chain(scf_iterations="auto", frequency_error=0.002, steps=0)
    count = int(re.search(r"With (\d+) SCF", caplog.text)[1])
    assert count > 1
    assert "WARNING" not in caplog.text
    on_chain(scf_iterations=count - 1, frequency_error=0.002, steps=0)
    assert "WARNING" in caplog.text
    with pytest.raises(NumericalError, match="No number of SCF iterations"):
        on_chain(scf_iterations="auto", omega="1e-5 au")


@pytest.mark.parametrize("name", ["time-reversible, chain", "time-reversible, grid", "time-reversible, waves, smeared"])
def test_without_dissipation_a_run_retraces_its_steps(name):
    atoms, settings = method(
        name, dynamics={"dissipation": False, "steps": 25, "scf_iterations": 1, "eigensolver_iterations": 4}
    )
    engine = start_engine(Simulation(atoms, backend="cpu", **tiny(**settings))._plan)
    first, *_, last = (event for event in engine.events() if hasattr(event, "step"))
    dynamics = engine.integrator.method
    dynamics._guesses[1] = dynamics._next_guess()
    dynamics.nuclei.velocities *= -1
    for step in range(25):
        engine.integrator.step(step)
    assert np.abs(last.positions_bohr - first.positions_bohr).max() > 0.01
    np.testing.assert_allclose(dynamics.nuclei.positions, first.positions_bohr, rtol=0, atol=1e-9)


def test_with_its_defaults_it_follows_born_oppenheimer():
    dynamics = {"timestep": "1 fs", "steps": 20}
    wanted = frames(silicon(), basis=waves(kpoints=[2, 2, 1]), dynamics=BORN_OPPENHEIMER | dynamics)
    found = frames(
        silicon(), basis=waves(kpoints=[2, 2, 1]), dynamics=BORN_OPPENHEIMER | dynamics | {"method": "time-reversible"}
    )
    np.testing.assert_allclose(found[-1].positions_bohr, wanted[-1].positions_bohr, rtol=0, atol=2e-3)
    assert 0 < series(found, "scf_residual").max() < 1e-3


@pytest.mark.parametrize("atoms", [Atoms("H"), Atoms(h2(), constraint=FixAtoms([0, 1]))], ids=["H", "fixed"])
def test_nothing_to_move_is_no_obstacle(atoms):
    run = frames(atoms, dynamics=BORN_OPPENHEIMER | {"method": "time-reversible"})
    assert np.ptp(series(run, "conserved_ha")) < 1e-8


@pytest.mark.parametrize(
    "basis",
    [GAUSSIAN, GAUSSIAN | {"name": "sto-3g"}, {"spacing": "0.6 bohr", "radius": "3 bohr"}],
    ids=["gaussians", "one function", "coarse grid"],
)
def test_a_lone_atom_runs_with_everything_automatic(basis):
    dynamics = {"method": "time-reversible", "timestep": None, "mu": None, "steps": 3}
    assert np.ptp(series(frames(Atoms("He"), basis=basis, dynamics=dynamics), "conserved_ha")) < 1e-8


@pytest.mark.parametrize(
    ("atoms", "changes", "message"),
    [
        (h2(), {"basis": CHAIN}, "lie on the x axis"),
        (chain(), {"basis": CHAIN | {"cutoff": "20 Ry"}}, "allows a cutoff of"),
        (h2(), {"scf": {"kerker": "1 /bohr"}}, "for periodic cells"),
        (h2(), {"scf": {"solver": "cg"}, "dynamics": TIME_REVERSIBLE}, "mixes densities"),
    ],
)
def test_what_is_not_on_offer_is_refused(atoms, changes, message):
    with pytest.raises(InputError, match=message):
        frames(atoms, **changes)
