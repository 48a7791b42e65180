"""The life of NCCL's communicators, GPUs that a scheduler hides, and transposes that overlap with work."""

import json
import re

import pytest
from support import HELPERS, REAL_GPU, TESTS, launch, succeed

from gpuaimd.compute.parallel.launcher import SLURM_GPU_OPTIONS

pytestmark = pytest.mark.skipif(REAL_GPU, reason="the stand-in is not in use")


def _run(folder, *checks):
    """Run functions of nccl_checks.py on two ranks, and return the completed process and each rank's report."""
    result = launch(folder, *checks, ranks=2, program=[HELPERS / "nccl_checks.py"], cuda=True)
    return result, [json.loads(path.read_text()) for path in sorted(folder.glob("*.json"))]


@pytest.fixture(scope="module")
def reports(tmp_path_factory):
    """Return both ranks' reports of the checks that end well."""
    result, found = _run(tmp_path_factory.mktemp("nccl"), "build_many_meshes", "overlap_transposes", "hide_devices")
    assert "--gpu-bind=none" in succeed(result).stderr
    assert len(found) == 2
    return found


def test_meshes_share_communicators_that_all_ranks_destroy_in_one_order(reports):
    first, second = (report["history"] for report in reports)
    assert first == second
    created = [name for event, name in first if event == "create"]
    assert 1 < len(created) < 4  # for over forty meshes
    assert first[len(created) :] == [["destroy", name] for name in reversed(created)]
    assert reports[0]["sum"] == 2


@pytest.mark.slow
def test_communicators_are_aborted_after_a_failure(tmp_path):
    result, found = _run(tmp_path, "fail")
    assert "planted" in result.stderr
    assert [[event for event, _ in report["history"]] for report in found] == 2 * [["create", "abort"]]


def test_confined_devices_fall_back_to_mpi_or_are_refused(reports):
    for report in reports:
        assert report["confined"] == ["mpi", 2]
        assert "--gpu-bind=none" in report["refusal"]
        assert report["masked"] == "nccl"


def test_transposes_overlap_with_work_on_a_stream_of_high_priority(reports):
    for report in reports:
        assert report["priority"] < 0
        assert min(report["launches"]) > 0
        assert report["difference"] < 1e-13


def test_scripts_and_manual_never_bind_a_rank_to_its_gpu_alone():
    paths = [*TESTS.parent.glob("runs/*.sbatch"), *TESTS.parent.glob("docs/*.md")]
    commands = [line for path in paths for line in re.findall(r"sbatch .*--gpus-per-task.*", path.read_text())]
    assert commands
    assert all(" ".join(SLURM_GPU_OPTIONS) in line for line in commands)
