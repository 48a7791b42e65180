"""The device's memory: the stand-in's count of it, a device that is full, and the estimate against the peak."""

import numpy as np
import pytest
from device_memory import device_with, quick_kernels
from support import REAL_GPU, assert_identical, h2, invoke, make_backend, succeed, write_input

from gpuaimd.dynamics.integrator import Integrator

pytestmark = pytest.mark.skipif(REAL_GPU, reason="the stand-in is not in use")


def test_the_standin_counts_each_block_once_until_its_last_view_is_gone():
    backend = make_backend("cuda")
    with device_with(4096) as peak:
        view = backend.zeros((65,))[3:].view(np.complex128)
        assert backend.free_memory() == 4096 - 1024
        view += view * 2
        assert (backend.free_memory(), peak()) == (4096 - 1024, 1024 + 512)
        with pytest.raises(MemoryError, match="Out of memory allocating 3,584 bytes"):
            backend.zeros((385,))
        del view
        assert backend.free_memory() == 4096


def test_batches_do_not_follow_the_free_memory():
    with device_with(1e5):
        crowded = make_backend("cuda").batch_bytes()
    assert crowded == make_backend("cuda").batch_bytes()


def test_a_device_that_fills_up_is_a_clear_error_and_the_run_resumes(tmp_path, monkeypatch):
    path = write_input(tmp_path, h2(), dynamics={"steps": 4}, output={"checkpoint_every": 1})
    step = Integrator.step

    def crowded_step(self, done):
        with device_with(0 if done == 2 else 1e9):
            step(self, done)

    with quick_kernels():
        succeed(invoke("run", path, "-o", tmp_path / "unbroken", "--backend", "cuda"))
        with monkeypatch.context() as patches:
            patches.setattr(Integrator, "step", crowded_step)
            result = invoke("run", path, "-o", tmp_path / "run", "--backend", "cuda")
        assert result.returncode == 2
        assert result.stderr.startswith("error: The GPU is full: Out of memory allocating")
        assert "Use more GPUs" in result.stderr
        with device_with(5e7):
            assert "Resuming at step 2" in succeed(invoke("resume", tmp_path / "run", "--backend", "cuda")).stdout
    assert_identical(tmp_path / "run", tmp_path / "unbroken")
