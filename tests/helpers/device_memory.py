"""Measures the peak of a run's memory on the stand-in for CuPy."""

import gc
from contextlib import contextmanager
from unittest.mock import patch

from support import make_backend

from gpuaimd.compute.backends import cuda


@contextmanager
def quick_kernels():
    """Let the stand-in's arrays go through the cpu back end's kernels, which are far quicker than the emulated ones."""
    cpu = make_backend("cpu")

    def launch(_, kernel, groups, arguments):
        cpu.launch(kernel, groups, *(getattr(value, "_host", value) for value in arguments))

    with patch.object(cuda.CudaBackend, "_launch", launch):
        yield


@contextmanager
def device_with(free):
    """Leave the stand-in this many `free` bytes, and yield a function that gives the most that were since taken."""
    import cupy

    pool = cupy.get_default_memory_pool()
    gc.collect()
    before = pool.used_bytes()
    pool.peak = before
    with patch.object(pool, "capacity", before + int(free)):
        yield lambda: pool.peak - before
