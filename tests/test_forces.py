"""One finite-difference test, over every term of the energy in every basis."""

from dataclasses import replace

import numpy as np
import pytest
from support import make_backend, water

from gpuaimd import GPUAIMD
from gpuaimd.basis.cell import Cell
from gpuaimd.basis.grid.build import build_grid_basis
from gpuaimd.basis.grid.grid import build_grid, build_periodic_grid
from gpuaimd.basis.planewaves import sphere
from gpuaimd.basis.planewaves.build import build_wave_basis
from gpuaimd.basis.planewaves.plane_waves import PlaneWaves
from gpuaimd.compute.parallel.mesh import build_mesh
from gpuaimd.compute.parallel.ranks import Ranks
from gpuaimd.diagnostics.kernel_check import model_pseudopotential
from gpuaimd.functionals.functional import find_functional
from gpuaimd.hamiltonian.electrons import Channel, Electrons
from gpuaimd.hamiltonian.hamiltonian import Hamiltonian
from gpuaimd.hamiltonian.terms.sets import norm_conserving_terms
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


def build_basis(discretisation, mesh):
    build = build_wave_basis if isinstance(discretisation, PlaneWaves) else build_grid_basis
    return build(discretisation, mesh)


def noise(space, spin, count=2):
    """Complex orbitals, nowhere near any ground state."""
    parts = 1 + (not space.is_complex)
    return space.smooth_noise(count * parts * (spin + 1))[-count * parts :].reshape(count, parts, -1)


def setting(backend_name, discretisation, xc, spins):
    basis = build_basis(discretisation, build_mesh(Ranks(), make_backend(backend_name)))
    channels = [
        Channel(space, spin, np.array([1.0, 0.6]), noise(space, spin))
        for spin in range(spins)
        for space in basis.spaces
    ]
    electrons = Electrons(basis, channels)
    electrons.update_densities()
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
        moved.update_densities()
        return np.array([energy_of(term, moved, POSITIONS @ deformation) for term in other.terms])

    for term, slope in zip(hamiltonian.terms, (energies(step) - energies(-step)) / (2 * step), strict=True):
        energy_of(term, electrons, POSITIONS)
        assert (term.strain_derivative(electrons) * strain).sum() == pytest.approx(slope, abs=1e-6), term.name
        assert abs(slope) > 1e-4


def check_operator(hamiltonian, electrons):
    backend, channel = electrons.basis.backend, electrons.channels[-1]
    start, potential = channel.orbitals, hamiltonian.new_potential()
    change = noise(channel.space, 2, channel.count)[:, : start.shape[1]]
    hamiltonian.move(POSITIONS)

    def energy(step):
        channel.orbitals = start + step * change
        electrons.update_densities()
        return sum(hamiltonian.evaluate(electrons, potential).values())

    slope, _ = (energy(1e-5) - energy(-1e-5)) / 2e-5, energy(0.0)
    hamiltonian.set_potential(potential)
    action = backend.zeros(start.shape)
    hamiltonian.apply_to_own(channel, action)
    assert 2 * channel.weights @ backend.to_host(action * change).sum(axis=(1, 2)) == pytest.approx(slope, abs=1e-7)


@pytest.mark.parametrize(
    ("basis", "xc", "spins"),
    [
        ("grid", "HF", 2),
        ("grid", "HSE06", 1),
        ("periodic grid", "PBE0", 1),
        ("cluster", "B3LYP", 2),
        ("gamma", "CAM-B3LYP", 1),
    ],
)
def test_exact_exchange_is_the_derivative_of_its_energy(basis, xc, spins):
    check_operator(*setting("cpu", (BASES | {"gamma": in_waves(SKEWED, (1, 1, 1))})[basis], xc, spins))


@pytest.mark.parametrize("name", ["grid", "slab"])
def test_each_shell_of_the_singlet_has_the_derivative_of_its_energy(cpu, name):
    basis = build_basis(BASES[name], build_mesh(Ranks(), cpu))
    electrons = Electrons(basis, [Channel(basis.spaces[0], 0, np.array([2.0, 1, 1]), basis.spaces[0].smooth_noise(3))])
    terms = norm_conserving_terms(basis, IONS, find_functional("PBE"), 1, is_singlet=True)
    check_operator(Hamiltonian(basis, IONS, 1, terms), electrons)


@pytest.mark.parametrize(
    "system",
    [{"xc": "HF"}, {"xc": "PBE0", "charge": 1}, {"electronic_temperature": "0.1 Ha", "states": 30}, {"state": "s1"}],
    ids=["hartree-fock", "pbe0, open shell", "free energy", "singlet"],
)
def test_self_consistent_forces_are_the_derivative_of_the_energy(system):
    atoms, direction = water(), np.random.default_rng(0).normal(size=(3, 3))
    atoms.set_cell([3.0, 3.4, 3.2])
    scf = {"tolerance": "1e-13 Ha", "max_iterations": 300}
    atoms.calc = GPUAIMD(
        backend="cpu", periodic=True, basis={"kind": "plane-waves", "cutoff": "30 Ry"}, scf=scf, **system
    )
    found, start, energies = -np.vdot(atoms.get_forces(), direction), atoms.get_positions(), []
    for step in (3e-4, -3e-4):
        atoms.positions = start + step * direction
        energies.append(atoms.get_potential_energy())
    assert found == pytest.approx((energies[0] - energies[1]) / 6e-4, rel=1e-4, abs=2e-4)


@CASES
def test_the_operator_is_the_derivative_of_the_energy(backend_name, basis, xc, spins):
    check_operator(*setting(backend_name, BASES[basis], xc, spins))
