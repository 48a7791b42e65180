"""From the name of a back end to one that works on every rank."""

import logging
import os
import socket
from functools import cache
from pathlib import Path

from threadpoolctl import threadpool_limits

from gpuaimd.compute.backend import Backend
from gpuaimd.compute.cuda import CudaBackend, NoGpuError
from gpuaimd.compute.host import CpuBackend, NumpyBackend
from gpuaimd.compute.host_build import NoCompilerError
from gpuaimd.compute.machine import usable_cores
from gpuaimd.compute.ranks import Ranks
from gpuaimd.errors import InputError

log = logging.getLogger(__name__)

BACKENDS = ("auto", "cuda", "cpu", "numpy")


def choose_backend(name: str, threads: int | None, ranks: Ranks) -> Backend:
    if name.lower() not in BACKENDS:
        raise InputError(f"There is no back end {name!r}. Choose one of {', '.join(BACKENDS)}.")
    if threads is not None and not 1 <= threads <= 1024:
        raise InputError(f"Cannot run on {threads} threads. Give a number from 1 to 1024.")
    threads = threads or _default_threads(ranks)
    backend = _first_that_works(threads, ranks) if name.lower() == "auto" else _start(name.lower(), threads, ranks)
    threadpool_limits(threads, user_api="blas")
    return backend


def _default_threads(ranks: Ranks) -> int:
    """OMP_NUM_THREADS, or this rank's share of the cores that it may use."""
    node, cores = socket.gethostname(), usable_cores()
    sharers = sum(other == node and bool(theirs & cores) for other, theirs in ranks.gather_all((node, cores)))
    requested = os.environ.get("OMP_NUM_THREADS", "")
    return int(requested) if requested.isdecimal() and int(requested) > 0 else max(1, len(cores) // sharers)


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


def _start(name: str, threads: int, ranks: Ranks) -> Backend:
    if name == "cuda":
        return ranks.on_all(lambda: CudaBackend(threads, ranks.node_rank))
    return ranks.on_all(lambda: CpuBackend(threads) if name == "cpu" else NumpyBackend(threads))


@cache
def _warn_once(message: str) -> None:
    log.warning("%s", message)
