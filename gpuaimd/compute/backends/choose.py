"""Turns the name of a back end into a back end that works on every MPI rank."""

import logging
import os
import socket
from functools import cache
from pathlib import Path
from typing import Literal, TypeAlias, assert_never

from threadpoolctl import threadpool_limits

from gpuaimd.compute.backend import Backend
from gpuaimd.compute.backends.cuda import CudaBackend, NoGpuError
from gpuaimd.compute.backends.host import CpuBackend, NumpyBackend
from gpuaimd.compute.backends.host_build import NoCompilerError
from gpuaimd.compute.machine import usable_cores
from gpuaimd.compute.parallel.ranks import Ranks
from gpuaimd.errors import InputError

log = logging.getLogger(__name__)

BackendName: TypeAlias = Literal["auto", "cuda", "cpu", "numpy"]
BACKENDS: tuple[BackendName, ...] = ("auto", "cuda", "cpu", "numpy")
_MOST_THREADS = 1024


def choose_backend(name: str, threads: int | None, ranks: Ranks) -> Backend:
    """Start the named back end on all `ranks`, and limit BLAS to its number of threads.

    "auto" takes the first of cuda, cpu and numpy that works on every rank. Without `threads`, each rank takes
    OMP_NUM_THREADS or its share of the cores. Raises InputError on all ranks if the back end cannot start on one.
    """
    known = next((choice for choice in BACKENDS if choice == name.lower()), None)
    if known is None:
        raise InputError(f"There is no back end {name!r}. Choose one of {', '.join(BACKENDS)}.")
    if threads is not None and not 1 <= threads <= _MOST_THREADS:
        raise InputError(f"Cannot run on {threads} threads. Give a number from 1 to {_MOST_THREADS}.")
    threads = threads or _default_threads(ranks)
    backend = _start(known, threads, ranks)
    threadpool_limits(threads, user_api="blas")
    return backend


def _default_threads(ranks: Ranks) -> int:
    """Return OMP_NUM_THREADS, or this rank's share of the cores that it may use."""
    node = socket.gethostname()
    cores = usable_cores()
    sharers = sum(other == node and bool(theirs & cores) for other, theirs in ranks.gather_all((node, cores)))
    requested = os.environ.get("OMP_NUM_THREADS", "")
    if requested.isdecimal() and int(requested) > 0:
        return int(requested)
    return max(1, len(cores) // sharers)


def _first_that_works(threads: int, ranks: Ranks) -> Backend:
    try:
        return _start("cuda", threads, ranks)
    except NoGpuError as error:
        if Path("/dev/nvidiactl").exists():
            _warn_once(f"This machine has an NVIDIA driver, but the run is on the CPU. {error}")
    try:
        return _start("cpu", threads, ranks)
    except NoCompilerError as error:
        _warn_once(f"{error} Running on the slower numpy back end.")
    return NumpyBackend(threads)


def _start(name: BackendName, threads: int, ranks: Ranks) -> Backend:
    match name:
        case "auto":
            return _first_that_works(threads, ranks)
        case "cuda":
            return ranks.on_all(lambda: CudaBackend(threads, ranks.node_rank))
        case "cpu":
            return ranks.on_all(lambda: CpuBackend(threads))
        case "numpy":
            return ranks.on_all(lambda: NumpyBackend(threads))
        case _:
            assert_never(name)


@cache
def _warn_once(message: str) -> None:
    log.warning("%s", message)
