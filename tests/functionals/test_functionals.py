"""The exchange-correlation functionals against Libxc and at extreme densities, and the names that are refused."""

import numpy as np
import pytest

from gpuaimd import InputError
from gpuaimd.functionals.functional import find_functional


def evaluate(name, backend, density, gradient):
    """Evaluate the functional `name` on a back end, and return its results as a list of host arrays."""
    functional = find_functional(name)
    gradient = backend.to_device(gradient) if functional.uses_gradient else None
    values = functional.evaluate(backend, backend.to_device(density), gradient)
    return [backend.to_host(array) for array in vars(values).values() if array is not None]


@pytest.mark.parametrize("spins", [1, 2])
@pytest.mark.parametrize(
    ("ours", "libxc"),
    [
        ("PZ", "LDA_X,LDA_C_PZ"),
        ("LDA", "LDA_X,LDA_C_PW"),
        ("PBE", "GGA_X_PBE,GGA_C_PBE"),
        ("BLYP", "GGA_X_B88,GGA_C_LYP"),
        ("PBE0", "HYB_GGA_XC_PBEH"),
    ],
)
def test_kernels_agree_with_libxc(backend, ours, libxc, spins):
    random = np.random.default_rng(0)
    density = 10 ** random.uniform(-6, 1, 640) * random.uniform(0.02, 1, (spins, 640))
    gradient = random.normal(size=(spins, 3, 640)) * density[:, None] ** (4 / 3) * 5
    from_kernels = evaluate(ours, backend, density, gradient)
    from_libxc = evaluate(libxc, backend, density, gradient)
    for found, wanted in zip(from_kernels, from_libxc, strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-8, atol=1e-13)


@pytest.mark.parametrize("name", ["PZ", "LDA", "PBE", "BLYP", "OLYP"])
def test_vacuum_negative_and_fully_polarised_densities_stay_finite(backend, name):
    up, down = np.meshgrid(*[[-1e-6, 0, 1e-300, 1e-30, 1e-13, 1e-11, 1e-4, 3]] * 2)
    density = np.array([up.ravel(), down.ravel()])
    values = evaluate(name, backend, density, np.repeat(density[:, None], 3, axis=1))
    assert all(np.isfinite(array).all() for array in values)
    assert not values[0][density.max(axis=0) < 1e-12].any()


@pytest.mark.parametrize("spins", [1, 2])
@pytest.mark.parametrize("name", ["BLYP", "B3LYP"])
def test_a_density_that_passes_through_zero_digs_no_well(backend, name, spins):
    density = np.tile(np.geomspace(1e-12, 1e-4, 640), (spins, 1))
    _, potential, flux = evaluate(name, backend, density, np.full((spins, 3, 640), 1e-4))
    assert np.abs(potential).max() < 2
    assert np.abs(flux).max() < 1


@pytest.mark.parametrize(("name", "cause"), [("PBEE", "no functional"), ("SCAN", "not an LDA, a GGA"), ("", "not an")])
def test_unusable_functionals_are_refused(name, cause):
    with pytest.raises(InputError, match=cause):
        find_functional(name)
