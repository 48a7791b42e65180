"""A run that is killed, or whose disk fills, loses nothing and writes nothing twice."""

import json

import pytest
from support import HELPERS, assert_identical, h2, invoke, launch, succeed, write_input

ABUSE = [HELPERS / "abuse.py"]


@pytest.mark.parametrize(("stride", "seed"), [(1, 1), (7, 2)])
def test_25_kills_at_random_moments_lose_and_double_nothing(tmp_path, stride, seed):
    path = write_input(
        tmp_path, h2(), dynamics={"steps": 24}, output={"trajectory_every": stride, "checkpoint_every": 3}
    )
    succeed(invoke("run", path, "-o", tmp_path / "unbroken"))
    places = json.loads(succeed(launch("kill", path, tmp_path / "killed", seed, 25, program=ABUSE)).stdout)
    assert len(places) == 25
    assert set(places) == {"anywhere", "write_checkpoint", "_publish"}
    for folder in (tmp_path / "killed").iterdir():
        assert_identical(folder, tmp_path / "unbroken")
        assert not list(folder.glob(".*.partial"))


def test_a_write_that_fails_anywhere_loses_nothing(tmp_path):
    path = write_input(tmp_path, h2(), dynamics={"steps": 12}, output={"checkpoint_every": 4})
    succeed(invoke("run", path, "-o", tmp_path / "unbroken"))
    result = succeed(launch("fill", path, tmp_path / "full", program=ABUSE))
    assert set(json.loads(result.stdout)) == {74}
    assert "Traceback" not in result.stderr
    assert "What was written before is intact" in result.stderr
    for folder in (tmp_path / "full").iterdir():
        assert_identical(folder, tmp_path / "unbroken")


@pytest.mark.mpi
@pytest.mark.slow
def test_a_kill_or_a_full_disk_on_either_of_two_ranks_loses_nothing(tmp_path):
    path = write_input(tmp_path, h2(), dynamics={"steps": 14}, output={"checkpoint_every": 2}, parallel={"domains": 2})
    folder = tmp_path / "run"
    succeed(launch("run", path, "-o", tmp_path / "unbroken", "--backend=cpu", ranks=2))
    words = ("run", path, "-o", folder)
    for fault, rank in (("kill", 1), ("fill", 1), ("kill", 0), ("fill", 0)):
        result = launch("break_rank", fault, rank, *words, ranks=2, program=ABUSE)
        assert result.returncode not in (0, 1, 2)
        assert "Falling back" not in result.stderr
        if fault == "fill":
            assert result.returncode == 74
            assert result.stderr.count("What was written before is intact") == 1
        words = ("resume", folder)
    newest = max((folder / "checkpoint.parts").iterdir(), key=lambda part: part.stat().st_mtime_ns)
    newest.unlink()
    moved = folder.rename(tmp_path / "moved")
    result = succeed(launch("resume", moved, "--backend=cpu", ranks=2))
    assert result.stderr.count(f"{newest.name} is missing. Falling back") == 1
    assert_identical(moved, tmp_path / "unbroken")
    assert len(list((moved / "checkpoint.parts").iterdir())) == 2
    assert not list(moved.glob(".*.partial"))
