"""All that the root writes as a run goes, but for the checkpoints."""

import csv
import io
import json
from collections.abc import Mapping
from dataclasses import astuple, fields
from typing import Any

from gpuaimd.compute.profile import Profile, Tally
from gpuaimd.dynamics.frame import Frame
from gpuaimd.electrons.scf.ground_state import Iteration
from gpuaimd.files import write_text
from gpuaimd.settings.structures.structure import Structure
from gpuaimd.settings.system import System
from gpuaimd.storage.folder import RunFolder
from gpuaimd.storage.samples import SampleWriter
from gpuaimd.storage.table import TableWriter
from gpuaimd.storage.trajectory import TrajectoryWriter


class Records:
    def __init__(
        self,
        folder: RunFolder,
        structure: Structure,
        system: System,
        step: int,
        iterations: int | None,
        samples: SampleWriter,
    ) -> None:
        """Takes the files back to the checkpoint: `step`, or the ground state's `iterations`."""
        self._folder, self._samples = folder, samples
        samples.rewind()
        self._trajectory = TrajectoryWriter(folder, structure, system, step if iterations is None else -1)
        self._observables = TableWriter(folder.observables, step)
        self._scf = None if iterations is None else TableWriter(folder.scf, iterations + 1, origin=1)
        self._tables = [table for table in (self._observables, self._scf) if table is not None]

    def begin(self, input_text: str) -> None:
        write_text(self._folder.resolved_input, input_text)
        self._folder.summary.unlink(missing_ok=True)  # it tells how a run ended, and this one has not

    def add_iteration(self, iteration: Iteration) -> None:
        assert self._scf is not None
        self._scf.append({"iteration": iteration.number, "energy_ha": iteration.energy, "error_ha": iteration.error})

    def add_frame(self, frame: Frame, stride: int) -> None:
        self._observables.append(frame.observables)
        if frame.step % stride == 0:
            self._trajectory.append(frame)
        self._samples.append(frame, with_beads=frame.step % stride == 0)

    def sync(self) -> None:
        self._trajectory.sync()
        self._samples.sync()
        for table in self._tables:
            table.sync()

    def finish(self, summary: Mapping[str, Any], profile: Profile) -> None:
        self._trajectory.finish()
        text = io.StringIO()
        rows = [["/".join(path), *astuple(tally)] for path, tally in profile.tallies.items()]
        csv.writer(text, lineterminator="\n").writerows([["phase", *(field.name for field in fields(Tally))], *rows])
        write_text(self._folder.profile, text.getvalue())
        lines = ",\n".join(f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in summary.items())
        write_text(self._folder.summary, f"{{\n{lines}\n}}\n")

    def close(self) -> None:
        self._trajectory.close()
        for table in self._tables:
            table.close()
