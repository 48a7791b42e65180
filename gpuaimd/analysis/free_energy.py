"""The blue-moon mean force and its integral: Sprik and Ciccotti, J. Chem. Phys. 109, 7737 (1998)."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, assert_never

import numpy as np
from matplotlib.figure import Figure
from scipy.interpolate import CubicSpline

from gpuaimd.analysis.recording import Recording
from gpuaimd.analysis.reports import Row, save, write_csv
from gpuaimd.arrays import Floats, Integers
from gpuaimd.errors import InputError
from gpuaimd.settings.ensembles import Constraint
from gpuaimd.settings.units import ANGSTROM, ELECTRONVOLT, KELVIN

_BLOCKS = 8  # whose scatter gives a mean force's error
_COLUMNS = ("constraint_force_au", "metric_weight", "metric_slope")
_DECIMALS = 9  # to which two runs' values of the constraint must agree to be pooled
_CURVE_POINTS = 200


@dataclass(frozen=True)
class Profile:
    """The free energy's derivative at ascending values of a constraint. Each array is [value], in atomic units."""

    values: Floats
    forces: Floats  # the mean force dF/ds, for the constrained coordinate s
    force_errors: Floats

    def at(self, values: Floats) -> tuple[Floats, Floats]:
        """Return the free energy at `values` and its standard error, in Ha. It is zero at the profile's first value.

        A cubic spline through the mean forces is integrated. It is linear in them, and their errors are independent.
        """
        weights = CubicSpline(self.values, np.eye(len(self.values))).antiderivative()(values)
        return weights @ self.forces, np.sqrt(weights**2 @ self.force_errors**2)


class _Ensemble(NamedTuple):
    """What the runs of one profile must have in common."""

    thermal_energy: float  # kT, in Ha
    coordinate: dict[str, object]  # the first constraint, without its value
    other_constraints: Sequence[Constraint]
    atomic_numbers: list[int]


def mean_force(columns: Mapping[str, Floats], thermal_energy: float) -> tuple[float, float]:
    """Return the blue-moon mean force of one run and its standard error, in atomic units.

    dF/ds = <w (lambda + kT G)> / <w>, where lambda is the Lagrange multiplier, w = |Z|^(-1/2) is the metric's weight
    and G = d ln |Z|^(1/2) / ds. `columns` holds these three as in observables.csv, and `thermal_energy` is kT. The
    error comes from the scatter of block averages.
    """
    multipliers, weights, metric_derivatives = (columns[name] for name in _COLUMNS)
    forces = multipliers + thermal_energy * metric_derivatives
    blocks = np.array_split(np.arange(len(forces)), _BLOCKS)
    block_means = [np.average(forces[block], weights=weights[block]) for block in blocks]
    error = np.std(block_means, ddof=1) / np.sqrt(_BLOCKS)
    return float(np.average(forces, weights=weights)), float(error)


def find_profile(runs: Sequence[Recording]) -> Profile:
    """Return the mean forces of NVT runs that differ only in the value of their first constraint.

    Runs at one value are pooled, weighted by their numbers of steps.
    """
    by_value: dict[float, list[tuple[float, float, int]]] = {}
    for run in runs:
        ensemble = _ensemble(run)
        if ensemble != _ensemble(runs[0]):
            raise InputError(
                f"{run.folder.path} and {runs[0].folder.path} differ in their atoms, temperature or constraints. Give "
                "runs that differ in the first constraint's value alone."
            )
        rows = _settled_rows(run)
        value = float(run.column("constraint_au")[-1])
        force, error = mean_force({name: run.column(name)[rows] for name in _COLUMNS}, ensemble.thermal_energy)
        by_value.setdefault(round(value, _DECIMALS), []).append((force, error, len(rows)))
    if len(by_value) < 2:
        raise InputError("A profile needs runs at two or more values of the first constraint. Give more folders.")
    points = []
    for value in sorted(by_value):
        forces, errors, counts = np.transpose(by_value[value])
        pooled_force = forces @ counts / counts.sum()
        pooled_error = np.linalg.norm(errors * counts) / counts.sum()
        points.append((value, pooled_force, pooled_error))
    return Profile(*np.transpose(points))


def _ensemble(run: Recording) -> _Ensemble:
    thermostat = run.settings.thermostat
    constraints = run.settings.constraint
    if not (thermostat and constraints):
        raise InputError(f"{run.folder.path} has no mean force. Give runs with a [[constraint]] and a [thermostat].")
    return _Ensemble(
        thermal_energy=float(thermostat.final_temperature or thermostat.temperature),
        coordinate=constraints[0].model_dump(exclude={"value", "final_value", "ramp_time"}),
        other_constraints=constraints[1:],
        atomic_numbers=list(run.system.numbers),
    )


def _settled_rows(run: Recording) -> Integers:
    """Return the indices of the table's rows after the skipped time and after all ramps."""
    sections = (run.settings.thermostat, *(run.settings.constraint or ()))
    longest_ramp = max(section.ramp_time or 0.0 for section in sections if section)
    last_ramped_step = longest_ramp / run.timestep + 1 if longest_ramp else 0
    rows = np.flatnonzero(run.column("step") > max(run.first_step, last_ramped_step))
    if len(rows) < 2 * _BLOCKS:
        raise InputError(f"{run.folder.path} has too few steps after its ramps. Extend it with `gpuaimd resume`.")
    return rows


def _unit_of(constraint: Constraint) -> tuple[str, float]:
    """Return the name of the unit in which a constraint's value is shown, and its size in atomic units."""
    match constraint.kind:
        case "distance":
            return "A", ANGSTROM
        case "angle" | "torsion":
            return "degrees", np.pi / 180
        case "coordination":
            return "neighbours", 1.0
        case _:
            assert_never(constraint.kind)


def write_profile(profile: Profile, run: Recording, folder: Path) -> list[Row]:
    """Write free-energy.csv and free-energy.png in `folder`, and return the table's rows.

    `run` is any of the profile's runs. It gives the kind of constraint and the temperature.
    """
    assert run.settings.constraint is not None
    constraint = run.settings.constraint[0]
    unit_name, unit = _unit_of(constraint)
    values = profile.values / unit
    energies, errors = np.divide(profile.at(profile.values), ELECTRONVOLT)
    forces, force_errors = np.multiply([profile.forces, profile.force_errors], unit / ELECTRONVOLT)

    header = (f"{constraint.kind}_{unit_name.lower()}", "slope", "slope_error", "free_energy_ev", "error_ev")
    table = np.column_stack([values, forces, force_errors, energies, errors])
    rows = [dict(zip(header, row, strict=True)) for row in table.tolist()]
    write_csv(folder / "free-energy.csv", rows)

    fine_values = np.linspace(profile.values[0], profile.values[-1], _CURVE_POINTS)
    fine_energies, _ = profile.at(fine_values)
    figure = Figure((6.5, 6), layout="constrained")
    upper, lower = figure.subplots(2, sharex=True)
    upper.plot(fine_values / unit, fine_energies / ELECTRONVOLT)
    upper.errorbar(values, energies, errors, fmt="oC0", capsize=3)
    upper.set(ylabel="free energy (eV)", title=f"{_ensemble(run).thermal_energy / KELVIN:.0f} K")
    lower.errorbar(values, forces, force_errors, fmt="o-", capsize=3)
    lower.set(xlabel=f"{constraint.kind} ({unit_name})", ylabel=f"slope (eV / {unit_name.removesuffix('s')})")
    save(figure, folder / "free-energy.png")
    return rows
