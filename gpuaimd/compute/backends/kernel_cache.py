"""The cache of compiled kernels. Beside each library is a label that says which CPUs can run it."""

import ctypes
import hashlib
import json
import shutil
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from gpuaimd.compute.backends.processor import Processor
from gpuaimd.files import cache_folder, replacing, write_text


@dataclass(frozen=True)
class Kernels:
    """A loaded library of kernels, with its file and the CPU that it was built for.

    `is_borrowed` is true if this node cannot build kernels, and took a library that another node had built.
    """

    library: ctypes.CDLL
    path: Path
    target: str
    is_borrowed: bool = False


def library_path(source: str, build: object) -> Path:
    """Return the place in the cache of the library of this source.

    `build` is all else that shapes the library: the compiler, its options and the CPU.
    """
    return cache_folder("kernels") / f"{_digest(source)}-{_digest(repr(build))}.so"


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:20]


def store(built: Path, path: Path, target: Processor) -> None:
    """Put a library in the cache, with its label. Raises OSError if the cache cannot be written."""
    path.parent.mkdir(parents=True, exist_ok=True)
    label = {"model": target.model, "instructions": sorted(target.instructions)}
    write_text(path.with_suffix(".json"), json.dumps(label))
    with replacing(path) as partial:
        shutil.copy(built, partial)


def cached_targets(source: str) -> dict[Path, Processor]:
    """Return the cache's libraries of this source, each with the CPU that it was built for.

    A library with a damaged label is passed over.
    """
    targets = {}
    for path in sorted(cache_folder("kernels").glob(f"{_digest(source)}-*.so")):
        with suppress(OSError, ValueError, KeyError, TypeError):
            label = json.loads(path.with_suffix(".json").read_text())
            targets[path] = Processor(str(label["model"]), frozenset(label["instructions"]))
    return targets


def borrow(source: str, here: Processor) -> Kernels | None:
    """Load the cached library that uses the most of this CPU's instructions and none that it lacks, if any does."""
    fitting = {path: cpu for path, cpu in cached_targets(source).items() if cpu.instructions <= here.instructions}

    def preference(path: Path) -> tuple[int, bool]:
        return -len(fitting[path].instructions), fitting[path].model != here.model

    for path in sorted(fitting, key=preference):
        with suppress(OSError):  # damaged, or it needs a system library that this node lacks
            return Kernels(ctypes.CDLL(str(path)), path, fitting[path].model, is_borrowed=True)
    return None
