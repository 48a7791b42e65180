"""The commands that start trial runs or checks: `selftest`, `compare` and `scaling`."""

import json
import shlex
from collections.abc import Sequence
from pathlib import Path

from gpuaimd.analysis.reports import Row, write_csv
from gpuaimd.cli.tables import format_rows
from gpuaimd.cli.terminal import Terminal
from gpuaimd.compute.backends.choose import choose_backend
from gpuaimd.compute.backends.cuda import NoGpuError
from gpuaimd.compute.parallel.ranks import Ranks, world
from gpuaimd.diagnostics.comparison import FORCE_ERROR, Comparison, Trial, recommended
from gpuaimd.diagnostics.scaling_study import Study
from gpuaimd.diagnostics.selftest import check_backend
from gpuaimd.errors import InputError, NumericalError
from gpuaimd.settings.reading import merged, read_assignments, read_input
from gpuaimd.settings.units import read_option


def show_selftest(terminal: Terminal, only: str | None) -> None:
    """Check each back end, or `only` that one, against NumPy, and print a line for each check.

    A back end that this machine lacks is skipped, unless it was asked for. A failed check raises NumericalError.
    """
    ranks = world()
    passed = 0
    failed = 0
    names = [only] if only else ["cuda", "cpu", "numpy"]
    for name in names:
        try:
            backend = choose_backend(name, None, ranks)
        except InputError as error:
            if only:
                raise
            terminal.say(f"skip  {name}: {error}")
            continue
        for check in check_backend(backend, ranks):
            if check.passed:
                passed += 1
            else:
                failed += 1
            verdict = "ok  " if check.passed else "FAIL"
            terminal.say(f"{verdict}  {backend.name}: {check.name}, off by {check.difference:.0e}")
    terminal.say(f"selftest: {passed} passed, {failed} failed")
    if failed:
        raise NumericalError("A back end disagrees with NumPy. Do not use it here, and report the lines above.")


def show_comparison(
    terminal: Terminal,
    input_file: Path,
    folder: Path,
    *,
    duration: str,
    backend: str,
    threads: int | None,
    assignments: Sequence[str],
) -> None:
    """Try each method of dynamics for `duration`, write comparison.csv, and print the [dynamics] to use."""
    ranks = world()
    settings = read_input(input_file, read_assignments(assignments))
    length = read_option("--duration", duration, "time").text
    comparison = Comparison(settings, folder, length, choose_backend(backend, threads, ranks), ranks)
    outcomes = dict(comparison.outcomes())
    trials = [outcome for outcome in outcomes.values() if isinstance(outcome, Trial)]
    rows = [_trial_row(trial) for trial in trials]
    ranks.on_root(lambda: write_csv(folder / "comparison.csv", rows))
    terminal.say(f"\n{format_rows(rows, 3)}\n")
    for method, outcome in outcomes.items():
        if isinstance(outcome, str):
            terminal.say(f"{method} is left out: {outcome}.")
    if not trials:
        raise NumericalError("No method could follow this system. Check the structure, and refine the basis.")
    _recommend(terminal, recommended(trials))


def _trial_row(trial: Trial) -> Row:
    return {
        "method": trial.method,
        "setting": ", ".join(f"{key} = {value}" for key, value in trial.keys.items() if key != "timestep"),
        "timestep": trial.keys["timestep"],
        "seconds_per_ps": trial.seconds_per_ps,
        "memory_mb": trial.memory_bytes / 1e6,
        "drift_ha_per_atom_ps": trial.drift,
        "force_error": trial.force_error,
    }


def _recommend(terminal: Terminal, best: Trial) -> None:
    """Print why a trial is the best, and its keys as TOML to paste into the input."""
    if best.force_error <= FORCE_ERROR:
        reason = f"the fastest whose forces are within {FORCE_ERROR:.0%} of the ground state's"
    else:
        reason = "the most accurate"
    terminal.say(f"Use {best.method}: it is {reason}.\n")
    keys = {"method": best.method} | best.keys
    lines = [f"{key} = {json.dumps(value)}" for key, value in keys.items()]
    terminal.say("\n".join(["[dynamics]", *lines]))


def show_scaling(
    terminal: Terminal,
    input_file: Path,
    folder: Path,
    *,
    ranks: str,
    study: str,
    steps: int,
    backend: str,
    assignments: Sequence[str],
    latency: float,
    bandwidth: float,
) -> None:
    """Time `steps` steps on each number of MPI ranks, and print the measured and the projected scaling.

    The projection takes `latency` in seconds per message and `bandwidth` in bytes per second. Cases that this machine
    cannot run are left as Slurm scripts in `folder`.
    """
    counts = _rank_counts(ranks)
    kinds = _study_kinds(study)
    settings = read_input(input_file, merged({"dynamics": {"steps": steps}}, read_assignments(assignments)))
    if settings.dynamics is None or not settings.dynamics.steps:
        raise InputError("A scaling study times steps. Give their number with --steps.")
    try:
        name = choose_backend(backend, 1, Ranks()).name
        is_here = True
    except NoGpuError:  # a login node can still write the scripts
        name = "cuda"
        is_here = False
    measured, projected, waiting = Study(settings, folder, kinds, name, is_here, counts, latency, bandwidth).carry_out()
    terminal.say(
        f"\nMeasured, with one thread on each rank. Traffic is rank 0's in one step.\n{format_rows(measured, 3)}"
    )
    terminal.say(
        f"\nProjection, not measured: the busiest rank's traffic in one step, at {1e6 * latency:g} us a message and "
        f"{bandwidth / 1e9:g} GB/s.\n{format_rows(projected, 3)}"
    )
    if waiting:
        terminal.say("\nThis machine cannot run these. Submit them, then repeat this command to gather their results:")
        terminal.say("\n".join(f"sbatch {shlex.quote(str(case.script))}" for case in waiting))
    terminal.say(f"\nWrote scaling.csv, projection.csv and scaling.png in {folder}")


def _rank_counts(text: str) -> list[int]:
    """Return the distinct numbers of --ranks, in ascending order."""
    words = text.replace(",", " ").split()
    if not words or not all(word.isdecimal() and int(word) > 0 for word in words):
        raise InputError(f"--ranks {text!r} is not a list of rank counts. Write it like 1,2,4.")
    return sorted(set(map(int, words)))


def _study_kinds(study: str) -> tuple[str, ...]:
    """Return the kinds of scaling that --study names."""
    match study.lower():
        case "strong" | "weak" as kind:
            return (kind,)
        case "both":
            return ("strong", "weak")
        case _:
            raise InputError(f"There is no study {study!r}. Choose strong, weak or both.")
