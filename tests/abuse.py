"""Breaks runs for test_crashes.py and resumes them. Each is a fork of this process, which saves the imports."""

import json
import os
import random
import resource
import signal
import sys
from pathlib import Path

from gpuaimd.analysis import overview
from gpuaimd.cli import app, running  # noqa: F401
from gpuaimd.dynamics.ehrenfest import Ehrenfest
from gpuaimd.storage.folder import RunFolder

overview.plot_overview = lambda folder: None


def carry_on(path, folder, prepare=lambda: None):
    """Run or resume, as a batch script would. Returns the exit status."""
    if child := os.fork():
        return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    words = ["resume", folder] if RunFolder(folder).holds_run() else ["run", path, "-o", folder]
    prepare()
    try:
        app.app([*map(str, words), "--backend", "cpu"])
    except SystemExit as end:
        os._exit(end.code or 0)


def kill(path, parent, seed, kills):
    """SIGKILL at a random call into compiled code. Most of those are in h5py, with a file half written."""
    moments, notes, places = random.Random(int(seed)), Path(f"{parent}.place"), []

    def arm(countdown):
        def watch(frame, event, argument):
            nonlocal countdown
            if event == "c_call" and Path(parent).exists() and (countdown := countdown - 1) <= 0:
                while frame.f_back and "/gpuaimd/" not in frame.f_code.co_filename:
                    frame = frame.f_back
                notes.write_text(Path(frame.f_code.co_filename).name)
                os.kill(os.getpid(), signal.SIGKILL)

        Path(parent).mkdir(exist_ok=True)
        sys.setprofile(watch)

    runs = 0
    while len(places) < int(kills):
        folder, countdown = Path(parent, str(runs)), moments.randrange(120_000)
        status = carry_on(path, folder, lambda countdown=countdown: arm(countdown))
        assert status in (0, -signal.SIGKILL), status
        if status:
            places.append(notes.read_text())
            assert carry_on(path, folder) == 0 if len(places) == int(kills) else True
        runs += not status
    print(json.dumps(places))


def fill(path, parent):
    """From the sixth step on, no file may grow beyond a limit: each limit stops another kind of write."""

    def limit_later(size, step=Ehrenfest.step):
        steps = []

        def limited(self):
            steps.append(step(self))
            if len(steps) == 6:
                resource.setrlimit(resource.RLIMIT_FSIZE, (size, size))

        Ehrenfest.step = limited

    statuses = []
    for size in (0, 1100, 1600, 5000, 20_000, 60_000, 120_000, 200_000):
        statuses.append(carry_on(path, Path(parent, str(size)), lambda size=size: limit_later(size)))
        assert carry_on(path, Path(parent, str(size))) == 0
    print(json.dumps(statuses))


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
