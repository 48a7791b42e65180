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
    return request.param


@pytest.fixture
def backend(backend_name):
    return support.make_backend(backend_name)


@pytest.fixture
def cpu():
    return support.make_backend("cpu")
