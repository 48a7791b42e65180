"""overview.png: a run's health at a glance."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from matplotlib.figure import Figure

from gpuaimd.analysis.liquid import mean_square_displacements, radial_distributions
from gpuaimd.analysis.recording import even_frames
from gpuaimd.analysis.reports import save
from gpuaimd.arrays import Floats
from gpuaimd.errors import InputError
from gpuaimd.storage.folder import RunFolder
from gpuaimd.storage.table import read_table
from gpuaimd.storage.trajectory import read_system

Columns = dict[str, Floats]

_MOST_FRAMES = 4000
_MOST_SAMPLED_ATOMS = 2000  # over all frames; each costs a search for its neighbours


def plot_overview(folder: RunFolder) -> Path:
    """The dynamics so far or, before there are any, the ground state's convergence."""
    table, scf = (read_table(path) if path.is_file() else {} for path in (folder.observables, folder.scf))
    figure = Figure(figsize=(11, 7), dpi=110, layout="constrained")
    try:
        if len(table.get("step", ())) > 1 or (len(table.get("step", ())) and not len(scf.get("iteration", ()))):
            _dynamics(figure, table, folder)
        elif folder.holds_run():
            _convergence(figure, scf)
        else:
            raise InputError(f"{folder.path} holds no run. Give the folder that `gpuaimd run` wrote.")
    except KeyError as error:
        raise InputError(f"A table in {folder.path} lacks the column {error}. Put the original back.") from None
    figure.suptitle(folder.path.resolve().name.encode(errors="replace").decode(), parse_math=False)
    save(figure, folder.overview)
    return folder.overview


def _dynamics(figure: Figure, table: Columns, folder: RunFolder) -> None:
    system = Atoms()
    with suppress(InputError):  # a kill can ruin the trajectory until the next resume
        system = read_system(folder)
    if is_bulk := system.pbc.all():
        figure.set_figwidth(15)
    panels = figure.subplots(2, 2 + is_bulk)
    (energies, temperature), (conservation, fourth) = panels[:, :2]
    time = table["time_fs"]
    for name in (
        "potential",
        "kinetic",
        "conserved",
        "fictitious_kinetic",
        "field_work",
        "absorbed",
        "thermostat",
        "barostat",
    ):
        if (column := table.get(f"{name}_ha")) is not None:
            energies.plot(time, 1e3 * (column - column[0]), label=name.replace("_", " "))
    energies.set(title="Energies", ylabel="change since the start (mHa)")
    energies.legend()
    temperature.plot(time, table["temperature_k"], color="C3")
    temperature.set(title="Temperature of the nuclei", ylabel="K")
    _conservation(conservation, table)
    if not system.pbc.any():
        for axis in "xyz":
            sampled = np.isfinite(column := table.get(f"dipole_{axis}_au", np.nan * time))
            fourth.plot(time[sampled], column[sampled], label=axis)
        fourth.set(title="Dipole", ylabel="e bohr", xlabel="time (fs)")
        fourth.legend()
    elif len(frames := even_frames(folder, len(system), _MOST_FRAMES)):
        _diffusion(fourth, frames, system)
        if is_bulk:
            grid = panels[0, 2].get_gridspec()
            for axes in panels[:, 2]:
                axes.remove()
            _structure(figure.add_subplot(grid[:, 2]), frames, system)


def _diffusion(axes: Any, frames: Any, system: Atoms) -> None:
    lags = slice(len(frames) // 2 + 1)  # longer ones have too few origins
    cells = frames["edges"] if system.pbc.all() else None
    curves = mean_square_displacements(frames["position"], system.numbers, system.get_masses(), cells)
    for symbol, values in curves.items():
        axes.plot(frames["time"][lags] - frames["time"][0], values[lags], label=symbol)
    axes.set(title="Mean-square displacement", xlabel="lag (fs)", ylabel="Å²")
    axes.legend()


def _structure(axes: Any, frames: Any, system: Atoms) -> None:
    sampled = frames[:: max(1, len(frames) * len(system) // _MOST_SAMPLED_ATOMS)]
    r, distributions = radial_distributions(sampled["position"], system.numbers, sampled["edges"])
    for pair, values in distributions.items():
        axes.plot(r, values, label=pair)
    axes.set(title="Radial distribution", xlabel="r (Å)", ylabel="g(r)")
    axes.legend()


def _conservation(axes: Any, table: Columns) -> None:
    error = table["conserved_ha"] - table["conserved_ha"][0]
    axes.plot(table["time_fs"], 1e6 * error, color="C2")
    title = f"Energy conserved to {np.abs(error).max():.1e} Ha"
    if np.isfinite(sampled := table.get("orthonormality_error", np.zeros(0))).any():
        title += f", overlaps to {np.nanmax(sampled):.0e}"
    axes.set(title=title, ylabel="error of the conserved energy (µHa)", xlabel="time (fs)")


def _convergence(figure: Figure, scf: Columns) -> None:
    energy, error = figure.subplots(1, 2)
    iterations = scf.get("iteration", np.zeros(0))
    energy.plot(iterations, scf.get("energy_ha", []), "o-")
    energy.set(title="Ground-state energy", xlabel="iteration", ylabel="Ha")
    error.semilogy(iterations, scf.get("error_ha", []), "o-", color="C3")
    error.set(title="Its estimated error", xlabel="iteration", ylabel="Ha")
