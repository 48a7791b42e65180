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
