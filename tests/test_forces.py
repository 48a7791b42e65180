"""One finite-difference test, over every term of the energy."""

import numpy as np
import pytest
from support import make_basis, points_of

from gpuaimd.analysis.kernel_check import model_pseudopotential
from gpuaimd.functionals.functional import find_functional
from gpuaimd.hamiltonian.electrons import Channel, Electrons
from gpuaimd.hamiltonian.hamiltonian import Hamiltonian
from gpuaimd.species.ions import Ions

POSITIONS = np.array([[0.1, -0.9, 0.3], [0.9, 1.2, -0.2], [-0.8, 0.4, 1.9]])
IONS = Ions(["He", "Be", "He"], {"He": model_pseudopotential("He", 0.6), "Be": model_pseudopotential("Be", 0.8)})
CASES = pytest.mark.parametrize(("xc", "spins", "parts"), [("LDA", 1, 1), ("PBE", 2, 2), ("BLYP", 1, 2)])


def setting(backend, xc, spins, parts):
    """A Hamiltonian, and lumpy orbitals that are nowhere near its ground state."""
    basis, grid = make_basis(backend, POSITIONS, 0.45, 3.6)
    (r, used), random = points_of(grid), np.random.default_rng(2)

    def orbitals():
        centres = random.normal(size=(2, parts, 3, 1))
        return backend.to_device(0.1 * used * np.exp(-((r - centres) ** 2).sum(axis=2) / 3))

    electrons = Electrons(basis, [Channel(spin, np.array([1.0, 0.6]), orbitals()) for spin in range(spins)])
    electrons.update_density()
    return Hamiltonian(basis, IONS, find_functional(xc), spins), electrons, orbitals


@CASES
def test_forces_are_the_derivative_of_each_term(backend, xc, spins, parts):
    hamiltonian, electrons, _ = setting(backend, xc, spins, parts)
    directions, step, moved = np.random.default_rng(3).normal(size=(2, *POSITIONS.shape)), 2e-5, []
    for term in hamiltonian.terms:

        def energy(positions, term=term):
            term.move(positions)
            return term.energy(electrons)

        slopes = [(energy(POSITIONS + step * d) - energy(POSITIONS - step * d)) / (2 * step) for d in directions]
        energy(POSITIONS)
        found = -(term.forces(electrons) * directions).sum(axis=(1, 2))
        np.testing.assert_allclose(found, slopes, rtol=0, atol=1e-7, err_msg=term.name)
        moved += [term.name] * (abs(slopes[0]) > 1e-4)
    assert sorted(moved) == ["exchange-correlation", "ion-ion", "local", "nonlocal"]


@CASES
def test_the_operator_is_the_derivative_of_the_energy(backend, xc, spins, parts):
    hamiltonian, electrons, orbitals = setting(backend, xc, spins, parts)
    channel, screening = electrons.channels[-1], backend.zeros(electrons.density.shape)
    start, change = channel.orbitals, orbitals() * channel.orbitals * 10
    hamiltonian.move(POSITIONS)

    def energy(step):
        channel.orbitals = start + step * change
        electrons.update_density()
        return sum(hamiltonian.evaluate(electrons, screening).values())

    slope, _ = (energy(1e-4) - energy(-1e-4)) / 2e-4, energy(0.0)
    hamiltonian.use_screening(screening)
    action = backend.zeros(start.shape)
    hamiltonian.apply(channel.spin, start, action)
    assert 2 * channel.occupations @ backend.to_host(action * change).sum(axis=(1, 2)) == pytest.approx(slope, abs=1e-7)
