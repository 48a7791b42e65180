"""Strong and weak scaling studies: their cases, how each is run, and what it measured."""

import csv
import json
import logging
import os
import shlex
import shutil
import subprocess
import sys
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product
from math import ceil, sqrt
from pathlib import Path

import tomli_w
from ase import Atoms
from ase.build import molecule

from gpuaimd.compute.backends.cuda import device_count
from gpuaimd.compute.machine import usable_cores
from gpuaimd.errors import InputError, NumericalError
from gpuaimd.files import read_text, write_text
from gpuaimd.settings.reading import merged, validate
from gpuaimd.settings.schema import Settings
from gpuaimd.storage.folder import RunFolder

log = logging.getLogger(__name__)

_SLURM_SCRIPT = """\
#!/bin/bash
#SBATCH --job-name=gpuaimd-{name}
#SBATCH --ntasks={ranks}
#SBATCH --cpus-per-task=1
{gpus}#SBATCH --time=01:00:00
# Add your account and partition. When the job has ended, `gpuaimd scaling` gathers its result.
srun {command}
"""


def benzene_array(ranks: int) -> Atoms:
    """Build the system of the weak study: a flat array of benzene molecules, 9 A apart.

    Work grows as states times points, so sqrt(`ranks`) molecules keep each rank's work about level.
    """
    count = ceil(sqrt(ranks))
    side = ceil(sqrt(count))
    array = Atoms()
    for row, column in list(product(range(side), repeat=2))[:count]:
        benzene = molecule("C6H6")
        benzene.translate((9.0 * row, 9.0 * column, 0))
        array += benzene
    return array


def weak_settings(settings: Settings) -> Settings:
    """Return the settings of the weak study: the input's basis, functional and dynamics, without its system."""
    return validate(settings.as_table() | {"system": {"xc": settings.system.xc}}, "the weak study")


@dataclass(frozen=True)
class Case:
    """One run of a study, on one back end and one number of MPI ranks. Its files go in the folder `parent`."""

    study: str  # "strong" or "weak"
    backend: str
    ranks: int
    parent: Path

    @property
    def name(self) -> str:
        """Return the stem of the case's files, such as "strong-cpu-4"."""
        return f"{self.study}-{self.backend}-{self.ranks}"

    @property
    def folder(self) -> RunFolder:
        """Return the case's run folder."""
        return RunFolder(self.parent / f"{self.name}.run")

    @property
    def script(self) -> Path:
        """Return the path of the case's Slurm script."""
        return self.parent / f"{self.name}.sbatch"

    def command(self) -> list[str]:
        """Return the command that runs the case, without an MPI launcher."""
        options = ["-o", str(self.folder.path), "--backend", self.backend, "--threads", "1", "--overwrite"]
        return [sys.executable, "-m", "gpuaimd", "run", str(self.parent / f"{self.name}.toml"), *options]


@dataclass(frozen=True)
class Measurement:
    """What a finished case measured."""

    case: Case
    state_groups: int
    domains: int
    work: int  # states times points
    seconds_per_step: float
    memory_bytes: int
    messages: float  # these three are rank 0's, per step
    message_bytes: float
    calls: Mapping[str, float]

    def speedup(self, reference: "Measurement") -> float:
        """Return the work per second, over that of `reference`."""
        return self.work / self.seconds_per_step / (reference.work / reference.seconds_per_step)


def measure(case: Case, settings: Settings, backend_is_here: bool) -> Measurement | None:
    """Return the case's result, after running the case here if it has none yet.

    A case that cannot run here gets a Slurm script, and the result is None.
    """
    _write_input(case, settings)
    found = _result(case)
    if found is not None:
        return found
    launcher = _launcher(case) if backend_is_here else None
    if launcher is None:
        gpus = "#SBATCH --gpus-per-task=1\n" if case.backend == "cuda" else ""
        if not case.script.exists():  # it may hold the user's account by now
            text = _SLURM_SCRIPT.format(name=case.name, ranks=case.ranks, gpus=gpus, command=shlex.join(case.command()))
            write_text(case.script, text)
        return None
    log.info("Running %s", case.name)
    result = subprocess.run([*launcher, *case.command()], capture_output=True, text=True, check=False)
    if result.returncode:
        kind = InputError if result.returncode == InputError.exit_status else NumericalError
        raise kind(f"The case {case.name} ended with status {result.returncode}:\n{result.stderr.strip()}")
    return _result(case)


def _write_input(case: Case, settings: Settings) -> None:
    table = settings.as_table()
    if case.study == "weak":
        structure = case.parent / f"{case.name}.xyz"
        benzene_array(case.ranks).write(structure)
        table = merged(weak_settings(settings).as_table(), {"system": {"structure": structure.name}})
    path = case.parent / f"{case.name}.toml"
    text = tomli_w.dumps(table)
    if case.folder.summary.exists() and path.exists() and read_text(path, "input file") != text:
        raise InputError(f"{case.parent} holds a study with other settings. Choose another folder with -o.")
    write_text(path, text)


def _launcher(case: Case) -> list[str] | None:
    """Return the words that start the case's ranks, or None if this machine cannot run them."""
    if case.ranks == 1:
        return []
    mpiexec = shutil.which("mpiexec", path=os.pathsep.join([str(Path(sys.executable).parent), *os.get_exec_path()]))
    capacity = device_count() if case.backend == "cuda" else len(usable_cores())
    return [mpiexec, "-n", str(case.ranks)] if mpiexec and case.ranks <= capacity else None


def _result(case: Case) -> Measurement | None:
    """Read the measurement from the case's run folder, if the run has finished."""
    folder = case.folder
    if not folder.summary.exists():
        return None
    summary = json.loads(folder.summary.read_text())
    if summary["status"] != "finished":
        return None
    keys = ("calls", "messages", "message_bytes", "memory_bytes")
    totals: dict[str, Counter[str]] = {key: Counter() for key in keys}
    for row in csv.DictReader(folder.profile.read_text().splitlines()):
        path = row["phase"].split("/")
        if path[0] == "step":
            for key, counter in totals.items():
                counter[path[-1]] += int(float(row[key]))
    steps = totals["calls"]["step"]
    read = totals["memory_bytes"]
    calls = {name: count / steps for name, count in totals["calls"].items()}
    if read["squares"]:  # the density reads each value of the orbitals once, and the stencil makes four passes
        calls["H"] = calls["density"] * read["stencil"] / (4 * read["squares"])
    return Measurement(
        case=case,
        state_groups=summary["state_groups"],
        domains=summary["domains"],
        work=summary["basis_size"] * sum(summary["states"]),
        seconds_per_step=summary["seconds_per_step"],
        memory_bytes=summary["peak_host_memory_bytes"],
        messages=totals["messages"].total() / steps,
        message_bytes=totals["message_bytes"].total() / steps,
        calls=calls,
    )
