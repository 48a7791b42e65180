"""A run from Python."""

import atexit
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ase import Atoms

from gpuaimd.compute.backends.choose import choose_backend
from gpuaimd.compute.parallel.ranks import world
from gpuaimd.dynamics.frame import Frame
from gpuaimd.settings.reading import anchored, from_keywords, read_input, validate
from gpuaimd.simulation.plan import plan_new_run
from gpuaimd.simulation.run import Run, start_engine
from gpuaimd.simulation.stop import StopRequest
from gpuaimd.storage.folder import RunFolder


class Simulation:
    """An iterable of frames: one for a ground state, and one for each step from 0 with `dynamics`.

    `source` is an input file or `ase.Atoms`. Further keywords are the input's sections as dictionaries,
    or the keys of `[system]` by themselves, and override the file's. The input is checked at once; each
    loop then runs it from the start. With `folder` it writes what `gpuaimd run` would, and leaving the
    loop early leaves a checkpoint for `gpuaimd resume`.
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
        table = anchored(from_keywords(settings), Path.cwd())
        ranks = world()
        atoms = source if isinstance(source, Atoms) else None
        checked = validate(table, "Simulation") if atoms is not None else read_input(Path(source), table)
        self._plan = plan_new_run(checked, atoms, choose_backend(backend, threads, ranks), ranks)
        self._folder = None if folder is None else Path(folder)
        self._overwrite = overwrite

    def __iter__(self) -> Iterator[Frame]:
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
