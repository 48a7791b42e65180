"""The versions and the hardware that a report of the selftest names. No host, user or path is among them."""

import platform
import re
from collections import Counter
from contextlib import suppress
from importlib import import_module, metadata
from pathlib import Path

from gpuaimd import __version__
from gpuaimd.compute.backend import Backend
from gpuaimd.compute.backends.processor import this_processor
from gpuaimd.compute.machine import describe_bytes
from gpuaimd.compute.parallel.ranks import MpiRanks, Ranks

_DRIVER_FILE = Path("/proc/driver/nvidia/version")


def describe_job(ranks: Ranks) -> dict[str, str]:
    """Return the versions of the software that every back end uses, and how the ranks lie on the nodes."""
    node_sizes = ranks.gather_all(ranks.node_size if ranks.node_rank == 0 else 0)
    nodes = Counter(size for size in node_sizes if size)
    return {
        "gpuaimd": __version__,
        "system": f"{platform.system()} {platform.machine()}",
        "Python": platform.python_version(),
        "NumPy": metadata.version("numpy"),
        "SciPy": metadata.version("scipy"),
        "MPI": _mpi_version(ranks),
        "layout": ", ".join(f"{count} node(s) with {size} rank(s)" for size, count in nodes.items()),
    }


def describe_backend(backend: Backend, ranks: Ranks) -> dict[str, str]:
    """Return a back end's device and libraries. Where the ranks differ, each value is given once."""
    own = {"processor": this_processor().model, "threads": str(backend.threads)}
    if not backend.on_host:
        own |= _describe_gpu(backend)
    everyones = ranks.gather_all(own)
    return {name: "; ".join(dict.fromkeys(theirs[name] for theirs in everyones)) for name in own}


def _mpi_version(ranks: Ranks) -> str:
    if not isinstance(ranks, MpiRanks):
        return "not used by one process"
    vendor, version = ranks.mpi.get_vendor()  # the library's own text would name the folders that it was built in
    return f"{vendor} {_dotted(*version)}, mpi4py {metadata.version('mpi4py')}"


def _describe_gpu(backend: Backend) -> dict[str, str]:
    cuda = backend.xp.cuda
    properties = cuda.runtime.getDeviceProperties(cuda.runtime.getDevice())
    capability = _dotted(properties["major"], properties["minor"])
    memory = describe_bytes(properties["totalGlobalMem"])
    return {
        "device": f"{properties['name'].decode()}, compute capability {capability}, {memory}",
        "driver": f"{_driver_version()}, for CUDA {_cuda_version(cuda.runtime.driverGetVersion())}",
        "CUDA": f"{_cuda_version(cuda.runtime.runtimeGetVersion())}, NVRTC {_dotted(*cuda.nvrtc.getVersion())}",
        "CuPy": backend.xp.__version__,
        "NCCL": _nccl_version(),
    }


def _driver_version() -> str:
    with suppress(OSError):
        found = re.search(r"\s(\d{3,}\.[\d.]+)\s", _DRIVER_FILE.read_text())
        if found:
            return found[1]
    return "unknown"


def _cuda_version(code: int) -> str:
    """Decode 1000 major + 10 minor."""
    return _dotted(code // 1000, code % 1000 // 10)


def _nccl_version() -> str:
    """Decode 10000 major + 100 minor + patch, as NCCL counts since version 2.9."""
    with suppress(ImportError):
        nccl = import_module("cupy.cuda.nccl")
        if nccl.available:
            code = nccl.get_version()
            return _dotted(code // 10000, code // 100 % 100, code % 100)
    return "not installed"


def _dotted(*numbers: int) -> str:
    return ".".join(map(str, numbers))
