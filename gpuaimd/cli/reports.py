"""The commands that analyse finished runs: `spectrum` and `free-energy`."""

from collections.abc import Sequence
from pathlib import Path

from gpuaimd.analysis.free_energy import find_profile, write_profile
from gpuaimd.analysis.recording import Recording
from gpuaimd.analysis.spectrum import find_spectra
from gpuaimd.analysis.spectrum_files import write_spectra
from gpuaimd.cli.tables import format_rows
from gpuaimd.cli.terminal import Terminal
from gpuaimd.settings.units import read_option
from gpuaimd.storage.folder import RunFolder


def show_spectra(
    terminal: Terminal, folders: Sequence[Path], output: Path, *, window: str, skip: str, up_to: str | None, modes: bool
) -> None:
    """Write the spectra of the runs in `folders` to `output`, and print their peaks.

    `skip` is a time and `up_to` an energy, each with its unit as the user wrote it.
    """
    start = read_option("--skip", skip, "time", zero_allowed=True)
    highest = read_option("--up-to", up_to, "energy") if up_to else None
    runs = [Recording(RunFolder(folder), start) for folder in folders]
    spectra = find_spectra(runs, window=window.lower(), highest=highest, modes=modes)
    write_spectra(spectra, output)
    terminal.say(format_rows(spectra.peaks, 5) or "No peak was found.")
    terminal.say(f"Wrote spectrum.csv, peaks.csv and spectrum.png in {output}")


def show_free_energy(terminal: Terminal, folders: Sequence[Path], output: Path, *, skip: str) -> None:
    """Write the free-energy profile of the runs in `folders` to `output`, and print its table.

    `skip` is the time to leave out of each run, with its unit as the user wrote it.
    """
    start = read_option("--skip", skip, "time", zero_allowed=True)
    runs = [Recording(RunFolder(folder), start) for folder in dict.fromkeys(folders)]
    terminal.say(format_rows(write_profile(find_profile(runs), runs[0], output), 4))
    terminal.say(f"Wrote free-energy.csv and free-energy.png in {output}")
