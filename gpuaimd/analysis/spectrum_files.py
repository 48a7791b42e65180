"""Writes spectra as spectrum.csv, peaks.csv and spectrum.png."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gpuaimd.analysis.reports import save, write_csv
from gpuaimd.analysis.spectrum import EXTRAPOLATED, Spectra


class _Panel(NamedTuple):
    title: str
    ylabel: str
    xlabel: str
    decimals: int  # of a peak's label


_PANELS = {
    "vibrational": _Panel("Vibrational density of states", "modes per cm⁻¹", "wave number (cm⁻¹)", 0),
    "infrared": _Panel("Infrared absorption", "km/mol per cm⁻¹", "wave number (cm⁻¹)", 0),
    "absorption": _Panel("Absorption", "oscillator strength per eV", "energy (eV)", 2),
}
_MOST_LABELS = 12


def write_spectra(spectra: Spectra, folder: Path) -> None:
    """Write the curves as spectrum.csv, their peaks as peaks.csv, and a picture of both as spectrum.png."""
    has_several_runs = len({run for _, run in spectra.curves}) > 1
    header = [spectra.axis]
    for name, run in spectra.curves:
        header.append(f"{name} ({run})" if has_several_runs else name)
    rows = np.column_stack([spectra.grid, *spectra.curves.values()]).tolist()
    write_csv(folder / "spectrum.csv", [dict(zip(header, row, strict=True)) for row in rows])
    write_csv(folder / "peaks.csv", spectra.peaks, spectra.columns)

    shown = list(dict.fromkeys(name for name, _ in spectra.curves))
    figure = Figure(figsize=(10, 1 + 3.2 * len(shown)), dpi=110, layout="constrained")
    for axes, name in zip(figure.subplots(len(shown), squeeze=False).flat, shown, strict=True):
        _draw(axes, spectra, name)
    save(figure, folder / "spectrum.png")


def _draw(axes: Axes, spectra: Spectra, name: str) -> None:
    """Draw one spectrum of every run, mark the extrapolated peaks, and label the first run's highest peaks."""
    panel = _PANELS[name]
    curves = {run: curve for (spectrum, run), curve in spectra.curves.items() if spectrum == name}
    for run, curve in curves.items():
        axes.plot(spectra.grid, curve, label=run, linewidth=1.2)

    peaks = [row for row in spectra.peaks if row["spectrum"] == name]
    limits = [row[spectra.axis] for row in peaks if row.get("run") == EXTRAPOLATED]
    if limits:
        axes.vlines(limits, 0, 0.06, "k", transform=axes.get_xaxis_transform(), label="extrapolated to mu = 0")

    first_run = next(iter(curves))
    places = [row[spectra.axis] for row in peaks if row.get("run", first_run) == first_run]
    heights = np.interp(places, spectra.grid, curves[first_run])
    by_height = sorted(zip(heights, places, strict=True))
    for height, place in by_height[-_MOST_LABELS:]:
        text = f"{place:.{panel.decimals}f}"
        axes.annotate(text, (place, height), (0, 4), textcoords="offset points", ha="center", rotation=90, fontsize=8)

    end = _end_of_axis(spectra)
    top = 1.2 * max(curve[spectra.grid <= end].max() for curve in curves.values())
    axes.set(
        title=panel.title, ylabel=panel.ylabel, xlabel=panel.xlabel, xlim=(0, end), ylim=(0, top if top > 0 else 1)
    )
    axes.legend()


def _end_of_axis(spectra: Spectra) -> float:
    """Return where every panel ends: a little beyond the last peak, so that the panels line up."""
    places = [row[spectra.axis] for row in spectra.peaks if row["spectrum"] in ("vibrational", "absorption")]
    return min(1.25 * max(places, default=np.inf), spectra.grid[-1])
