"""The algebra between states stays on the device."""

import numpy as np
import pytest
from ase.build import bulk
from device_memory import quick_kernels
from scipy.linalg import fractional_matrix_power, polar
from support import BORN_OPPENHEIMER, CAR_PARRINELLO, REAL_GPU, TIME_REVERSIBLE, make_backend, tiny, waves

from gpuaimd import Simulation
from gpuaimd.electrons.matrix_functions import inverse_root, unitary_factor

standin_only = pytest.mark.skipif(REAL_GPU, reason="the stand-in is not in use")
STEPS = {
    "car-parrinello": {"dynamics": CAR_PARRINELLO},
    "car-parrinello, preconditioned": {"dynamics": CAR_PARRINELLO | {"mass_cutoff": "1 Ha"}},
    "born-oppenheimer, diis": {"dynamics": BORN_OPPENHEIMER, "scf": {"solver": "diis"}},
    "born-oppenheimer, mixing": {"dynamics": BORN_OPPENHEIMER, "scf": {"solver": "mixing"}},
    "time-reversible": {"dynamics": TIME_REVERSIBLE},
}


def _noise(dtype):
    """Return a matrix of Frobenius norm 1."""
    real, imaginary = np.random.default_rng(0).normal(size=(2, 12, 12))
    matrix = real + 1j * imaginary if dtype is complex else real
    return matrix / np.linalg.norm(matrix)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("distance", [0, 1e-7, 1e-3, 0.49, -0.49, -0.9, 30])
def test_the_matrix_functions_agree_with_scipy(distance, dtype, monkeypatch):
    """The whole distance from the unit matrix is in one eigenvalue, which is the iteration's worst case."""
    backend = make_backend("cuda")
    if abs(distance) < 0.5:
        monkeypatch.delattr(backend.xp.linalg, "eigh")
        monkeypatch.delattr(backend.xp.linalg, "svd")
    unitary, _ = np.linalg.qr(_noise(dtype))
    overlap = np.eye(12) + distance * np.outer(unitary[0], unitary[0].conj())
    found = inverse_root(backend, backend.to_device(overlap, dtype))
    np.testing.assert_allclose(backend.to_host(found), fractional_matrix_power(overlap, -0.5), rtol=0, atol=2e-14)
    mixture = np.linalg.cholesky(overlap) @ unitary
    found = unitary_factor(backend, backend.to_device(mixture, dtype))
    np.testing.assert_allclose(backend.to_host(found), polar(mixture)[0], rtol=0, atol=2e-14)


def _copies_in_a_step(element, dynamics, scf=None):
    """Return the elements of each copy between host and device in the third step, for eight atoms in a fixed cell."""
    from cupy._array import ledger

    atoms = bulk(element, "diamond", a=7.0, cubic=True)
    atoms.rattle(0.02, seed=1)
    settings = tiny(
        basis=waves("4 Ry"),
        dynamics=dynamics | {"steps": 9},
        scf={"tolerance": "1e-4 Ha"} | (scf or {}),
        output={"dipole_every": 0},
    )
    with quick_kernels():
        run = iter(Simulation(atoms, backend="cuda", **settings))
        for _ in range(3):
            next(run)
        ledger.reset()
        next(run)
    return list(ledger.transfers)


@standin_only
@pytest.mark.parametrize("name", STEPS)
def test_the_copies_of_a_step_do_not_grow_as_the_square_of_the_states(name):
    """Helium has 8 states and argon 32. The largest copies should be the phases of the atoms."""
    few = _copies_in_a_step("He", **STEPS[name])
    many = _copies_in_a_step("Ar", **STEPS[name])
    assert max(many) < 32**2 / 2
    assert sum(many) - sum(few) < 2 * (32**2 - 8**2)  # what one matrix would add, sent there and back
