"""The run loop: an engine's events go to a folder, with checkpoints, until the end or a stop."""

import shlex
import time
from collections.abc import Generator
from contextlib import ExitStack
from typing import Any

import numpy as np

from gpuaimd.basis.basis import in_real_space
from gpuaimd.compute.backend import Backend
from gpuaimd.compute.parallel.ranks import Ranks
from gpuaimd.dynamics.frame import Frame
from gpuaimd.electrons.scf.ground_state import Iteration
from gpuaimd.errors import NumericalError
from gpuaimd.hamiltonian.dipole import middle
from gpuaimd.settings.reading import Table
from gpuaimd.simulation.engine import Engine, Event
from gpuaimd.simulation.observing.cubes import cube_fields, wanted_cubes
from gpuaimd.simulation.observing.summary import summarise
from gpuaimd.simulation.plan import Plan, plan_resume
from gpuaimd.simulation.setup.memory import check_memory
from gpuaimd.simulation.stop import GRACE, STOPPED, Stage, StopRequest
from gpuaimd.simulation.stored_job import job_state
from gpuaimd.storage.checkpoint import open_checkpoint, write_checkpoint
from gpuaimd.storage.folder import RunFolder
from gpuaimd.storage.geometry import write_cube, write_structure
from gpuaimd.storage.records import Records
from gpuaimd.storage.samples import SampleWriter

_CHEAP_CHECKPOINT = 0.02  # of the time since the last one


def start_engine(plan: Plan) -> Engine:
    check_memory(plan.memory, plan.backend, plan.ranks)
    engine = Engine(plan)
    if plan.checkpoint is None:
        engine.start()
    else:
        with open_checkpoint(plan.checkpoint, plan.backend) as saved:
            engine.inherit(saved.part("engine"))
    return engine


class Run:
    """Made by `new` or `resumed`, which lock the folder; going through `events` unlocks it."""

    def __init__(self, engine: Engine, folder: RunFolder, stop: StopRequest, step_seconds: float) -> None:
        self.engine, self.folder, self._stop, self._ranks = engine, folder, stop, engine.plan.ranks
        self.summary: dict[str, Any] = {}
        self._step_seconds = step_seconds  # in all jobs so far
        self._last_step_end: float | None = None
        self._last_checkpoint, self._checkpoint_seconds = time.monotonic(), 0.0
        self._records: Records | None = None  # on the root only
        self._samples = SampleWriter(folder, engine.job.structure, engine.job.settings.system)
        self._frame: Frame | None = None
        self._first_step = engine.step

    @classmethod
    def new(cls, plan: Plan, folder: RunFolder, stop: StopRequest, *, overwrite: bool) -> "Run":
        plan.ranks.on_root(lambda: folder.check_new(overwrite))
        run = cls(start_engine(plan), folder, stop, 0.0)
        with folder.unlocked_on_error(), folder.writing():
            stop.stage = Stage("before the first checkpoint. Nothing was computed yet. Give the command again.")
            plan.ranks.on_root(lambda: folder.create(overwrite))
            run._write_checkpoint()  # first of all, so that whatever holds a run can be resumed
        return run

    @classmethod
    def resumed(cls, folder: RunFolder, changes: Table, backend: Backend, ranks: Ranks, stop: StopRequest) -> "Run":
        with folder.unlocked_on_error():
            ranks.on_root(folder.lock_existing)
            plan = plan_resume(folder, changes, backend, ranks)
            check_memory(plan.memory, backend, ranks)
            engine = Engine(plan)
            assert plan.checkpoint is not None
            with open_checkpoint(plan.checkpoint, backend) as saved:
                engine.restore(saved.part("engine"))
                run = cls(engine, folder, stop, float(saved.value("clocks/step_seconds")))
                if "samples" in saved:
                    run._samples.restore(saved.part("samples"))
            with folder.writing():
                if ranks.is_root and plan.checkpoint != folder.checkpoint and folder.checkpoint.exists():
                    folder.checkpoint.replace(folder.damaged_checkpoint)  # or it would displace the good one
                if changes:
                    run._checkpoint()
        run._note_checkpoint()
        return run

    def events(self) -> Generator[Event, None, None]:
        """Leaving the loop early counts as a stop. Afterwards `summary` says how the run ended."""
        with ExitStack() as stack:
            stack.callback(self.folder.unlock)
            stack.enter_context(self.folder.writing())
            if self._ranks.is_root:
                engine = self.engine
                self._records = Records(
                    self.folder,
                    engine.job.structure,
                    engine.job.settings.system,
                    engine.step,
                    engine.iterations,
                    self._samples,
                )
                stack.callback(self._records.close)
                self._records.begin(engine.job.input_text())
            self._stop.begin_steps()
            try:
                for event in self.engine.events():
                    self._record(event)
                    is_last = isinstance(event, Frame) and event.step == self.engine.job.steps
                    try:
                        yield event
                    except GeneratorExit:
                        reason = None if is_last else "caller"
                        break
                    if reason := None if is_last else self._between_steps(event):
                        break
            except NumericalError as error:
                with self._stop.saving():
                    self._end("failed", error=str(error))
                    self._stop.stage = Stage(f"after the run had failed. {error}", True, error.exit_status)
                raise
            with self._stop.saving():
                self._checkpoint()
                self._end("stopped" if reason else "finished", stopped_by=reason)
                if reason == "STOP file" and self._ranks.is_root:
                    self.folder.stop.unlink(missing_ok=True)
                outcome = f"after the run had {self.summary['status']}. Its results are in {self.folder.path}"
                self._stop.stage = Stage(outcome, True, STOPPED if reason else 0)

    def _between_steps(self, event: Event) -> str | None:
        """Writes a checkpoint if one is due. Returns the reason to stop, if there is one."""
        reason, overdue = self._poll()
        every = self.engine.job.settings.output.checkpoint_every
        on_stride = every and isinstance(event, Frame) and event.step > self._first_step and event.step % every == 0
        if (overdue or on_stride) and not reason:
            self._checkpoint()
        return reason

    def _record(self, event: Event) -> None:
        if isinstance(event, Frame):
            if self._frame is None and event.step == 0:
                self._record_start(event)
            self._write_cubes(event)
            self._frame = event
            self._tick()
        if self._records is None or event is None:
            return
        with self.engine.backend.profile.phase("output"):
            if isinstance(event, Iteration):
                self._records.add_iteration(event)
            else:
                self._records.add_frame(event, self.engine.job.settings.output.trajectory_every)

    def _record_start(self, frame: Frame) -> None:
        """What was chosen, and where the nuclei came to rest, once the ground state was known."""
        job = self.engine.job
        if self._records is not None:
            self._records.begin(job.input_text())
            if job.settings.relax:
                write_structure(self.folder.relaxed, job.structure, job.settings.system, frame.positions_bohr)

    def _write_cubes(self, frame: Frame) -> None:
        engine, job = self.engine, self.engine.job
        output = job.settings.output
        if not (
            output.cubes and (frame.step == job.steps or (output.cube_every and frame.step % output.cube_every == 0))
        ):
            return
        lattice = in_real_space(engine.basis).fields.lattice(middle(frame.positions_bohr))
        for cube in wanted_cubes(job):
            for name, field in cube_fields(cube, engine.bead_electrons[0]):
                values = lattice.gather(engine.backend.to_host(field), engine.mesh.world.ranks)
                if self._ranks.is_root:
                    path = self.folder.cubes / f"{name}-{frame.step:07d}.cube"
                    write_cube(path, job.structure, frame.positions_bohr, lattice, values)

    def _tick(self) -> None:
        """Runs the steps' clock, from this job's first frame on."""
        now = time.perf_counter()
        self._step_seconds += now - (self._last_step_end or now)
        self._last_step_end = now

    def _poll(self) -> tuple[str | None, bool]:
        """Why to stop, and whether a checkpoint is overdue. All ranks get the same answer."""
        is_root = self._ranks.is_root
        reason = self._stop.reason(self.folder.stop if is_root else None, self._checkpoint_seconds)
        unsaved = time.monotonic() - self._last_checkpoint
        overdue = unsaved + self._stop.step_seconds > self.engine.job.settings.output.checkpoint_interval
        # A signal will not wait for so long a step, so save the steps before it whenever that costs little.
        overdue |= self._stop.step_seconds > GRACE and self._checkpoint_seconds < _CHEAP_CHECKPOINT * unsaved
        stops, overdues = self._ranks.sum(np.array([reason is not None, overdue]))
        if stops:
            reason = next(reason for reason in self._ranks.gather_all(reason) if reason)
        return reason, bool(overdues)

    def _checkpoint(self) -> None:
        with self._stop.saving():
            self._write_checkpoint()

    def _note_checkpoint(self) -> None:
        """Say what a signal leaves behind if it cannot wait for the next checkpoint."""
        place = f"step {self.engine.step}" if self.engine.iterations is None else f"iteration {self.engine.iterations}"
        self._stop.stage = Stage(
            f"without waiting for the step or iteration to end. The checkpoint of {place} is intact. Continue with: "
            f"gpuaimd resume {shlex.quote(str(self.folder.path))}",
            has_work=True,
        )

    def _write_checkpoint(self) -> None:
        engine, start = self.engine, time.monotonic()
        with engine.backend.profile.phase("checkpoint"):
            if self._records is not None:
                self._records.sync()  # a checkpoint must never be ahead of the records
            clocks = {"step_seconds": self._step_seconds, "ranks": self._ranks.size}
            state = {
                "job": job_state(engine.job),
                "engine": engine.state(),
                "clocks": clocks,
                "samples": self._samples.state(),
            }
            write_checkpoint(self.folder, state, self._ranks, engine.backend)
            self._ranks.sum(0.0)  # a rank that went on would let a signal end the job while the root still writes
        self._note_checkpoint()
        self._last_checkpoint = time.monotonic()
        self._checkpoint_seconds = self._last_checkpoint - start

    def _end(self, status: str, **details: str | None) -> None:
        if self._frame is not None:
            self._tick()
        self.summary = summarise(self.engine, status, self._frame, self._step_seconds)
        self.summary |= {key: value for key, value in details.items() if value}
        if self._records is not None:
            self._records.finish(self.summary, self.engine.backend.profile)
        self._ranks.sum(0.0)  # as after a checkpoint
