"""The work of `spectrum`, `compare` and `free-energy`."""

import json
from collections.abc import Sequence
from pathlib import Path

from gpuaimd.analysis.free_energy import find_profile, write_profile
from gpuaimd.analysis.recording import Recording
from gpuaimd.analysis.reports import Row, write_csv
from gpuaimd.analysis.spectrum import find_spectra
from gpuaimd.analysis.spectrum_files import write_spectra
from gpuaimd.cli.tables import format_rows
from gpuaimd.cli.terminal import Terminal
from gpuaimd.compute.backends.choose import choose_backend
from gpuaimd.compute.parallel.ranks import world
from gpuaimd.diagnostics.comparison import FORCE_ERROR, Comparison, Trial, recommended
from gpuaimd.errors import NumericalError
from gpuaimd.settings.reading import read_assignments, read_input
from gpuaimd.settings.units import read_option
from gpuaimd.storage.folder import RunFolder


def show_spectra(
    terminal: Terminal, folders: Sequence[Path], output: Path, *, window: str, skip: str, up_to: str | None, modes: bool
) -> None:
    start, highest = (
        read_option("--skip", skip, "time", zero_allowed=True),
        up_to and read_option("--up-to", up_to, "energy"),
    )
    runs = [Recording(RunFolder(folder), start) for folder in folders]
    spectra = find_spectra(runs, window=window.lower(), highest=highest or None, modes=modes)
    write_spectra(spectra, output)
    terminal.say(format_rows(spectra.peaks, 5) or "No peak was found.")
    terminal.say(f"Wrote spectrum.csv, peaks.csv and spectrum.png in {output}")


def show_comparison(
    terminal: Terminal, input_file: Path, folder: Path, *, duration: str, backend: str, threads: int | None,
    assignments: Sequence[str],
) -> None:  # fmt: skip
    ranks, settings = world(), read_input(input_file, read_assignments(assignments))
    length = read_option("--duration", duration, "time").text
    outcomes = dict(Comparison(settings, folder, length, choose_backend(backend, threads, ranks), ranks).outcomes())
    trials = [outcome for outcome in outcomes.values() if isinstance(outcome, Trial)]
    rows = list(map(_row, trials))
    ranks.on_root(lambda: write_csv(folder / "comparison.csv", rows))
    terminal.say(f"\n{format_rows(rows, 3)}\n")
    for method, outcome in outcomes.items():
        if isinstance(outcome, str):
            terminal.say(f"{method} is left out: {outcome}.")
    if not trials:
        raise NumericalError("No method could follow this system. Check the structure, and refine the basis.")
    best = recommended(trials)
    reason = f"the fastest whose forces are within {FORCE_ERROR:.0%} of the ground state's"
    terminal.say(f"Use {best.method}: it is {reason if best.force_error <= FORCE_ERROR else 'the most accurate'}.\n")
    keys = {"method": best.method} | best.keys
    terminal.say("\n".join(["[dynamics]", *(f"{key} = {json.dumps(value)}" for key, value in keys.items())]))


def _row(trial: Trial) -> Row:
    return {
        "method": trial.method,
        "setting": ", ".join(f"{key} = {value}" for key, value in trial.keys.items() if key != "timestep"),
        "timestep": trial.keys["timestep"],
        "seconds_per_ps": trial.seconds_per_ps,
        "memory_mb": trial.memory_bytes / 1e6,
        "drift_ha_per_atom_ps": trial.drift,
        "force_error": trial.force_error,
    }


def show_free_energy(terminal: Terminal, folders: Sequence[Path], output: Path, *, skip: str) -> None:
    start = read_option("--skip", skip, "time", zero_allowed=True)
    runs = [Recording(RunFolder(folder), start) for folder in dict.fromkeys(folders)]
    terminal.say(format_rows(write_profile(find_profile(runs), runs[0], output), 4))
    terminal.say(f"Wrote free-energy.csv and free-energy.png in {output}")
