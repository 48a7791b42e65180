"""The stand-in's checks for races between blocks, 32-bit overflow and misalignment: planted faults, and the kernels."""

import numpy as np
import pytest
from support import REAL_GPU, make_backend

from gpuaimd.diagnostics.fourier_check import stage_differences
from gpuaimd.diagnostics.kernel_check import TOLERANCE, kernel_differences

pytestmark = pytest.mark.skipif(REAL_GPU, reason="the stand-in is not in use")

HEAD = """#define KERNEL(name, ...) extern "C" __global__ void name(__VA_ARGS__)
#line 1 "planted.h"
"""
# Each is right for some arguments, and faulty for others.
PLANTED = """KERNEL(shift, int read_step, int write_step, const double* source, double* out) {
    out[(long long)write_step * blockIdx.x] = source[(long long)read_step * blockIdx.x];
}
KERNEL(brick_start, int brick, double* out) { out[0] = brick * 64; }
KERNEL(load_pair, const double* source, double* out) { out[0] = reinterpret_cast<const double2*>(source)->y; }
"""
TOO_NARROW = """KERNEL(narrow, int row, int width, long long size, double* out) {
    out[row * width] = 1.0;
    const int first = row * size;
    out[first + blockIdx.x * blockDim.x] = 2.0;
    const int start = row * width;
    out[start + size * row + 2 * width + int(size % 64)] = 3.0;
}
"""


@pytest.fixture
def cupy(monkeypatch):
    """Return the stand-in, in its checked mode."""
    monkeypatch.setenv("STANDIN_CHECKS", "1")
    return pytest.importorskip("cupy")


@pytest.fixture
def planted(cupy):
    """Return a function that launches a kernel of PLANTED with one thread in each block."""
    module = cupy.RawModule(code=HEAD + PLANTED)

    def launch(name, blocks, *arguments):
        typed = [np.int32(value) if isinstance(value, int) else value for value in arguments]
        module.get_function(name)((blocks,), (1,), typed)

    return launch


@pytest.mark.parametrize(
    ("read_step", "write_step", "source_start", "out_start", "message"),
    [
        (1, 0, 4, 0, "block 1 writes byte 0 of argument 3, which block 0 writes"),
        (1, 1, 0, 1, "block 1 reads byte 8 of argument 2, which block 0 writes"),
        (1, 1, 1, 0, "block 1 writes byte 0 of argument 2, which block 0 reads"),
    ],
)
def test_a_race_between_blocks_is_caught_even_if_it_changes_no_value(
    cupy, planted, read_step, write_step, source_start, out_start, message
):
    zeros = cupy.zeros(8)
    with pytest.raises(RuntimeError, match=f"shift: a race between blocks: {message}"):
        planted("shift", 2, read_step, write_step, zeros[source_start:][:2], zeros[out_start:][:2])


def test_blocks_may_share_what_they_read_and_update_their_own_values(cupy, planted):
    values = cupy.asarray(np.arange(4.0))
    planted("shift", 4, 1, 1, values, values)
    planted("shift", 3, 0, 1, values[3:], values)
    assert cupy.asnumpy(values).tolist() == [3, 3, 3, 3]


def test_index_arithmetic_that_a_large_system_would_overflow_is_refused(cupy):
    with pytest.raises(OverflowError) as caught:
        cupy.RawModule(code=HEAD + TOO_NARROW)
    assert str(caught.value).splitlines() == [
        "planted.h:2: a product of two 32-bit variables",
        "planted.h:3: a 64-bit value is cut to 32 bits",
        "planted.h:3: a product of two 32-bit variables",  # as the compiler shortens it
        "planted.h:4: a product of two 32-bit variables",
        "planted.h:5: a product of two 32-bit variables",
    ]


def test_an_overflow_is_caught_when_it_happens(cupy, planted):
    out = cupy.zeros(1)
    planted("brick_start", 1, 2**25 - 1, out)
    assert cupy.asnumpy(out) == 2**31 - 64
    with pytest.raises(RuntimeError, match=r"planted\.h:4: integer overflow in a product"):
        planted("brick_start", 1, 2**25, out)


@pytest.mark.parametrize("fields", [2**32 + 1, np.int64(2**32 + 1)], ids=["python", "numpy"])
def test_an_int_argument_does_not_wrap_around(fields):
    backend = make_backend("cuda")
    values = backend.zeros((64,))
    with pytest.raises(OverflowError):
        backend.launch("add_density", 1, fields, 64, values, values, backend.zeros((64,)))


@pytest.mark.parametrize("blocks", [2**31, 2**32 + 1, np.int32(-(2**31))])
def test_too_many_blocks_are_refused(cupy, planted, blocks):
    with pytest.raises(RuntimeError, match="invalid launch configuration"):
        planted("brick_start", blocks, 0, cupy.zeros(1))


def test_a_misaligned_load_of_16_bytes_is_caught(cupy, planted):
    values = cupy.asarray(np.arange(4.0))
    out = cupy.zeros(1)
    planted("load_pair", 1, values[2:], out)
    assert cupy.asnumpy(out) == 3
    with pytest.raises(RuntimeError, match=r"planted\.h:5: a misaligned access"):
        planted("load_pair", 1, values[1:], out)


@pytest.mark.parametrize("part", [np.s_[0, 1:3], np.s_[1, :2], np.s_[:, :2]], ids=["start", "row", "pitch"])
def test_a_misaligned_complex_view_is_refused(cupy, part):
    values = cupy.zeros((2, 5))
    assert values[1, 1:].view(np.complex128).shape == (2,)
    with pytest.raises(ValueError, match="misaligned view"):
        values[part].view(np.complex128)


@pytest.mark.slow
@pytest.mark.usefixtures("cupy")
def test_every_kernel_and_transform_passes_the_checks():
    backend = make_backend("cuda")
    differences = kernel_differences(backend) | stage_differences(backend)
    assert {name: difference for name, difference in differences.items() if not difference < TOLERANCE} == {}
