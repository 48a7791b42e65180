"""Set up the kernel cache, the CuPy stand-in and Hypothesis, and provide the back ends as fixtures."""

import os
import sys
import tempfile
from pathlib import Path

import pytest
from hypothesis import settings

os.environ.setdefault("GPUAIMD_CACHE", str(Path(tempfile.gettempdir(), f"gpuaimd-tests-{os.getuid()}")))
os.environ["OMP_NUM_THREADS"] = "1"  # the tests run side by side

import support

if not support.REAL_GPU:
    sys.path.insert(0, str(support.STANDIN))

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(params=support.BACKENDS)
def backend_name(request):
    """Return the name of each back end in turn."""
    return request.param


@pytest.fixture
def backend(backend_name):
    """Return each back end in turn, with one thread on one MPI rank."""
    return support.make_backend(backend_name)


@pytest.fixture
def cpu():
    """Return the cpu back end, with one thread on one MPI rank."""
    return support.make_backend("cpu")
