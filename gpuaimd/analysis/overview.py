"""overview.png: a run's health at a glance."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from gpuaimd.arrays import Floats
from gpuaimd.errors import InputError
from gpuaimd.files import replacing
from gpuaimd.storage.folder import RunFolder
from gpuaimd.storage.table import read_table

Columns = dict[str, Floats]


def plot_overview(folder: RunFolder) -> Path:
    """The dynamics so far or, before there are any, the ground state's convergence."""
    table, scf = (read_table(path) if path.is_file() else {} for path in (folder.observables, folder.scf))
    figure = Figure(figsize=(11, 7), dpi=110, layout="constrained")
    try:
        if len(table.get("step", ())) > 1 or (len(table.get("step", ())) and not len(scf.get("iteration", ()))):
            _dynamics(figure, table)
        elif folder.holds_run():
            _convergence(figure, scf)
        else:
            raise InputError(f"{folder.path} holds no run. Give the folder that `gpuaimd run` wrote.")
    except KeyError as error:
        raise InputError(f"A table in {folder.path} lacks the column {error}. Put the original back.") from None
    figure.suptitle(folder.path.resolve().name.encode(errors="replace").decode(), parse_math=False)
    save(figure, folder.overview)
    return folder.overview


def save(figure: Figure, path: Path) -> None:
    for axes in figure.axes:
        axes.grid(alpha=0.25)
    with RunFolder(path.parent).writing(), replacing(path) as scratch, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # a folder's name may be in any script
        figure.savefig(scratch, format="png")


def _dynamics(figure: Figure, table: Columns) -> None:
    (energies, temperature), (conservation, dipole) = figure.subplots(2, 2, sharex=True)
    time = table["time_fs"]
    for name in ("potential", "kinetic", "conserved"):
        energies.plot(time, 1e3 * (table[f"{name}_ha"] - table[f"{name}_ha"][0]), label=name)
    energies.set(title="Energies", ylabel="change since the start (mHa)")
    energies.legend()
    temperature.plot(time, table["temperature_k"], color="C3")
    temperature.set(title="Temperature of the nuclei", ylabel="K")
    _conservation(conservation, table)
    for axis in "xyz":
        dipole.plot(time, table[f"dipole_{axis}_au"], label=axis)
    dipole.set(title="Dipole", ylabel="e bohr", xlabel="time (fs)")
    dipole.legend()


def _conservation(axes: Any, table: Columns) -> None:
    error = table["conserved_ha"] - table["conserved_ha"][0]
    axes.plot(table["time_fs"], 1e6 * error, color="C2")
    title = f"Conservation: energy within {np.abs(error).max():.1e} Ha"
    if np.isfinite(sampled := table.get("orthonormality_error", np.zeros(0))).any():
        title += f", overlaps within {np.nanmax(sampled):.0e}"
    axes.set(title=title, ylabel="error of the conserved energy (µHa)", xlabel="time (fs)")


def _convergence(figure: Figure, scf: Columns) -> None:
    energy, error = figure.subplots(1, 2)
    iterations = scf.get("iteration", np.zeros(0))
    energy.plot(iterations, scf.get("energy_ha", []), "o-")
    energy.set(title="Ground-state energy", xlabel="iteration", ylabel="Ha")
    error.semilogy(iterations, scf.get("error_ha", []), "o-", color="C3")
    error.set(title="Its estimated error", xlabel="iteration", ylabel="Ha")
