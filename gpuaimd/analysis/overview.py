"""overview.png: a run's health at a glance."""

from contextlib import suppress
from pathlib import Path

import numpy as np
from ase import Atoms
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gpuaimd.analysis.liquid import mean_square_displacements, radial_distributions
from gpuaimd.analysis.recording import even_frames
from gpuaimd.analysis.reports import save
from gpuaimd.arrays import Floats
from gpuaimd.errors import InputError
from gpuaimd.storage.folder import RunFolder
from gpuaimd.storage.table import read_table
from gpuaimd.storage.trajectory import FrameRecords, read_system

Columns = dict[str, Floats]

_MOST_FRAMES = 4000
_MOST_SAMPLED_ATOMS = 2000  # over all frames; each costs a search for its neighbours
# Each is drawn if the run wrote its column.
_ENERGIES = (
    "potential",
    "kinetic",
    "conserved",
    "fictitious_kinetic",
    "field_work",
    "absorbed",
    "thermostat",
    "barostat",
)


def plot_overview(folder: RunFolder) -> Path:
    """Draw a run's overview.png, and return its path.

    It shows the dynamics so far or, before there are any, the convergence of the SCF.
    """
    table = read_table(folder.observables) if folder.observables.is_file() else {}
    scf = read_table(folder.scf) if folder.scf.is_file() else {}
    steps = len(table.get("step", ()))
    iterations = len(scf.get("iteration", ()))
    figure = Figure(figsize=(11, 7), dpi=110, layout="constrained")
    try:
        if steps > 1 or (steps == 1 and iterations == 0):
            _draw_dynamics(figure, table, folder)
        elif folder.holds_run():
            _draw_convergence(figure, scf)
        else:
            raise InputError(f"{folder.path} holds no run. Give the folder that `gpuaimd run` wrote.")
    except KeyError as error:
        raise InputError(f"A table in {folder.path} lacks the column {error}. Put the original back.") from None
    figure.suptitle(folder.path.resolve().name.encode(errors="replace").decode(), parse_math=False)
    save(figure, folder.overview)
    return folder.overview


def _draw_dynamics(figure: Figure, table: Columns, folder: RunFolder) -> None:
    """Draw four panels, and for a system that is periodic along all axes a third column with g(r)."""
    system = Atoms()
    with suppress(InputError):  # a kill can ruin the trajectory until the next resume
        system = read_system(folder)
    is_bulk = system.pbc.all()
    if is_bulk:
        figure.set_figwidth(15)
    panels = figure.subplots(2, 3 if is_bulk else 2)
    _draw_energies(panels[0, 0], table)
    _draw_temperature(panels[0, 1], table)
    _draw_conservation(panels[1, 0], table)
    if not system.pbc.any():
        _draw_dipole(panels[1, 1], table)
        return
    frames = even_frames(folder, len(system), _MOST_FRAMES)
    if len(frames) == 0:
        return
    _draw_diffusion(panels[1, 1], frames, system)
    if is_bulk:
        grid = panels[0, 2].get_gridspec()
        for axes in panels[:, 2]:
            axes.remove()
        _draw_radial_distributions(figure.add_subplot(grid[:, 2]), frames, system)


def _draw_energies(axes: Axes, table: Columns) -> None:
    time = table["time_fs"]
    for name in _ENERGIES:
        column = table.get(f"{name}_ha")
        if column is not None:
            axes.plot(time, 1e3 * (column - column[0]), label=name.replace("_", " "))
    axes.set(title="Energies", ylabel="change since the start (mHa)")
    axes.legend()


def _draw_temperature(axes: Axes, table: Columns) -> None:
    axes.plot(table["time_fs"], table["temperature_k"], color="C3")
    axes.set(title="Temperature of the nuclei", ylabel="K")


def _draw_dipole(axes: Axes, table: Columns) -> None:
    time = table["time_fs"]
    for axis in "xyz":
        column = table.get(f"dipole_{axis}_au", np.nan * time)
        is_sampled = np.isfinite(column)
        axes.plot(time[is_sampled], column[is_sampled], label=axis)
    axes.set(title="Dipole", ylabel="e bohr", xlabel="time (fs)")
    axes.legend()


def _draw_diffusion(axes: Axes, frames: FrameRecords, system: Atoms) -> None:
    lags = slice(len(frames) // 2 + 1)  # longer ones have too few origins
    cells = frames["edges"] if system.pbc.all() else None
    curves = mean_square_displacements(frames["position"], system.numbers, system.get_masses(), cells)
    for symbol, values in curves.items():
        axes.plot(frames["time"][lags] - frames["time"][0], values[lags], label=symbol)
    axes.set(title="Mean-square displacement", xlabel="lag (fs)", ylabel="Å²")
    axes.legend()


def _draw_radial_distributions(axes: Axes, frames: FrameRecords, system: Atoms) -> None:
    stride = max(1, len(frames) * len(system) // _MOST_SAMPLED_ATOMS)
    sampled = frames[::stride]
    r, distributions = radial_distributions(sampled["position"], system.numbers, sampled["edges"])
    for pair, values in distributions.items():
        axes.plot(r, values, label=pair)
    axes.set(title="Radial distribution", xlabel="r (Å)", ylabel="g(r)")
    axes.legend()


def _draw_conservation(axes: Axes, table: Columns) -> None:
    error = table["conserved_ha"] - table["conserved_ha"][0]
    axes.plot(table["time_fs"], 1e6 * error, color="C2")
    title = f"Energy conserved to {np.abs(error).max():.1e} Ha"
    overlap_errors = table.get("orthonormality_error", np.zeros(0))
    if np.isfinite(overlap_errors).any():
        title += f", overlaps to {np.nanmax(overlap_errors):.0e}"
    axes.set(title=title, ylabel="error of the conserved energy (µHa)", xlabel="time (fs)")


def _draw_convergence(figure: Figure, scf: Columns) -> None:
    energy, error = figure.subplots(1, 2)
    iterations = scf.get("iteration", np.zeros(0))
    energy.plot(iterations, scf.get("energy_ha", []), "o-")
    energy.set(title="Ground-state energy", xlabel="iteration", ylabel="Ha")
    error.semilogy(iterations, scf.get("error_ha", []), "o-", color="C3")
    error.set(title="Its estimated error", xlabel="iteration", ylabel="Ha")
