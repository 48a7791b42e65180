"""Signals in every phase. A phase that never ends stands for a long one, so no test depends on a clock."""

import os
import signal
import subprocess
import time
from contextlib import contextmanager

import psutil
import pytest
from support import TESTS, assert_identical, command, environment, h2, invoke, succeed, summary, write_input

PATIENCE = 120  # seconds; only a fault comes near it

# At the given call of a function, the main thread blocks in a C call that no Python handler can interrupt, as it
# does in a kernel. It goes on when the test opens the gate.
STALLED = """
import ctypes, importlib, itertools, os, pathlib, signal, sys
from gpuaimd.__main__ import main
from gpuaimd.cli import signals

gate, place, call, grace = sys.argv[1:5]
del sys.argv[1:5]
signals.GRACE = float(grace)

def stall():
    signal.pthread_sigmask(signal.SIG_BLOCK, signals.SIGNALS)
    pathlib.Path(f"{gate}.{os.getpid()}").touch()
    ctypes.CDLL(None).open(os.fsencode(gate), os.O_RDONLY)

class Importer:
    def find_spec(self, name, path, target=None):
        if name == place:
            stall()

if ":" in place:
    module, names = place.split(":")
    *owners, name = names.split(".")
    owner = importlib.import_module("gpuaimd." + module)
    for part in owners:
        owner = getattr(owner, part)
    function = getattr(owner, name)
    calls = itertools.count(1)

    def stalling(*arguments, **keywords):
        if next(calls) == int(call):
            stall()
        return function(*arguments, **keywords)

    setattr(owner, name, stalling)
else:
    sys.meta_path.insert(0, Importer())
main()
"""
STEP = "dynamics.methods.ehrenfest:Ehrenfest.advance"
CHECKPOINT = "simulation.run:write_checkpoint"


def wait_for(condition, process):
    """Wait until `condition()` holds, and fail if the process ends first."""
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert process.poll() is None, process.communicate()
        assert time.monotonic() < deadline
        time.sleep(0.02)


@contextmanager
def started(words, **variables):
    """Yield a process with these environment variables, and kill it afterwards."""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(words, env=environment(**variables), **pipes) as process:
        try:
            yield process
        finally:
            process.kill()


@contextmanager
def stalled(folder, place, *words, call=1, grace=0.1, ranks=1):
    """Yield a command's process once each MPI rank blocks at `place`, an import or a function."""
    os.mkfifo(folder / "gate")
    with started(command(folder / "gate", place, call, grace, *words, ranks=ranks, program=("-c", STALLED))) as process:
        wait_for(lambda: len(list(folder.glob("gate.*"))) == ranks, process)
        yield process


def open_gate(folder):
    """Let a stalled process go on."""
    os.close(os.open(folder / "gate", os.O_WRONLY | os.O_NONBLOCK))


def stopped(process):
    """Check that the process ends with one clean stop and status 75, and return its output."""
    output, errors = process.communicate(timeout=PATIENCE)
    assert process.returncode == 75, output + errors
    assert "Traceback" not in errors
    assert output.count("Stopped by") == 1
    return output


@pytest.fixture
def run(tmp_path):
    """Return the command line of a run of six steps, with a checkpoint at every second step."""
    path = write_input(tmp_path, h2(), dynamics={"steps": 6}, output={"checkpoint_every": 2})
    return ("run", path, "-o", tmp_path / "run", "--backend=cpu")


def assert_resumes(folder, step):
    """Check that the run resumes at `step`, and ends bit for bit as an unbroken run does."""
    assert f"at step {step}." in succeed(invoke("resume", folder / "run")).stdout
    succeed(invoke("run", folder / "input.toml", "-o", folder / "unbroken"))
    assert_identical(folder / "run", folder / "unbroken")


@pytest.mark.parametrize(
    ("place", "name", "ranks"),
    [
        ("typer", "SIGINT", 1),
        ("numpy", "SIGUSR1", 1),
        ("simulation.engine:Engine.start", "SIGTERM", 1),
        pytest.param("cli.running:read_input", "SIGINT", 1, marks=pytest.mark.slow),
        pytest.param("typer", "SIGTERM", 2, marks=[pytest.mark.slow, pytest.mark.mpi]),
        pytest.param("simulation.engine:Engine.start", "SIGUSR1", 2, marks=[pytest.mark.slow, pytest.mark.mpi]),
    ],
)
def test_a_signal_in_the_set_up_ends_it_with_nothing_written(tmp_path, run, place, name, ranks):
    with stalled(tmp_path, place, *run, grace=1e6, ranks=ranks) as process:
        process.send_signal(getattr(signal, name))
        assert f"Stopped by {name} before the start. Nothing was started" in stopped(process)
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize("ranks", [1, pytest.param(2, marks=[pytest.mark.slow, pytest.mark.mpi])])
def test_a_long_step_is_left_and_the_run_resumes(tmp_path, run, ranks):
    with stalled(tmp_path, STEP, *run, call=4, ranks=ranks) as process:
        process.terminate()
        assert "The checkpoint of step 2 is intact" in stopped(process)
    assert "Stopped by SIGTERM" in (tmp_path / "run/run.log").read_text()
    if ranks == 1:
        assert_resumes(tmp_path, 2)
    else:
        assert "at step 2." in succeed(invoke("resume", tmp_path / "run")).stdout


def read_until(process, text):
    assert any(text in line for line in process.stdout)


@pytest.mark.parametrize(
    ("place", "call", "name", "step"),
    [(STEP, 3, "SIGUSR1", 3), pytest.param(CHECKPOINT, 2, "SIGTERM", 3, marks=pytest.mark.slow)],
)
def test_an_early_warning_awaits_the_step_and_any_signal_a_checkpoint(tmp_path, run, place, call, name, step):
    with stalled(tmp_path, place, *run, call=call, grace=0.1 if place == STEP else 3) as process:
        process.send_signal(getattr(signal, name))
        read_until(process, f"Heard {name}")  # said once the grace is over
        open_gate(tmp_path)
        stopped(process)
    assert summary(tmp_path / "run")["stopped_by"] == name
    assert_resumes(tmp_path, step)


@pytest.mark.slow
def test_a_second_signal_means_now(tmp_path, run):
    with stalled(tmp_path, STEP, *run, call=4, grace=1e6) as process:
        process.terminate()
        process.send_signal(signal.SIGINT)
        stopped(process)
    assert_resumes(tmp_path, 2)


@pytest.mark.slow
def test_a_signal_while_a_run_is_loaded_changes_nothing(tmp_path, run):
    succeed(invoke(*run))
    before = (tmp_path / "run/checkpoint.h5").read_bytes()
    with stalled(tmp_path, "simulation.engine:Engine.restore", "resume", tmp_path / "run", grace=1e6) as process:
        process.terminate()
        assert "nothing is lost" in stopped(process)
    assert (tmp_path / "run/checkpoint.h5").read_bytes() == before


@pytest.mark.parametrize("name", ["compare", "scaling", "selftest", "spectrum", "ipi"])
def test_the_other_commands_stop_too(tmp_path, name):
    arguments = [] if name == "selftest" else [tmp_path / "absent"]
    with stalled(tmp_path, "numpy", name, *arguments, grace=1e6) as process:
        process.send_signal(signal.SIGINT)
        assert "before the command had finished" in stopped(process)


@pytest.mark.slow
def test_a_stop_takes_the_compiler_with_it(tmp_path, run):
    compiler = tmp_path / "compiler"
    compiler.write_text(f'#!/bin/sh\ntouch "$0.reached"\nexec sleep {10 * PATIENCE}\n')
    compiler.chmod(0o755)
    with started(command(*run), CXX=str(compiler), GPUAIMD_CACHE=str(tmp_path), TMPDIR=str(tmp_path)) as process:
        wait_for((tmp_path / "compiler.reached").exists, process)
        children = psutil.Process(process.pid).children()
        process.terminate()
        assert "Nothing was started" in stopped(process)
    assert children
    for child in psutil.wait_procs(children, timeout=5)[1]:
        assert child.status() == psutil.STATUS_ZOMBIE


def test_a_command_gives_its_callers_handlers_back(tmp_path):
    before = signal.getsignal(signal.SIGINT)
    assert invoke("run", tmp_path / "absent.toml").returncode == 2
    assert signal.getsignal(signal.SIGINT) is before


@pytest.mark.parametrize(
    ("said", "status", "is_requeued"),
    [
        ("Stopped by walltime at step 3", 75, True),
        ("Stopped by SIGUSR1 before the start.", 75, True),
        ("Stopped by SIGTERM before the start.", 75, False),
        ("Finished", 0, False),
    ],
)
def test_the_batch_script_requeues_by_this_jobs_reason(tmp_path, said, status, is_requeued):
    scripts = {"gpuaimd": f"echo {said}; exit {status}", "squeue": "echo NONE", "scontrol": "echo scontrol $@"}
    for name, text in scripts.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{text}\n")
        (tmp_path / name).chmod(0o755)
    (tmp_path / "summary.json").write_text('{"stopped_by": "walltime"}')  # an earlier job's
    words = ["bash", TESTS.parent / "runs/requeue.sbatch", "input.toml", tmp_path]
    with started(words, PATH=f"{tmp_path}:{os.environ['PATH']}", LAUNCHER="env", SLURM_JOB_ID="7") as process:
        output, _ = process.communicate(timeout=PATIENCE)
    assert said in output
    assert ("scontrol requeue 7" in output) == is_requeued
    assert process.returncode == (0 if is_requeued else status)
