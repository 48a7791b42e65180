"""A checkpoint that several ranks write: any layout reads it, and no fault costs more than the newest one."""

import errno
import os
import shutil
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from itertools import count

import numpy as np
import pytest

from gpuaimd.compute.backends.host import NumpyBackend
from gpuaimd.compute.parallel.ranks import Ranks
from gpuaimd.compute.shard import Shard
from gpuaimd.errors import GpuaimdError, InputError, StorageError
from gpuaimd.storage import parts
from gpuaimd.storage.checkpoint import newest_whole_checkpoint, open_checkpoint, write_checkpoint
from gpuaimd.storage.folder import RunFolder

SHAPE = (5, 2, 48, 64)
BACKEND = NumpyBackend()


class ThreadRanks(Ranks):
    """A rank that is a thread. Only the one that holds `turn` runs, and it lets go in each collective operation."""

    def __init__(self, rank, board, barrier, turn):
        self.rank = rank
        self.size = len(board)
        self.board = board
        self.barrier = barrier
        self.turn = turn

    def gather_all(self, value):
        self.board[self.rank] = value
        self.turn.release()
        try:
            self.barrier.wait()
            values = list(self.board)
            self.barrier.wait()
        finally:
            self.turn.acquire()
        return values

    def gather(self, value):
        values = self.gather_all(value)
        return values if self.is_root else []

    def broadcast(self, value):
        return self.gather_all(value)[0]

    def sum(self, values):
        return sum(self.gather_all(values))


def on_ranks(size, action):
    """Call `action` with each of so many ranks, and return each one's result or GpuaimdError."""
    shared = ([None] * size, threading.Barrier(size, timeout=60), threading.Lock())

    def act(rank):
        ranks = ThreadRanks(rank, *shared)
        with ranks.turn:
            try:
                return action(ranks)
            except GpuaimdError as error:
                return error

    with ThreadPoolExecutor(size) as pool:
        return list(pool.map(act, range(size)))


@pytest.fixture(autouse=True)
def short_records(monkeypatch):
    """Cut each row into several records, and let a reader hold fewer files open than there are parts."""
    monkeypatch.setattr(parts, "_RECORD_SIZE", 5 * 1024)
    monkeypatch.setattr(parts, "_MOST_OPEN_FILES", 2)


def shard_of(step, ranks, domains, shuffled=False):
    """Return a rank's share of the array of a step, on a mesh of state groups and so many domains."""
    group, domain = divmod(ranks.rank, domains)
    groups = ranks.size // domains
    rows = slice(SHAPE[0] * group // groups, SHAPE[0] * (group + 1) // groups)
    order = np.random.default_rng(domains).permutation(SHAPE[2]) if shuffled else np.arange(SHAPE[2])
    blocks = np.array_split(order, domains)[domain]
    whole = np.random.default_rng(step).random(SHAPE)
    return Shard(whole[rows][:, :, blocks].reshape(-1, SHAPE[1], len(blocks) * SHAPE[3]), SHAPE, rows, blocks)


def write_on(ranks, folder, step, domains, shuffled=False):
    state = {"step": step, "electrons": {"orbitals": shard_of(step, ranks, domains, shuffled)}}
    write_checkpoint(folder, state, ranks, BACKEND)


def write(folder, step, size=3, domains=3, shuffled=False):
    assert on_ranks(size, lambda ranks: write_on(ranks, folder, step, domains, shuffled)) == [None] * size


def load(path, ranks, domains=1, shuffled=False):
    """Return a checkpoint's step, having asserted that this rank gets that step's numbers."""
    with open_checkpoint(path, BACKEND) as saved:
        step = int(saved.value("step"))
        shard = shard_of(step, ranks, domains, shuffled)
        wanted = shard.array.copy()
        shard.array.fill(np.nan)
        saved.part("electrons").fill("orbitals", shard)
    np.testing.assert_array_equal(shard.array, wanted)
    return step


def resume(folder, size=1, domains=1, shuffled=False):
    """Return the step from which each rank would go on."""
    return on_ranks(size, lambda ranks: load(newest_whole_checkpoint(folder, ranks), ranks, domains, shuffled))


def part_files(folder):
    return set(folder.checkpoint_parts.glob("*"))


@pytest.fixture
def folder(tmp_path):
    """Return a folder in which three ranks have written the checkpoints of steps 1 and 2."""
    folder = RunFolder(tmp_path / "run")
    folder.path.mkdir()
    write(folder, 1)
    write(folder, 2)
    return folder


def newest_parts(folder):
    identifier = folder.checkpoint.read_bytes().split()[2].decode()
    return sorted(folder.checkpoint_parts.glob(f"{identifier}-*"))


LAYOUTS = [(1, 1, False), (3, 3, False), (4, 2, True), (7, 1, False), (5, 5, True)]  # ranks, domains, shuffled blocks


@pytest.mark.parametrize("writers", LAYOUTS, ids=str)
def test_any_layout_reads_what_any_has_written(tmp_path, writers):
    folder = RunFolder(tmp_path)
    write(folder, 7, *writers)
    assert len(part_files(folder)) == {1: 0, 3: 2, 4: 3, 7: 5, 5: 4}[writers[0]]  # two of seven ranks hold no state
    assert folder.checkpoint_parts.exists() == (writers[0] > 1)
    for readers in LAYOUTS:
        assert resume(folder, *readers) == [7] * readers[0]


def test_what_all_ranks_hold_is_stored_once_and_what_one_holds_is_stored(tmp_path):
    folder = RunFolder(tmp_path)

    def write_beads(ranks):
        state = {"step": 1, "electrons": {"orbitals": shard_of(1, Ranks(), 1)}}
        if ranks.rank == 2:
            state["bead"] = {"step": 2, "orbitals": shard_of(2, Ranks(), 1)}
        write_checkpoint(folder, state, ranks, BACKEND)

    on_ranks(3, write_beads)
    assert [path.name[-10:] for path in part_files(folder)] == ["00002.part"]
    assert resume(folder) == [1]
    shard = shard_of(0, Ranks(), 1)
    with open_checkpoint(folder.checkpoint, BACKEND) as saved:
        saved.fill("bead/orbitals", shard)
        np.testing.assert_array_equal(shard.array, shard_of(saved.value("bead/step"), Ranks(), 1).array)


@pytest.mark.parametrize(("size", "domains"), [(3, 3), (2, 2), (5, 1)])
def test_a_rank_checks_its_share_and_loads_little_more_than_its_own(folder, monkeypatch, size, domains):
    counts = threading.local()
    pread = os.pread

    def counted(descriptor, length, offset):
        counts.read += length
        return pread(descriptor, length, offset)

    def shares(ranks):
        counts.read = 0
        path = newest_whole_checkpoint(folder, ranks)
        checked = counts.read
        load(path, ranks, domains)
        return checked, counts.read - checked

    monkeypatch.setattr(os, "pread", counted)
    found = np.array(on_ranks(size, shares)) / (8 * np.prod(SHAPE) / size)
    assert found.max() < 1.15
    assert found.mean(axis=0).min() >= 1


def flip(path, place):
    data = bytearray(path.read_bytes())
    data[place] ^= 1
    path.write_bytes(data)


DAMAGE = {
    "first number": lambda folder, files: flip(files[0], 0),
    "last digest": lambda folder, files: flip(files[1], -1),
    "root's part": lambda folder, files: flip(folder.checkpoint, -100),
    "identifier": lambda folder, files: flip(folder.checkpoint, 22),
    "cut": lambda folder, files: os.truncate(files[1], files[1].stat().st_size - 1),
    "missing": lambda folder, files: files[0].unlink(),
    "another rank's": lambda folder, files: shutil.copy(files[0], files[1]),
    "an older one": lambda folder, files: shutil.copy(min(part_files(folder) - set(files)), files[0]),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_all_ranks_fall_back_from_a_damaged_part(folder, caplog, damage):
    DAMAGE[damage](folder, newest_parts(folder))
    for size in (1, 4):
        assert resume(folder, size) == [1] * size
    assert caplog.text.count("Falling back") == 2


def test_checkpoints_without_their_parts_are_refused_by_name(folder):
    missing = newest_parts(folder)[0].name
    shutil.rmtree(folder.checkpoint_parts)
    for error in resume(folder, 2):
        assert isinstance(error, InputError)
        assert f"its part checkpoint.parts/{missing} is missing" in str(error)


def test_a_part_that_changes_after_the_check_is_not_loaded(folder):
    path = newest_whole_checkpoint(folder, Ranks())
    flip(newest_parts(folder)[0], 0)
    with pytest.raises(InputError, match="has changed since it was checked"):
        load(path, Ranks())


def test_stale_parts_are_removed_and_nothing_else(folder):
    kept = {folder.checkpoint_parts / name for name in ("notes.txt", "my-00001.part", f"{'0' * 16}-00001.part.old")}
    for path in (*kept, folder.checkpoint_parts / f"{'0' * 16}-00001.part"):
        path.touch()
    copied = set(newest_parts(folder))
    copy = shutil.copy(folder.checkpoint, folder.path / "checkpoint.step-2.h5")
    for step in (3, 4, 5):
        write(folder, step)
    assert len(part_files(folder) - kept - copied) == 4
    assert load(copy, Ranks()) == 2
    assert load(folder.previous_checkpoint, Ranks()) == 4
    copy.unlink()
    for step in (6, 7):
        write(folder, step, 1, 1)
    assert part_files(folder) == kept


def test_an_overwritten_run_leaves_no_parts(folder):
    folder.create(overwrite=True)
    write(folder, 0, 1, 1)
    folder.unlock()
    assert sorted(path.name for path in folder.path.iterdir()) == [".lock", "checkpoint.h5"]


def test_a_kill_at_any_call_on_any_rank_leaves_whole_checkpoints(folder, tmp_path):
    copies = {}

    def copy_if_changed(frame, event, function):
        if event == "c_return" and function.__name__ in ("open", "write", "flush", "fsync", "replace", "unlink"):
            listing = frozenset((path, path.stat().st_ino, path.stat().st_size) for path in files())
            if listing not in copies:
                copies[listing] = RunFolder(shutil.copytree(folder.path, tmp_path / str(len(copies))))

    def files():
        return [*folder.path.iterdir(), *folder.checkpoint_parts.iterdir()]

    def watched(ranks):
        sys.setprofile(copy_if_changed)
        write_on(ranks, folder, 3, 3)
        sys.setprofile(None)

    on_ranks(3, watched)
    found = []
    for copy in copies.values():
        paths = (copy.checkpoint, copy.previous_checkpoint)
        found.append([load(path, Ranks()) if path.exists() else None for path in paths])
        assert resume(copy) == [found[-1][0] or 2]
        write(copy, 4)
        assert len(part_files(copy)) == 4
    assert found == [[2, 1]] * 7 + [[None, 2]] + [[3, 2]] * 3


@pytest.mark.parametrize(("name", "failing_call"), [("fsync", 0), ("fsync", 1), ("fsync", 2), ("replace", 0)])
def test_a_write_that_fails_on_any_rank_fails_on_all_and_leaves_nothing(folder, monkeypatch, name, failing_call):
    before = set(folder.path.rglob("*"))
    calls = count()
    function = getattr(os, name)

    def failing(*arguments):
        if next(calls) == failing_call:
            raise OSError(errno.ENOSPC, "")
        return function(*arguments)

    monkeypatch.setattr(os, name, failing)
    errors = on_ranks(3, lambda ranks: write_on(ranks, folder, 3, 3))
    assert [type(error) for error in errors] == [StorageError] * 3
    assert set(folder.path.rglob("*")) == before
    assert [load(path, Ranks()) for path in (folder.checkpoint, folder.previous_checkpoint)] == [2, 1]
