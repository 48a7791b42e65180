import platform
import shutil
import subprocess
from functools import partial

import numpy as np
import pytest
from support import frames, h2, invoke, launch, make_backend, make_basis, series, succeed, summary, water, write_input

from gpuaimd.analysis.fourier_check import stage_differences
from gpuaimd.analysis.kernel_check import TOLERANCE, kernel_differences
from gpuaimd.compute import host_build, sources
from gpuaimd.compute.host import CpuBackend
from gpuaimd.compute.operations import horner
from gpuaimd.compute.twins import TWINS
from gpuaimd.compute.twins.atom_functions import solid_harmonics


@pytest.mark.parametrize("make", [lambda: CpuBackend(1), lambda: CpuBackend(3), lambda: make_backend("cuda")])
def test_every_kernel_matches_its_twin(make):
    differences = kernel_differences(make())
    assert differences.keys() == TWINS.keys()
    assert {name: off for name, off in differences.items() if not off < TOLERANCE} == {}


def test_selftest_fails_on_a_wrong_kernel(monkeypatch):
    right = TWINS["add_density"]
    monkeypatch.setitem(TWINS, "add_density", lambda g, f, n, weights, *rest: right(g, f, n, 1.000001 * weights, *rest))
    monkeypatch.setattr("gpuaimd.analysis.selftest._trajectory", lambda *_: np.zeros(1))
    monkeypatch.setattr("gpuaimd.analysis.selftest._serial_trajectory", lambda: np.zeros(1))
    result = invoke("selftest", "--backend", "cpu")
    assert result.returncode == 3
    assert [line.split()[3] for line in result.stdout.splitlines() if line.startswith("FAIL")] == ["add_density,"]


def test_solid_harmonics_are_orthonormal():
    cosines, weights = np.polynomial.legendre.leggauss(6)
    z, phi = (a.ravel() for a in np.meshgrid(cosines, np.arange(12) * np.pi / 6))
    vectors = np.array([np.sqrt(1 - z**2) * np.cos(phi), np.sqrt(1 - z**2) * np.sin(phi), z])
    values = solid_harmonics(np.arange(16), np.repeat(vectors[:, None], 16, axis=1))
    np.testing.assert_allclose(values * np.tile(weights, 12) * np.pi / 6 @ values.T, np.eye(16), atol=1e-13)


@pytest.mark.parametrize("spoil", [lambda a: a[::2], lambda a: a[:64].view(np.int64), lambda a: [0.0] * 64])
def test_launch_refuses_what_a_kernel_would_misread(backend, spoil):
    good = backend.zeros((64,))
    with pytest.raises(TypeError, match="source must be a contiguous float64"):
        backend.launch("add_density", 1, 1, 64, good, spoil(backend.zeros((128,))), good)


@pytest.mark.parametrize(("threads", "states"), [(1, 3), (2, 5), (3, 4), (4, 2)])
def test_a_replay_does_and_counts_what_the_launches_would(threads, states):
    backend = CpuBackend(threads)
    basis, _ = make_basis(backend, np.zeros((1, 3)), 0.5, 3.0)
    space, potential = basis.spaces[0], np.linspace(0, 1, basis.fields.size)

    def series(psi):
        horner(backend, partial(space.apply_local, potential), psi, [-0.01j, -0.005j, -0.003j])

    results = []
    for is_plain in (False, True):
        psi = space.smooth_noise(2 * states).reshape(states, 2, -1)
        with backend.profile.phase(str(is_plain)):
            space.each_batch(series, psi, is_plain=is_plain)
        results.append((psi.tobytes(), backend.profile.total((str(is_plain),)).flops))
    assert results[0] == results[1]
    assert backend.profile.tallies["True", "stencil"].calls == 3 * states


def test_threads_give_the_same_trajectory():
    from support import tiny

    from gpuaimd import Simulation

    threaded = list(Simulation(water(), backend="cpu", threads=2, **tiny()))
    np.testing.assert_allclose(
        series(threaded, "potential_ha"), series(frames(water()), "potential_ha"), atol=1e-11, rtol=0
    )


@pytest.mark.mpi
def test_without_a_compiler_it_says_so_once_and_runs_on_numpy(tmp_path):
    path = write_input(tmp_path, h2(), dynamics=None)
    hidden = {"PATH": str(tmp_path), "CXX": "", "CUDA_VISIBLE_DEVICES": ""}
    result = succeed(launch("run", path, "-o", tmp_path / "a", ranks=2, **hidden))
    assert (result.stdout + result.stderr).count("No C++ compiler") == 1
    assert summary(tmp_path / "a")["backend"] == "numpy"
    refused = launch("run", path, "-o", tmp_path / "b", "--backend", "cpu", **hidden)
    assert (refused.returncode, "Install g++" in refused.stderr, (tmp_path / "b").exists()) == (2, True, False)


def test_build_cache_is_keyed_by_cpu_and_survives_damage(tmp_path, monkeypatch):
    monkeypatch.setenv("GPUAIMD_CACHE", str(tmp_path))
    monkeypatch.setattr(host_build.sources, "assemble", lambda target: 'extern "C" int answer() { return 7; }')
    monkeypatch.setattr(
        host_build.ctypes, "CDLL", lambda path, load=host_build.ctypes.CDLL: load(_copy(path, tmp_path))
    )
    build = host_build.load_library.__wrapped__
    assert build().answer() == 7
    (library,) = (tmp_path / "kernels").iterdir()
    library.write_bytes(b"half a file")
    assert build().answer() == 7
    monkeypatch.setattr(host_build, "_machine", lambda: ["another cpu"])
    build()
    assert len(list((tmp_path / "kernels").iterdir())) == 2


def _copy(path, folder):
    """The loader remembers libraries by name, so each load gets a name of its own."""
    copy = folder / f"load-{len(list(folder.iterdir()))}.so"
    copy.write_bytes(host_build.Path(path).read_bytes())
    return str(copy)


# Every radix as a first, an inner and a last pass, and factors that have no butterfly.
LENGTHS = [1, 2, 7, 4, 6, 9, 16, 25, 36, 49, 64, 81, 100, 121, 144, 125, 140, 162, 242, 363, 13, 68, 169, 343]


@pytest.mark.parametrize("length", LENGTHS)
def test_the_stages_of_a_transform_are_numpys_at_any_length(length):
    for threads, shape in ((1, (length, 7, length)), (3, (6, length, 3))):
        differences = stage_differences(CpuBackend(threads), shape)
        assert len(differences) == 8
        assert max(differences.values()) < 1e-13, differences


def test_the_stages_of_a_transform_on_a_device_are_numpys():
    assert max(stage_differences(make_backend("cuda"), (6, 7, 10)).values()) < 1e-13


@pytest.mark.slow
@pytest.mark.parametrize(
    "compiler", ["g++ -march=x86-64", "g++ -march=x86-64-v3", "aarch64-linux-gnu-g++ -march=armv8-a"]
)
def test_the_kernels_compile_for_other_processors(tmp_path, compiler):
    name, target = compiler.split()
    if not shutil.which(name) or platform.machine() != "x86_64":
        pytest.skip(f"needs {name} on x86-64")
    (source := tmp_path / "kernels.cpp").write_text(sources.assemble("cpu"))
    flags = (*host_build.FLAGS, target, "-fopenmp", "-Wall", "-Werror")
    succeed(
        subprocess.run(
            [name, *flags, source, "-o", tmp_path / "kernels.so"], capture_output=True, text=True, check=False
        )
    )
    assert all(kernel.encode() in (tmp_path / "kernels.so").read_bytes() for kernel in sources.signatures())
