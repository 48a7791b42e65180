"""The command `compare`, which starts trial runs."""

import json
from collections.abc import Sequence
from pathlib import Path

from gpuaimd.analysis.reports import Row, write_csv
from gpuaimd.cli.tables import format_rows
from gpuaimd.cli.terminal import Terminal
from gpuaimd.compute.backends.choose import choose_backend
from gpuaimd.compute.parallel.ranks import world
from gpuaimd.diagnostics.comparison import FORCE_ERROR, Comparison, Trial, recommended
from gpuaimd.errors import NumericalError
from gpuaimd.settings.reading import read_assignments, read_input
from gpuaimd.settings.units import read_option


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
