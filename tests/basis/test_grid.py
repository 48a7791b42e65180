"""The real-space grid: its points, finite differences, Poisson solver and partition among MPI ranks."""

import numpy as np
import pytest
from scipy.special import erf
from support import make_basis, points_of

from gpuaimd.basis.grid.grid import build_grid
from gpuaimd.basis.grid.partition import Partition

ATOMS = np.array([[0.0, 0.1, -0.7], [0.6, 1.3, 0.9]])


@pytest.mark.parametrize("box", [False, True])
def test_grid_holds_exactly_the_points_asked_for(box):
    grid = build_grid(ATOMS, 0.41, 3.0, box=box)
    lattice = grid.origin + 0.41 * (np.indices(grid.shape + 8).reshape(3, -1).T - 4)
    in_box = ((lattice >= ATOMS.min(0) - 3) & (lattice <= ATOMS.max(0) + 3)).all(axis=1)
    wanted = in_box if box else np.linalg.norm(lattice[:, None] - ATOMS, axis=2).min(axis=1) <= 3
    np.testing.assert_array_equal(grid.contains(lattice), wanted)
    assert grid.size == wanted.sum()


def _derivative_errors(backend, spacing):
    """Return the L2 errors of the kinetic operator and of the gradient, each applied to a Gaussian."""
    basis, grid = make_basis(backend, [[0, 0, 0]], spacing, 5.5)
    r, used = points_of(grid)
    r -= np.array([[0.1], [-0.2], [0.15]])
    bell = used * np.exp(-(r**2).sum(0))
    source = backend.to_device(bell[None, None])
    out = basis.spaces[0].zeros(1)
    potential = backend.zeros((basis.fields.domain_size,))
    basis.fields.localise_potential(0 * potential, potential)
    basis.spaces[0].apply_local(potential, source, out, 1.0, None)
    gradient = backend.to_host(basis.fields.gradient(source[0]))[0]
    kinetic_error = backend.to_host(out)[0, 0] - (3 - 2 * (r**2).sum(0)) * bell
    gradient_error = gradient + 2 * r * bell
    return np.array([np.sqrt((error**2).sum() * spacing**3) for error in (kinetic_error, gradient_error)])


def test_finite_differences_are_of_eighth_order(cpu):
    orders = np.log(_derivative_errors(cpu, 0.2) / _derivative_errors(cpu, 0.16)) / np.log(0.2 / 0.16)
    np.testing.assert_allclose(orders, 8, atol=0.5)


def test_kinetic_ceiling_bounds_the_stencil_tightly(cpu):
    basis, grid = make_basis(cpu, [[0, 0, 0]], 0.5, 5)
    r, used = points_of(grid)
    checkerboard = (used * np.cos(np.pi * r.sum(0) / 0.5) * np.exp(-(r**2).sum(0) / 8))[None, None]
    energy = basis.spaces[0].kinetic_energy(checkerboard, np.ones(1)) / (checkerboard**2).sum()
    assert 0.97 * grid.kinetic_ceiling < energy < grid.kinetic_ceiling


def test_poisson_is_exact_for_a_charged_density_off_centre(backend):
    basis, grid = make_basis(backend, [[0, 0, 0], [1, 2.5, 0.5]], 0.35, 5)
    r, used = points_of(grid)
    density = 0
    wanted = 0
    for charge, width, centre in ((2.0, 1.0, (0.1, 0, 0.2)), (-0.7, 0.9, (1.1, 2.6, 0.3))):
        distance = np.linalg.norm(r.T - centre, axis=1)
        density += used * charge * np.exp(-((distance / width) ** 2)) / (np.pi * width**2) ** 1.5
        wanted += charge * erf(distance / width) / distance
    potential = backend.zeros(density.shape)
    basis.fields.coulomb_potential(backend.to_device(density), potential)
    assert np.abs(backend.to_host(potential) - wanted)[used].max() < 2e-8


@pytest.mark.parametrize(("groups", "domains"), [(1, 1), (3, 1), (1, 5), (2, 3), (4, 4)])
def test_partition_is_complete_and_even(groups, domains):
    grid = build_grid(ATOMS, 0.2, 7)
    partition = Partition(grid, groups, domains)
    shares = [share for domain in range(domains) for share in partition.domain_shares(domain)]
    np.testing.assert_array_equal(np.sort(np.concatenate(shares)), np.arange(len(grid.bricks)))
    assert max(map(len, shares)) < 1.08 * len(grid.bricks) / len(shares)
