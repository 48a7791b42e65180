"""The work of `run` and `resume`."""

import shlex
from collections.abc import Sequence
from pathlib import Path

from gpuaimd.cli.progress import follow
from gpuaimd.cli.tables import describe_plan, describe_profile
from gpuaimd.cli.terminal import Terminal
from gpuaimd.compute.backend import Backend
from gpuaimd.compute.backends.choose import choose_backend
from gpuaimd.compute.parallel.ranks import world
from gpuaimd.settings.reading import read_assignments, read_input
from gpuaimd.settings.units import read_wall_time
from gpuaimd.simulation.memory import check_memory
from gpuaimd.simulation.plan import plan_new_run
from gpuaimd.simulation.run import Run
from gpuaimd.simulation.stop import STOPPED, StopRequest
from gpuaimd.storage.folder import RunFolder


class Session:
    def __init__(
        self, terminal: Terminal, stop: StopRequest, backend: str, threads: int | None, assignments: Sequence[str],
        wall_time: str | None, profile: bool,
    ) -> None:  # fmt: skip
        self._terminal, self._stop, self._ranks = terminal, stop, world()
        self._changes = read_assignments(assignments)
        stop.wall_time = None if wall_time is None else read_wall_time(wall_time)
        self._hardware, self._profiled = (backend, threads, self._ranks), profile

    def _backend(self) -> Backend:
        backend = choose_backend(*self._hardware)
        backend.profile.waits = self._profiled
        return backend

    def run(self, input_file: Path, folder: Path, *, overwrite: bool, dry_run: bool) -> None:
        settings = read_input(input_file, self._changes)
        plan = plan_new_run(settings, None, self._backend(), self._ranks)
        self._terminal.say(describe_plan(plan))
        if dry_run:
            check_memory(plan.memory, plan.backend, plan.ranks)
        else:
            self._see_through(Run.new(plan, RunFolder(folder), self._stop, overwrite=overwrite))

    def resume(self, folder: Path) -> None:
        run = Run.resumed(RunFolder(folder), self._changes, self._backend(), self._ranks, self._stop)
        self._terminal.say(describe_plan(run.engine.plan))
        place = "in the ground state" if run.engine.ground_state else f"at step {run.engine.step}"
        self._terminal.say(f"Resuming {place}.")
        self._see_through(run)

    def _see_through(self, run: Run) -> None:
        terminal, folder = self._terminal, run.folder
        terminal.open_log(folder.log)
        follow(run, terminal)
        summary = run.summary
        if self._profiled:
            terminal.say(describe_profile(run.engine.backend.profile))
        if summary["status"] == "stopped":
            terminal.say(
                f"Stopped by {summary['stopped_by']} at step {summary['steps']}, with a checkpoint. Continue with: "
                f"gpuaimd resume {shlex.quote(str(folder.path))}"
            )
            raise SystemExit(STOPPED)
        pace = f", {summary['steps']} steps at {summary['seconds_per_step']:.3g} s each" if summary["steps"] else ""
        terminal.say(f"Finished: energy {summary['energy_ha']:.10f} Ha{pace}. The results are in {folder.path}")
        if summary["steps"] and self._ranks.is_root:
            draw_overview(terminal, folder)


def draw_overview(terminal: Terminal, folder: RunFolder) -> None:
    from gpuaimd.analysis.overview import plot_overview  # Matplotlib is slow to import

    terminal.say(f"Wrote {plot_overview(folder)}")
