"""One finite-difference test, over every term of the energy in every basis."""

from dataclasses import replace

import numpy as np
import pytest
from support import make_backend

from gpuaimd.analysis.kernel_check import model_pseudopotential
from gpuaimd.basis.cell import Cell
from gpuaimd.basis.grid.grid import build_grid, build_periodic_grid
from gpuaimd.basis.planewaves import sphere
from gpuaimd.basis.planewaves.plane_waves import PlaneWaves
from gpuaimd.compute.mesh import build_mesh
from gpuaimd.compute.ranks import Ranks
from gpuaimd.functionals.functional import find_functional
from gpuaimd.hamiltonian.electrons import Channel, Electrons
from gpuaimd.hamiltonian.hamiltonian import Hamiltonian, norm_conserving_terms
from gpuaimd.simulation.bases import build_basis
from gpuaimd.species.ions import Ions

POSITIONS = np.array([[0.1, -0.9, 0.3], [0.9, 1.2, -0.2], [-0.8, 0.4, 1.9]])
IONS = Ions(["He", "Be", "He"], {"He": model_pseudopotential("He", 0.6), "Be": model_pseudopotential("Be", 0.8)})
SKEWED = np.array([[6.1, 0.3, 0], [0.9, 5.2, 0.4], [0, 0.5, 7.3]])


def in_waves(vectors, periodic, kpoints=(1, 1, 1)):
    return PlaneWaves(
        Cell(np.array(vectors, float), np.array(periodic, bool)), 3.0, np.array([18, 16, 20]), np.array(kpoints), True
    )


BASES = {
    "grid": build_grid(POSITIONS, 0.45, 3.6),
    "periodic grid": build_periodic_grid(np.array([5.0, 3.9, 6.1]), 0.5),
    "crystal": in_waves(SKEWED, (1, 1, 1), (3, 1, 1)),
    "slab": in_waves([[6.1, 0.3, 0], [0.9, 5.2, 0], [0, 0, 12]], (1, 1, 0)),
    "wire": in_waves(np.diag([10, 5, 11]), (0, 1, 0), (1, 2, 1)),
    "cluster": in_waves(np.diag([10, 9, 11]), (0, 0, 0)),
}
CASES = pytest.mark.parametrize(
    ("backend_name", "basis", "xc", "spins"),
    [
        *(("cpu", basis, xc, spins) for basis in BASES for xc, spins in (("LDA", 1), ("PBE", 2))),
        *(
            (backend, basis, "GGA_X_B88,GGA_C_LYP", 1)
            for backend in ("numpy", "cuda")
            for basis in ("grid", "periodic grid", "crystal")
        ),
    ],
)


def noise(space, spin, count=2):
    """Complex orbitals, nowhere near any ground state."""
    parts = 1 + (not space.is_complex)
    return space.smooth_noise(count * parts * (spin + 1))[-count * parts :].reshape(count, parts, -1)


def setting(backend_name, discretisation, xc, spins):
    basis = build_basis(discretisation, build_mesh(Ranks(), make_backend(backend_name)), IONS)
    channels = [
        Channel(space, spin, np.array([1.0, 0.6]), noise(space, spin))
        for spin in range(spins)
        for space in basis.spaces
    ]
    electrons = Electrons(basis, channels)
    electrons.update_density()
    return Hamiltonian(basis, IONS, spins, norm_conserving_terms(basis, IONS, find_functional(xc), spins)), electrons


def energy_of(term, electrons, positions):
    term.move(positions)
    return term.energy(electrons)


@CASES
def test_forces_are_the_derivative_of_each_term(backend_name, basis, xc, spins):
    hamiltonian, electrons = setting(backend_name, BASES[basis], xc, spins)
    directions, step, moved = np.random.default_rng(3).normal(size=(2, *POSITIONS.shape)), 2e-5, []
    for term in hamiltonian.terms:
        ends = np.array([[energy_of(term, electrons, POSITIONS + s * d) for s in (step, -step)] for d in directions])
        slopes = (ends[:, 0] - ends[:, 1]) / (2 * step)
        energy_of(term, electrons, POSITIONS)
        found = -(term.forces(electrons) * directions).sum(axis=(1, 2))
        np.testing.assert_allclose(found, slopes, rtol=0, atol=1e-7, err_msg=term.name)
        moved += [term.name] * bool(np.abs(slopes).max() > 1e-5)
    assert sorted(moved) == ["electrostatic", "exchange-correlation", "ion-ion", "nonlocal"]


@pytest.mark.parametrize(("backend_name", "xc", "spins"), [("cpu", "LDA", 1), ("numpy", "PBE", 2), ("cuda", "BLYP", 1)])
def test_stress_is_the_derivative_of_each_term(backend_name, xc, spins, monkeypatch):
    crystal, strain, step = BASES["crystal"], np.array([[0.7, 0.3, -0.5], [0.3, -0.4, 0.2], [-0.5, 0.2, 0.9]]), 1e-5
    hamiltonian, electrons = setting(backend_name, crystal, xc, spins)
    select = sphere.sphere  # the same plane waves in every cell
    monkeypatch.setattr(sphere, "sphere", lambda cell, *rest: select(crystal.cell, *rest))

    def energies(size):
        deformation = np.eye(3) + size * strain
        other, moved = setting(
            backend_name, replace(crystal, cell=replace(crystal.cell, vectors=SKEWED @ deformation)), xc, spins
        )
        for channel, original in zip(moved.channels, electrons.channels, strict=True):
            channel.orbitals = original.orbitals
        moved.update_density()
        return np.array([energy_of(term, moved, POSITIONS @ deformation) for term in other.terms])

    for term, slope in zip(hamiltonian.terms, (energies(step) - energies(-step)) / (2 * step), strict=True):
        energy_of(term, electrons, POSITIONS)
        assert (term.strain_derivative(electrons) * strain).sum() == pytest.approx(slope, abs=1e-6), term.name
        assert abs(slope) > 1e-4


@CASES
def test_the_operator_is_the_derivative_of_the_energy(backend_name, basis, xc, spins):
    hamiltonian, electrons = setting(backend_name, BASES[basis], xc, spins)
    backend, channel = electrons.basis.backend, electrons.channels[-1]
    start, change, screening = channel.orbitals, noise(channel.space, 2), backend.zeros(electrons.density.shape)
    hamiltonian.move(POSITIONS)

    def energy(step):
        channel.orbitals = start + step * change
        electrons.update_density()
        return sum(hamiltonian.evaluate(electrons, screening).values())

    slope, _ = (energy(1e-5) - energy(-1e-5)) / 2e-5, energy(0.0)
    hamiltonian.use_screening(screening)
    action = backend.zeros(start.shape)
    hamiltonian.apply(channel, start, action)
    assert 2 * channel.weights @ backend.to_host(action * change).sum(axis=(1, 2)) == pytest.approx(slope, abs=1e-7)
