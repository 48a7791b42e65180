"""The work of `selftest` and `scaling`."""

import shlex
from collections.abc import Sequence
from pathlib import Path

from gpuaimd.cli.tables import format_rows
from gpuaimd.cli.terminal import Terminal
from gpuaimd.compute.backends.choose import choose_backend
from gpuaimd.compute.backends.cuda import NoGpuError
from gpuaimd.compute.parallel.ranks import Ranks, world
from gpuaimd.diagnostics.scaling_study import Study
from gpuaimd.diagnostics.selftest import check_backend
from gpuaimd.errors import InputError, NumericalError
from gpuaimd.settings.reading import merged, read_assignments, read_input


def show_selftest(terminal: Terminal, only: str | None) -> None:
    ranks, passed, failed = world(), 0, 0
    for name in [only] if only else ["cuda", "cpu", "numpy"]:
        try:
            backend = choose_backend(name, None, ranks)
        except InputError as error:
            if only:
                raise
            terminal.say(f"skip  {name}: {error}")
            continue
        for check in check_backend(backend, ranks):
            passed, failed = passed + check.passed, failed + (not check.passed)
            verdict = "ok  " if check.passed else "FAIL"
            terminal.say(f"{verdict}  {backend.name}: {check.name}, off by {check.difference:.0e}")
    terminal.say(f"selftest: {passed} passed, {failed} failed")
    if failed:
        raise NumericalError("A back end disagrees with NumPy. Do not use it here, and report the lines above.")


def show_scaling(
    terminal: Terminal, input_file: Path, folder: Path, *, ranks: str, study: str, steps: int, backend: str,
    assignments: Sequence[str], latency: float, bandwidth: float,
) -> None:  # fmt: skip
    words = ranks.replace(",", " ").split()
    if not words or not all(word.isdecimal() and int(word) > 0 for word in words):
        raise InputError(f"--ranks {ranks!r} is not a list of rank counts. Write it like 1,2,4.")
    if study.lower() not in ("strong", "weak", "both"):
        raise InputError(f"There is no study {study!r}. Choose strong, weak or both.")
    settings = read_input(input_file, merged({"dynamics": {"steps": steps}}, read_assignments(assignments)))
    if settings.dynamics is None or not settings.dynamics.steps:
        raise InputError("A scaling study times steps. Give their number with --steps.")
    try:
        name, is_here = choose_backend(backend, 1, Ranks()).name, True
    except NoGpuError:  # a login node can still write the scripts
        name, is_here = "cuda", False
    kinds = ("strong", "weak") if study.lower() == "both" else (study.lower(),)
    counts = sorted(set(map(int, words)))
    measured, projected, waiting = Study(settings, folder, kinds, name, is_here, counts, latency, bandwidth).carry_out()
    terminal.say(
        f"\nMeasured, with one thread on each rank. Traffic is rank 0's in one step.\n{format_rows(measured, 3)}"
    )
    terminal.say(
        f"\nProjection, not measured: the busiest rank's traffic in one step, at {1e6 * latency:g} us a message and "
        f"{bandwidth / 1e9:g} GB/s.\n{format_rows(projected, 3)}"
    )
    if waiting:
        terminal.say("\nThis machine cannot run these. Submit them, then repeat this command to gather their results:")
        terminal.say("\n".join(f"sbatch {shlex.quote(str(case.script))}" for case in waiting))
    terminal.say(f"\nWrote scaling.csv, projection.csv and scaling.png in {folder}")
