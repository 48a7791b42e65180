"""From run folders to spectrum.csv, peaks.csv and spectrum.png."""

import logging
from collections.abc import Sequence
from dataclasses import astuple, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from gpuaimd.analysis.absorption import absorption
from gpuaimd.analysis.modes import body_frame, hooke_fit
from gpuaimd.analysis.recording import Recording
from gpuaimd.analysis.reports import Row, save, write_csv
from gpuaimd.analysis.signals import WINDOWS
from gpuaimd.analysis.vibrations import Line, Vibrations
from gpuaimd.analysis.zero_mu import extrapolate, followed
from gpuaimd.arrays import Floats
from gpuaimd.errors import InputError
from gpuaimd.settings.units import ELECTRONVOLT, WAVE_NUMBER

log = logging.getLogger(__name__)

EXTRAPOLATED = "mu = 0"
_MOST_LABELS = 12
_PANELS = {
    "vibrational": ("Vibrational density of states", "modes per cm⁻¹", "wave number (cm⁻¹)"),
    "infrared": ("Infrared absorption", "km/mol per cm⁻¹", "wave number (cm⁻¹)"),
    "absorption": ("Absorption", "oscillator strength per eV", "energy (eV)"),
}


@dataclass
class Spectra:
    axis: str  # the name of the grid's column
    grid: Floats
    columns: tuple[str, ...]  # of `peaks`
    curves: dict[tuple[str, str], Floats] = field(default_factory=dict)  # by spectrum and run
    peaks: list[Row] = field(default_factory=list)

    def add_lines(self, spectrum: str, run: str, lines: Sequence[Line | None], hooke: Sequence[float] = ()) -> None:
        for n, line in enumerate(lines):
            if line is not None or hooke:  # a short run has Hooke's frequency for a mode that has no peak yet
                values = (spectrum, run, n + 1, *(astuple(line) if line else [None] * 3), hooke[n] if hooke else None)
                self.peaks.append(dict(zip(self.columns, values, strict=True)))


def find_spectra(runs: Sequence[Recording], *, window: str, highest: float | None, modes: bool) -> Spectra:
    """`highest` is the energy at which the grid ends."""
    if window not in WINDOWS:
        raise InputError(f"There is no window {window!r}. Choose one of {', '.join(WINDOWS)}.")
    if len({tuple(run.system.numbers) for run in runs}) > 1:
        raise InputError("These runs are of different atoms. Give runs of one system.")
    if any(run.settings.kick for run in runs):
        return _absorption(runs, window, (highest or 20 * ELECTRONVOLT) / ELECTRONVOLT)
    return _vibrations(runs, window, (highest or 5000 * WAVE_NUMBER) / WAVE_NUMBER, modes)


def _grid(runs: Sequence[Recording], highest: float, unit: float) -> Floats:
    """Sixteen points or more to a Fourier bin."""
    duration = max(run.timestep * run.column("step")[-1] for run in runs)
    return np.linspace(
        0, highest, 1 + 2500 * int(np.clip(np.ceil(16 * highest * unit * duration / (2 * np.pi) / 2500), 1, 400))
    )


def _absorption(runs: Sequence[Recording], window: str, highest: float) -> Spectra:
    spectra = Spectra("energy_ev", _grid(runs, highest, ELECTRONVOLT), ("spectrum", "energy_ev", "oscillator_strength"))
    found = absorption(runs, spectra.grid, window)
    spectra.curves["absorption", runs[0].label] = found.strength
    spectra.peaks = [dict(zip(spectra.columns, ("absorption", p.position, p.area), strict=True)) for p in found.peaks]
    log.info(
        "The summed strength is %.4f, and the ground state's double commutator %.4f.",
        found.summed_strength, found.double_commutator,
    )  # fmt: skip
    return spectra


def _vibrations(runs: Sequence[Recording], window: str, highest: float, with_modes: bool) -> Spectra:
    columns = ("spectrum", "run", "peak", "frequency_per_cm", "error_per_cm", "strength", "hooke_per_cm")
    spectra, runs = Spectra("frequency_per_cm", _grid(runs, highest, WAVE_NUMBER), columns), sorted(runs, key=_mu)
    groups = {
        label: Vibrations([run for run in runs if run.label == label], spectra.grid, window)
        for label in dict.fromkeys(run.label for run in runs)
    }
    mus = {label: mu for label, group in groups.items() if (mu := group.runs[0].mu)}
    _remark_on_sampling(runs, highest)
    for name in ("vibrational", "infrared"):
        lines = {}
        for label, group in groups.items():
            if name == "vibrational" or group.has_dipole:
                curve = group.density_of_states if name == "vibrational" else group.infrared
                spectra.curves[name, label], lines[label] = curve(window), group.lines(curve)
                spectra.add_lines(name, label, lines[label])
        if len(mus) > 1 and set(mus) <= set(lines):
            chains = followed([lines[label] for label in mus])
            spectra.add_lines(name, EXTRAPOLATED, [extrapolate([*mus.values()], chain) for chain in chains])
    if with_modes:
        _add_modes(spectra, groups, mus)
    return spectra


def _mu(run: Recording) -> float:
    return run.mu or 0.0


def _remark_on_sampling(runs: Sequence[Recording], highest: float) -> None:
    shortest = min(run.motion.interval * (len(run.motion.steps) - 1) for run in runs)
    log.info("The shortest run resolves peaks that are %.3g per cm apart.", 2 * np.pi / shortest / WAVE_NUMBER)
    if (nyquist := np.pi / max(run.motion.interval for run in runs) / WAVE_NUMBER) < highest:
        log.warning("The frames are too far apart to show more than %.0f per cm. Faster vibrations fold back.", nyquist)
    if any((path := run.settings.path_integral) and path.beads > 1 and not path.centroid for run in runs):
        log.warning("A path integral's dynamics only samples. For a spectrum, set path_integral.centroid = true.")
    if any(run.dipole is None for run in runs):
        log.warning("A run has too few dipoles for an infrared spectrum. A periodic cell needs a gap to have any.")


def _add_modes(spectra: Spectra, groups: dict[str, Vibrations], mus: dict[str, float]) -> None:
    """All runs are projected on the modes of the one that is nearest to Born-Oppenheimer dynamics."""
    first = next(iter(groups.values()))
    modes = hooke_fit(body_frame(first.runs[0].motion, first.runs[0].system.pbc.any())[0])
    lines = {label: group.mode_lines(modes, first.shape) for label, group in groups.items()}
    for label, own in lines.items():
        spectra.add_lines("mode", label, own, groups[label].hooke_frequencies(modes, first.shape).tolist())
    if len(mus) > 1:
        by_mode = ([line for line in chain if line] for chain in zip(*(lines[label] for label in mus), strict=True))
        limits = [extrapolate([*mus.values()], chain) if len(chain) == len(mus) else None for chain in by_mode]
        spectra.add_lines("mode", EXTRAPOLATED, limits)


def write_spectra(spectra: Spectra, folder: Path) -> None:
    several = len({run for _, run in spectra.curves}) > 1
    names = [spectra.axis, *(f"{name} ({run})" if several else name for name, run in spectra.curves)]
    rows = np.column_stack([spectra.grid, *spectra.curves.values()]).tolist()
    write_csv(folder / "spectrum.csv", [dict(zip(names, row, strict=True)) for row in rows])
    write_csv(folder / "peaks.csv", spectra.peaks, spectra.columns)
    shown = list(dict.fromkeys(name for name, _ in spectra.curves))
    figure = Figure(figsize=(10, 1 + 3.2 * len(shown)), dpi=110, layout="constrained")
    for axes, name in zip(figure.subplots(len(shown), squeeze=False).flat, shown, strict=True):
        _draw(axes, spectra, name)
    save(figure, folder / "spectrum.png")


def _draw(axes: Any, spectra: Spectra, name: str) -> None:
    curves = {run: curve for (spectrum, run), curve in spectra.curves.items() if spectrum == name}
    for run, curve in curves.items():
        axes.plot(spectra.grid, curve, label=run, linewidth=1.2)
    own, first = [row for row in spectra.peaks if row["spectrum"] == name], next(iter(curves))
    limits = [row[spectra.axis] for row in own if row.get("run") == EXTRAPOLATED]
    if limits:
        axes.vlines(limits, 0, 0.06, "k", transform=axes.get_xaxis_transform(), label="extrapolated to mu = 0")
    places = [row[spectra.axis] for row in own if row.get("run", first) == first]
    for height, place in sorted(zip(np.interp(places, spectra.grid, curves[first]), places, strict=True))[
        -_MOST_LABELS:
    ]:
        text = f"{place:.2f}" if name == "absorption" else f"{place:.0f}"
        axes.annotate(text, (place, height), (0, 4), textcoords="offset points", ha="center", rotation=90, fontsize=8)
    title, unit, axis = _PANELS[name]
    last = max(
        (row[spectra.axis] for row in spectra.peaks if row["spectrum"] in ("vibrational", "absorption")), default=np.inf
    )
    end = min(1.25 * last, spectra.grid[-1])
    top = 1.2 * max(curve[spectra.grid <= end].max() for curve in curves.values())
    axes.set(title=title, ylabel=unit, xlabel=axis, xlim=(0, end), ylim=(0, top if top > 0 else 1))
    axes.legend()
