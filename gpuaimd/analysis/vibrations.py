"""The vibrational density of states, the infrared spectrum, and their peaks. Frequencies are in 1/cm here."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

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


@dataclass(frozen=True)
class Line:
    frequency: float
    error: float
    strength: float | None


class Vibrations:
    """Of runs with one method and one mu, whose spectra are averaged."""

    def __init__(self, runs: Sequence[Recording], grid: Floats, window: str) -> None:
        self.runs, self._grid, self._window = runs, grid, window
        for run in runs:
            if not np.ptp(run.motion.positions, axis=0).max() > 1e-9:
                raise InputError(f"No atom moves in {run.folder.path}. Set dynamics.temperature, and run it again.")

    def _power(self, values: Floats, interval: float, window: str) -> Floats:
        """Beyond the Nyquist frequency nothing is known."""
        frequencies = WAVE_NUMBER * self._grid
        return WAVE_NUMBER * power_spectrum(values, interval, frequencies, window) * (frequencies * interval <= np.pi)

    def density_of_states(self, window: str | None = None) -> Floats:
        """Modes for each 1/cm, if all have the mean energy."""

        def of(run: Recording) -> Floats:
            weighted = mass_weighted(run.motion.velocities, run.motion.masses)
            return self._power(weighted, run.motion.interval, window or self._window) / _thermal_energy(run)

        return np.mean([of(run) for run in self.runs], axis=0)

    @property
    def has_dipole(self) -> bool:
        return all(run.dipole is not None for run in self.runs)

    def infrared(self, window: str | None = None) -> Floats:
        """In km/mol for each 1/cm: the power of the dipole's rate, over kT."""

        def of(run: Recording) -> Floats:
            assert run.dipole is not None
            rates, interval = np.diff(run.dipole.values, axis=0) / run.dipole.interval, run.dipole.interval
            damping = np.sinc(np.minimum(WAVE_NUMBER * self._grid * interval / (2 * np.pi), 0.5))  # of a difference
            power = self._power(rates - rates.mean(axis=0), interval, window or self._window)
            return KM_PER_MOL * power / damping**2 / _thermal_energy(run)

        return np.mean([of(run) for run in self.runs], axis=0)

    def lines(self, curve: Callable[[str], Floats]) -> list[Line]:
        return [line for peak, line in self._lines(curve) if peak.area > _FAINTEST]

    def _lines(self, curve: Callable[[str], Floats]) -> list[tuple[Peak, Line]]:
        """A peak's error is how far it moves with another window."""
        windows = (self._window, "hann" if self._window != "hann" else "blackman")
        found, check = (peaks(self._grid, curve(name), WINDOWS[name][1] ** 2) for name in windows)
        errors = [min((abs(other.position - peak.position) for other in check), default=np.nan) for peak in found]
        return [(peak, Line(peak.position, error, peak.area)) for peak, error in zip(found, errors, strict=True)]

    def hooke_frequencies(self, modes: Floats, shape: Floats) -> Floats:
        """Of the first run, along each mode."""
        motion, _ = body_frame(self.runs[0].motion, self.runs[0].system.pbc.any(), shape)
        return frequencies_along(motion, modes) / WAVE_NUMBER

    @cached_property
    def shape(self) -> Floats:
        """The first run's mean positions in its body frame."""
        first = self.runs[0]
        return body_frame(first.motion, first.system.pbc.any())[0].positions.mean(axis=0)

    def mode_lines(self, modes: Floats, shape: Floats) -> list[Line | None]:
        """The highest peak of each mode's velocity, with its infrared intensity. `shape` is what the modes are of."""
        frames = [body_frame(run.motion, run.system.pbc.any(), shape) for run in self.runs]
        rates = [(mass_weighted(m.velocities, m.masses) @ modes.T, m.interval) for m, _ in frames]
        intensities = _intensities(self.runs[0], *frames[0], modes)

        def line(n: int) -> Line | None:
            found = self._lines(lambda window: np.sum([self._power(v[:, [n]], dt, window) for v, dt in rates], axis=0))
            if not found:
                return None
            _, highest = max(found, key=lambda pair: pair[0].height)
            return Line(highest.frequency, highest.error, None if intensities is None else float(intensities[n]))

        return [line(n) for n in range(len(modes))]


def _thermal_energy(run: Recording) -> float:
    return float(KELVIN * run.column("temperature_k")[run.column("step") >= run.motion.steps[0]].mean())


def _intensities(run: Recording, motion: Motion, turns: Floats, modes: Floats) -> Floats | None:
    """From a fit of the dipole to the modes' coordinates, and so independent of how warm each mode is."""
    if run.dipole is None:
        return None
    _, frames, samples = np.intersect1d(motion.steps, run.dipole.steps, return_indices=True)
    if len(frames) < 3 * len(modes):
        return None
    coordinates = mass_weighted(motion.positions[frames], motion.masses) @ modes.T
    dipoles = (run.dipole.values[samples, None] @ turns[frames])[:, 0]
    slopes = np.linalg.lstsq(coordinates - coordinates.mean(axis=0), dipoles - dipoles.mean(axis=0))[0]
    return KM_PER_MOL * (slopes**2).sum(axis=1)
