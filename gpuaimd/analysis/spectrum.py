"""The spectra of a set of runs, and the table of their peaks."""

import logging
from collections.abc import Sequence
from dataclasses import astuple, dataclass, field

import numpy as np

from gpuaimd.analysis.absorption import absorption
from gpuaimd.analysis.modes import body_frame, hooke_fit
from gpuaimd.analysis.recording import Recording
from gpuaimd.analysis.reports import Row
from gpuaimd.analysis.signals import WINDOWS
from gpuaimd.analysis.vibrations import Line, Vibrations
from gpuaimd.analysis.zero_mu import extrapolate, followed
from gpuaimd.arrays import Floats
from gpuaimd.errors import InputError
from gpuaimd.settings.units import ELECTRONVOLT, WAVE_NUMBER

log = logging.getLogger(__name__)

EXTRAPOLATED = "mu = 0"  # stands for a run's label in the rows of extrapolated peaks
_HIGHEST_ABSORPTION = 20 * ELECTRONVOLT
_HIGHEST_VIBRATION = 5000 * WAVE_NUMBER
_POINTS_PER_BIN = 16  # at least, where a bin is the resolution of the longest run's Fourier transform
_GRID_BLOCK = 2500  # the grid has a multiple of this many intervals, so that its points are round numbers
_MOST_GRID_BLOCKS = 400


@dataclass
class Spectra:
    """Curves on one grid, in eV or in 1/cm, and the table of their peaks."""

    axis: str  # the name of the grid's column
    grid: Floats
    columns: tuple[str, ...]  # of `peaks`
    curves: dict[tuple[str, str], Floats] = field(default_factory=dict)  # by spectrum and run
    peaks: list[Row] = field(default_factory=list)

    def add_lines(self, spectrum: str, run: str, lines: Sequence[Line | None], hooke: Sequence[float] = ()) -> None:
        """Add a row to `peaks` for each vibrational line, with the frequency from Hooke's law if `hooke` is given."""
        for index, line in enumerate(lines):
            if line is None and not hooke:  # a short run has Hooke's frequency for a mode that has no peak yet
                continue
            measured = (None, None, None) if line is None else astuple(line)
            fitted = hooke[index] if hooke else None
            values = (spectrum, run, index + 1, *measured, fitted)
            self.peaks.append(dict(zip(self.columns, values, strict=True)))


def find_spectra(runs: Sequence[Recording], *, window: str, highest: float | None, modes: bool) -> Spectra:
    """Compute the absorption spectrum of kicked runs, or else the vibrational and infrared spectra.

    `highest` is the energy in Ha at which the grid ends, or None for the default. With `modes`, normal modes are fitted
    and each gets its own peak. Vibrational peaks are extrapolated to mu = 0 if the runs differ in mu.
    """
    if window not in WINDOWS:
        raise InputError(f"There is no window {window!r}. Choose one of {', '.join(WINDOWS)}.")
    if len({tuple(run.system.numbers) for run in runs}) > 1:
        raise InputError("These runs are of different atoms. Give runs of one system.")
    if any(run.settings.kick for run in runs):
        return _absorption(runs, window, (highest or _HIGHEST_ABSORPTION) / ELECTRONVOLT)
    return _vibrations(runs, window, (highest or _HIGHEST_VIBRATION) / WAVE_NUMBER, modes)


def _grid(runs: Sequence[Recording], highest: float, unit: float) -> Floats:
    """Return even points from 0 to `highest`, in a unit whose size in Ha is `unit`."""
    duration = max(run.timestep * run.column("step")[-1] for run in runs)
    least_points = _POINTS_PER_BIN * highest * unit * duration / (2 * np.pi)
    blocks = int(np.clip(np.ceil(least_points / _GRID_BLOCK), 1, _MOST_GRID_BLOCKS))
    return np.linspace(0, highest, 1 + _GRID_BLOCK * blocks)


def _absorption(runs: Sequence[Recording], window: str, highest: float) -> Spectra:
    """Return the absorption spectrum up to `highest` eV, and log both sides of its sum rule."""
    columns = ("spectrum", "energy_ev", "oscillator_strength")
    spectra = Spectra("energy_ev", _grid(runs, highest, ELECTRONVOLT), columns)
    found = absorption(runs, spectra.grid, window)
    spectra.curves["absorption", runs[0].label] = found.strength
    for peak in found.peaks:
        spectra.peaks.append(dict(zip(columns, ("absorption", peak.position, peak.area), strict=True)))
    log.info(
        "The summed strength is %.4f, and the ground state's double commutator %.4f.",
        found.summed_strength,
        found.double_commutator,
    )
    return spectra


def _vibrations(runs: Sequence[Recording], window: str, highest: float, with_modes: bool) -> Spectra:
    """Return the vibrational and infrared spectra up to `highest` per cm, for each group of runs with one label."""
    columns = ("spectrum", "run", "peak", "frequency_per_cm", "error_per_cm", "strength", "hooke_per_cm")
    spectra = Spectra("frequency_per_cm", _grid(runs, highest, WAVE_NUMBER), columns)
    runs = sorted(runs, key=lambda run: run.mu or 0.0)
    runs_by_label: dict[str, list[Recording]] = {}
    for run in runs:
        runs_by_label.setdefault(run.label, []).append(run)
    groups = {label: Vibrations(members, spectra.grid, window) for label, members in runs_by_label.items()}
    mus = {label: members[0].mu for label, members in runs_by_label.items() if members[0].mu}
    _remark_on_sampling(runs, highest)
    for name in ("vibrational", "infrared"):
        lines = {}
        for label, group in groups.items():
            if name == "infrared" and not group.has_dipole:
                continue
            curve = group.infrared if name == "infrared" else group.density_of_states
            spectra.curves[name, label] = curve(window)
            lines[label] = group.lines(curve)
            spectra.add_lines(name, label, lines[label])
        if len(mus) > 1 and set(mus) <= set(lines):
            chains = followed([lines[label] for label in mus])
            spectra.add_lines(name, EXTRAPOLATED, [extrapolate(list(mus.values()), chain) for chain in chains])
    if with_modes:
        _add_modes(spectra, groups, mus)
    return spectra


def _remark_on_sampling(runs: Sequence[Recording], highest: float) -> None:
    """Log the resolution, and warn of what the runs cannot show."""
    shortest = min(run.motion.interval * (len(run.motion.steps) - 1) for run in runs)
    log.info("The shortest run resolves peaks that are %.3g per cm apart.", 2 * np.pi / shortest / WAVE_NUMBER)
    nyquist = np.pi / max(run.motion.interval for run in runs) / WAVE_NUMBER
    if nyquist < highest:
        log.warning("The frames are too far apart to show more than %.0f per cm. Faster vibrations fold back.", nyquist)
    path_integrals = [run.settings.path_integral for run in runs if run.settings.path_integral]
    if any(section.beads > 1 and not section.centroid for section in path_integrals):
        log.warning("A path integral's dynamics only samples. For a spectrum, set path_integral.centroid = true.")
    if any(run.dipole is None for run in runs):
        log.warning("A run has too few dipoles for an infrared spectrum. A periodic cell needs a gap to have any.")


def _add_modes(spectra: Spectra, groups: dict[str, Vibrations], mus: dict[str, float]) -> None:
    """Add a peak for each normal mode. The modes are those of the run nearest to Born-Oppenheimer dynamics."""
    first = next(iter(groups.values()))
    motion, _ = body_frame(first.runs[0].motion, first.runs[0].system.pbc.any())
    modes = hooke_fit(motion)
    lines = {label: group.mode_lines(modes, first.shape) for label, group in groups.items()}
    for label, group in groups.items():
        spectra.add_lines("mode", label, lines[label], group.hooke_frequencies(modes, first.shape).tolist())
    if len(mus) > 1:
        limits = []
        for by_mu in zip(*(lines[label] for label in mus), strict=True):
            chain = [line for line in by_mu if line is not None]
            limits.append(extrapolate(list(mus.values()), chain) if len(chain) == len(mus) else None)
        spectra.add_lines("mode", EXTRAPOLATED, limits)
