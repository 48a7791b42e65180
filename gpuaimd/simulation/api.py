"""The Python interface: a run as an iterable of frames."""

import atexit
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ase import Atoms

from gpuaimd.compute.backends.choose import choose_backend
from gpuaimd.compute.parallel.ranks import world
from gpuaimd.dynamics.frame import Frame
from gpuaimd.settings.reading import anchored, from_keywords, read_input, validate, warn_of_doubled_keywords
from gpuaimd.simulation.plan import plan_new_run
from gpuaimd.simulation.run import Run, start_engine
from gpuaimd.simulation.stop import StopRequest
from gpuaimd.storage.folder import RunFolder


class Simulation:
    """A run as an iterable of frames. A ground state gives one frame, and dynamics gives one for each step from 0.

    The input is checked at once, and a mistake raises InputError. Each loop then runs it from the start.

    Args:
        source: An input file, or `ase.Atoms`.
        folder: Where to write what `gpuaimd run` would. Leaving the loop early then leaves a checkpoint for
            `gpuaimd resume`. Without a folder no results are written.
        overwrite: Whether to replace a run that the folder already holds.
        backend: "cuda", "cpu", "numpy" or "auto".
        threads: The number of CPU threads of each MPI rank. None has it chosen.
        **settings: The input's sections as dictionaries, or the keys of `[system]` by themselves. They override the
            file's.
    """

    def __init__(
        self,
        source: str | os.PathLike[str] | Atoms,
        *,
        folder: str | os.PathLike[str] | None = None,
        overwrite: bool = False,
        backend: str = "auto",
        threads: int | None = None,
        **settings: Any,
    ) -> None:
        warn_of_doubled_keywords(settings)
        table = anchored(from_keywords(settings), Path.cwd())
        ranks = world()
        if isinstance(source, Atoms):
            atoms = source
            checked = validate(table, "Simulation")
        else:
            atoms = None
            checked = read_input(Path(source), table)
        self._plan = plan_new_run(checked, atoms, choose_backend(backend, threads, ranks), ranks)
        self._folder = None if folder is None else Path(folder)
        self._overwrite = overwrite

    def __iter__(self) -> Iterator[Frame]:
        """Run the job from its start, and yield its frames."""
        if self._folder is None:
            events = start_engine(self._plan).events()
        else:
            events = Run.new(self._plan, RunFolder(self._folder), StopRequest(), overwrite=self._overwrite).events()
        atexit.register(events.close)  # an iterator that outlives its script must write its checkpoint before HDF5 ends
        try:
            yield from (event for event in events if isinstance(event, Frame))
        finally:
            atexit.unregister(events.close)
            events.close()
