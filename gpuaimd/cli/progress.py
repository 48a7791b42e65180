"""A progress bar on a terminal, and a line now and then in a batch job's output."""

import sys
import time
from contextlib import ExitStack
from typing import TYPE_CHECKING

from gpuaimd.cli.terminal import Terminal
from gpuaimd.electrons.scf.ground_state import Iteration
from gpuaimd.simulation.run import Run

if TYPE_CHECKING:
    from rich.progress import Progress

_LINE_INTERVAL = 60.0  # seconds between lines, at most
_LEAST_LINES = 10  # in a short run


def follow(run: Run, terminal: Terminal) -> None:
    """Drive a run to its end, and report each SCF iteration of its ground state and the progress of its steps."""
    bar = None
    last_line = time.monotonic()
    with ExitStack() as stack:
        for event in run.events():
            if isinstance(event, Iteration):
                terminal.say(f"scf {event.number:3d}  energy {event.energy:.10f} Ha  error {event.error:.1e} Ha")
                continue
            if event is None or not terminal.speaks:
                continue
            steps = run.engine.job.steps
            if not steps:
                continue
            values = event.observables
            status = f"{event.time_fs:.3f} fs  {values['temperature_k']:.0f} K  {values['conserved_ha']:.7f} Ha"
            if bar is None and sys.stdout.isatty():
                bar = stack.enter_context(_new_bar())
                task = bar.add_task(status, total=steps, completed=event.step)
            if bar is not None:
                bar.update(task, completed=event.step, description=status)
            if event.step % max(1, steps // _LEAST_LINES) == 0 or time.monotonic() - last_line > _LINE_INTERVAL:
                line = f"step {event.step}/{steps}  {status}"
                if bar is None:
                    terminal.say(line)
                else:
                    terminal.note(line)
                last_line = time.monotonic()


def _new_bar() -> "Progress":
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

    columns = (BarColumn(24), MofNCompleteColumn(), TimeRemainingColumn(), TextColumn("{task.description}"))
    return Progress(*columns, refresh_per_second=2)
