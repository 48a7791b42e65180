"""Break runs for test_crashes.py and resume them. A run on one rank is a fork, which saves the imports."""

import itertools
import json
import os
import random
import resource
import signal
import sys
from functools import partial
from pathlib import Path

from gpuaimd.cli import app, running
from gpuaimd.compute.parallel.ranks import world
from gpuaimd.dynamics.methods.ehrenfest import Ehrenfest
from gpuaimd.simulation import run
from gpuaimd.storage import checkpoint
from gpuaimd.storage.folder import RunFolder
from gpuaimd.storage.trajectory import TrajectoryWriter

running.draw_overview = lambda terminal, folder: None


def carry_on(path, folder, prepare=lambda: None):
    """Run the input at `path` in a fork, or resume `folder` if it holds a run, and return the exit status.

    The fork calls `prepare` first, which may plant a fault.
    """
    child = os.fork()
    if child:
        return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    words = ["resume", folder] if RunFolder(folder).holds_run() else ["run", path, "-o", folder]
    prepare()
    try:
        app.app([*map(str, words), "--backend", "cpu"])
    except SystemExit as end:
        os._exit(end.code or 0)


def kill(path, parent, seed, kills):
    """Kill runs `kills` times with SIGKILL, resume them to their ends, and print the places of the kills as JSON.

    The kills come in turn at a random time, at a random call within the writing of a checkpoint, and at a random call
    within the writing of the trajectory. The run folders are numbered sub-folders of `parent`.
    """
    moments = random.Random(int(seed))
    notes = Path(f"{parent}.place")
    places = []

    def die(place):
        notes.write_text(place)
        os.kill(os.getpid(), signal.SIGKILL)

    def at_a_time(fraction):
        signal.signal(signal.SIGALRM, lambda *_: die("anywhere"))
        signal.setitimer(signal.ITIMER_REAL, 0.05 + 0.6 * fraction)

    def within(owner, name, most_calls, fraction):
        calls = itertools.count()
        function = getattr(owner, name)

        def count_call(*_):
            if next(calls) > fraction * most_calls:
                die(name)

        def monitored(*arguments):
            sys.setprofile(count_call)
            function(*arguments)
            sys.setprofile(None)

        setattr(owner, name, monitored)

    traps = (
        at_a_time,
        partial(within, run, "write_checkpoint", 60_000),
        partial(within, TrajectoryWriter, "_publish", 6000),
    )
    folder = Path(parent, "0")
    while len(places) < int(kills):
        status = carry_on(path, folder, partial(traps[len(places) % 3], moments.random()))
        assert status in (0, -signal.SIGKILL), status
        if status:
            places.append(notes.read_text())
        else:
            folder = Path(parent, str(int(folder.name) + 1))
    assert carry_on(path, folder) == 0
    print(json.dumps(places))


def fill(path, parent):
    """Imitate a full disk in several runs, resume each run, and print the exit statuses of the limited runs as JSON.

    From the sixth step on, no file may grow beyond a limit. Each limit stops another kind of write.
    """

    def limit_later(size, step=Ehrenfest.advance):
        steps = []

        def limited(self, drift):
            steps.append(step(self, drift))
            if len(steps) == 6:
                resource.setrlimit(resource.RLIMIT_FSIZE, (size, size))

        Ehrenfest.advance = limited

    statuses = []
    for size in (0, 1100, 1600, 5000, 20_000, 60_000, 120_000):
        statuses.append(carry_on(path, Path(parent, str(size)), lambda size=size: limit_later(size)))
        assert carry_on(path, Path(parent, str(size))) == 0
    print(json.dumps(statuses))


def break_rank(fault, rank, *words):
    """Run a command under MPI, with a `fault` on one `rank` once it has written a piece of its second checkpoint.

    The fault is "kill", or "fill" for a disk that is full for that rank alone.
    """
    write_piece = checkpoint.write_piece
    identifiers = set()

    def write_and_break(file, identifier, *arguments):
        write_piece(file, identifier, *arguments)
        identifiers.add(identifier)
        if len(identifiers) == 2 and fault == "kill":
            file.flush()
            os.kill(os.getpid(), signal.SIGKILL)
        if len(identifiers) == 2 and fault == "fill":
            resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))

    if world().rank == int(rank):
        checkpoint.write_piece = write_and_break
    app.app([*words, "--backend", "cpu"])


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
