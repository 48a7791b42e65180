"""The vibrational density of states, the infrared spectrum, and their peaks. Frequencies are in 1/cm here."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from ase import units

from gpuaimd.analysis.modes import body_frame, frequencies_along, mass_weighted
from gpuaimd.analysis.recording import Motion, Recording
from gpuaimd.analysis.signals import WINDOWS, Peak, peaks, power_spectrum
from gpuaimd.arrays import Floats
from gpuaimd.errors import InputError
from gpuaimd.settings.units import KELVIN, WAVE_NUMBER

# From |d dipole / dQ|^2 in atomic units to the integrated absorption coefficient.
KM_PER_MOL = units._Nav * units._e**2 / (12e3 * units._eps0 * units._c**2 * units._me)
_FAINTEST = 1e-9  # modes, or km/mol: less is the rounding of a dipole that symmetry forbids
_LEAST_MOTION = 1e-9  # bohr
_LEAST_FRAMES_PER_MODE = 3  # for a fit of the dipole


@dataclass(frozen=True)
class Line:
    """A peak of a vibrational spectrum."""

    frequency: float  # in 1/cm
    error: float  # of the frequency
    strength: float | None  # a number of modes, or an infrared intensity in km/mol


class Vibrations:
    """The spectra of runs with one method and one mu, averaged over the runs.

    `grid` holds wave numbers in 1/cm that rise evenly from 0, and `window` is a key of `WINDOWS`.
    """

    def __init__(self, runs: Sequence[Recording], grid: Floats, window: str) -> None:
        self.runs = runs
        self._grid = grid
        self._window = window
        for run in runs:
            if not np.ptp(run.motion.positions, axis=0).max() > _LEAST_MOTION:
                raise InputError(f"No atom moves in {run.folder.path}. Set dynamics.temperature, and run it again.")

    def _power(self, values: Floats, interval: float, window: str) -> Floats:
        """Return the power spectrum per 1/cm. It is zero beyond the Nyquist frequency, where nothing is known."""
        frequencies = WAVE_NUMBER * self._grid
        is_resolved = frequencies * interval <= np.pi
        return WAVE_NUMBER * power_spectrum(values, interval, frequencies, window) * is_resolved

    def density_of_states(self, window: str | None = None) -> Floats:
        """Return the vibrational density of states on the grid, in modes per 1/cm.

        It is the power spectrum of the mass-weighted velocities over kT. It counts modes if all have the mean energy.
        """
        curves = []
        for run in self.runs:
            velocities = mass_weighted(run.motion.velocities, run.motion.masses)
            power = self._power(velocities, run.motion.interval, window or self._window)
            curves.append(power / _thermal_energy(run))
        return np.mean(curves, axis=0)

    @property
    def has_dipole(self) -> bool:
        """Return whether every run has enough dipoles for an infrared spectrum."""
        return all(run.dipole is not None for run in self.runs)

    def infrared(self, window: str | None = None) -> Floats:
        """Return the infrared absorption on the grid, in km/mol per 1/cm.

        It is the power spectrum of the dipole's time derivative over kT.
        """
        curves = []
        for run in self.runs:
            assert run.dipole is not None
            interval = run.dipole.interval
            rates = np.diff(run.dipole.values, axis=0) / interval
            # A finite difference damps each frequency by this factor, relative to the true derivative.
            damping = np.sinc(np.minimum(WAVE_NUMBER * self._grid * interval / (2 * np.pi), 0.5))
            power = self._power(rates - rates.mean(axis=0), interval, window or self._window)
            curves.append(KM_PER_MOL * power / damping**2 / _thermal_energy(run))
        return np.mean(curves, axis=0)

    def lines(self, curve: Callable[[str], Floats]) -> list[Line]:
        """Return the peaks of a spectrum. `curve` is `density_of_states` or `infrared`."""
        return [line for peak, line in self._peaks_and_lines(curve) if peak.area > _FAINTEST]

    def _peaks_and_lines(self, curve: Callable[[str], Floats]) -> list[tuple[Peak, Line]]:
        """Find the peaks of `curve(window)`. A peak's error is how far it moves with another window."""

        def peaks_with(window: str) -> list[Peak]:
            return peaks(self._grid, curve(window), WINDOWS[window].side_lobe ** 2)  # squared, as the curve is a power

        found = peaks_with(self._window)
        others = peaks_with("blackman" if self._window == "hann" else "hann")
        pairs = []
        for peak in found:
            error = min((abs(other.position - peak.position) for other in others), default=np.nan)
            pairs.append((peak, Line(peak.position, error, peak.area)))
        return pairs

    def hooke_frequencies(self, modes: Floats, shape: Floats) -> Floats:
        """Return the frequency in 1/cm that Hooke's law gives along each mode, from the first run.

        `modes` [mode, 3 atoms] are mass-weighted, and belong to the positions `shape` [atom, axis], in bohr.
        """
        motion, _ = body_frame(self.runs[0].motion, self.runs[0].system.pbc.any(), shape)
        return frequencies_along(motion, modes) / WAVE_NUMBER

    @cached_property
    def shape(self) -> Floats:
        """Return the first run's mean positions in its body frame, [atom, axis] in bohr."""
        first = self.runs[0]
        motion, _ = body_frame(first.motion, first.system.pbc.any())
        return motion.positions.mean(axis=0)

    def mode_lines(self, modes: Floats, shape: Floats) -> list[Line | None]:
        """Return the highest peak of each mode's velocity with its infrared intensity, or None if it has no peak.

        `modes` [mode, 3 atoms] are mass-weighted, and belong to the positions `shape` [atom, axis], in bohr.
        """
        frames = [body_frame(run.motion, run.system.pbc.any(), shape) for run in self.runs]
        motions = [motion for motion, _ in frames]
        mode_velocities = [mass_weighted(motion.velocities, motion.masses) @ modes.T for motion in motions]
        intensities = _intensities(self.runs[0], *frames[0], modes)

        def power_of_mode(mode: int, window: str) -> Floats:
            by_run = zip(mode_velocities, motions, strict=True)
            curves = [self._power(velocities[:, [mode]], motion.interval, window) for velocities, motion in by_run]
            return np.sum(curves, axis=0)

        lines: list[Line | None] = []
        for mode in range(len(modes)):
            found = self._peaks_and_lines(partial(power_of_mode, mode))
            if not found:
                lines.append(None)
                continue
            _, highest = max(found, key=lambda pair: pair[0].height)
            intensity = None if intensities is None else float(intensities[mode])
            lines.append(Line(highest.frequency, highest.error, intensity))
        return lines


def _thermal_energy(run: Recording) -> float:
    """Return kT in Ha, from the mean temperature since the first frame that is used."""
    is_used = run.column("step") >= run.motion.steps[0]
    return float(KELVIN * run.column("temperature_k")[is_used].mean())


def _intensities(run: Recording, motion: Motion, rotations: Floats, modes: Floats) -> Floats | None:
    """Return each mode's infrared intensity in km/mol, or None if the run has too few dipoles.

    The dipole is fitted to the modes' coordinates, so the result does not depend on how warm each mode is.
    """
    if run.dipole is None:
        return None
    _, frames, samples = np.intersect1d(motion.steps, run.dipole.steps, return_indices=True)
    if len(frames) < _LEAST_FRAMES_PER_MODE * len(modes):
        return None
    coordinates = mass_weighted(motion.positions[frames], motion.masses) @ modes.T
    dipoles = (run.dipole.values[samples, None] @ rotations[frames])[:, 0]
    derivatives = np.linalg.lstsq(coordinates - coordinates.mean(axis=0), dipoles - dipoles.mean(axis=0))[0]
    return KM_PER_MOL * (derivatives**2).sum(axis=1)
