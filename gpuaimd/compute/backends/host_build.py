"""Builds the kernels with the host's C++ compiler, once for each source, compiler and CPU."""

import ctypes
import logging
import os
import platform
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from gpuaimd.arrays import Array
from gpuaimd.compute import sources
from gpuaimd.compute.backends.kernel_cache import Kernels, borrow, cached_targets, library_path, store
from gpuaimd.compute.backends.processor import Processor, this_processor
from gpuaimd.errors import InputError, StorageError
from gpuaimd.files import cache_folder

log = logging.getLogger(__name__)

_Tunings = tuple[tuple[str, ...], ...]  # sets of compiler options, of which the first that works is used

FLAGS = ("-std=c++17", "-O3", "-fPIC", "-shared", "-fno-math-errno", "-fno-trapping-math", "-Wno-psabi")
# Tried in order. Apple's compiler has no OpenMP, and some ARM compilers have no -march=native.
_TUNINGS = (("-march=native", "-fopenmp"), ("-mcpu=native", "-fopenmp"), ("-march=native",), ())
# Targets that compilers know by name, each with the instructions that it adds to the one before, as Linux lists them.
_LEVELS = {
    "x86_64": {
        "x86-64": "cmov cx8 fxsr mmx sse sse2",
        "x86-64-v3": "cx16 lahf_lm popcnt pni ssse3 sse4_1 sse4_2 avx avx2 bmi1 bmi2 f16c fma abm movbe xsave",
        "x86-64-v4": "avx512f avx512bw avx512cd avx512dq avx512vl",
    },
    "aarch64": {"armv8-a": "fp asimd"},
}
_first_byte: Any = ctypes.c_char.from_buffer


class NoCompilerError(InputError):
    """The host cannot build the kernels."""


def address(array: Array) -> int:
    """Return the address of a contiguous host array, or 0 if it is empty.

    This is three times as fast as `array.ctypes.data`, which counts in a small system's time step.
    """
    return ctypes.addressof(_first_byte(array)) if array.size else 0


def load_library() -> ctypes.CDLL:
    """Return the shared library of compiled kernels, which is built on first use."""
    return load_kernels().library


@cache
def load_kernels() -> Kernels:
    """Load the kernels for this compiler and CPU, and build them if they are not in the cache.

    A node that cannot build them takes the best library in the cache that its CPU can run.
    """
    # Idle OpenMP threads would otherwise spin for milliseconds on the cores that the matrix products need.
    os.environ.setdefault("GOMP_SPINCOUNT", "20000")
    source = sources.assemble("cpu")
    try:
        return _own_kernels(source)
    except NoCompilerError as error:
        kernels = borrow(source, this_processor())
        if kernels is not None:
            return kernels
        found = "no kernels that this node can run" if cached_targets(source) else "no kernels of this version"
        raise NoCompilerError(
            f"{error} The cache in {cache_folder('kernels')} has {found}; `gpuaimd kernels` on a node with a compiler "
            "fills it."
        ) from None


def _own_kernels(source: str) -> Kernels:
    """Load the library for this node's compiler and CPU from the cache, or build it and store it there."""
    compiler = find_compiler()
    target = _with_options(this_processor(), compiler)
    path = _path_of(source, compiler, _TUNINGS, target)
    with suppress(OSError):  # not built yet, or damaged
        return Kernels(ctypes.CDLL(str(path)), path, target.model)
    with tempfile.TemporaryDirectory() as scratch:
        built = _compile(compiler, source, _TUNINGS, Path(scratch))
        try:
            store(built, path, target)
            return Kernels(ctypes.CDLL(str(path)), path, target.model)
        except OSError:  # a read-only or noexec cache costs time, not the run
            return Kernels(ctypes.CDLL(str(built)), built, target.model)


def fill_cache() -> Iterator[tuple[str, Path]]:
    """Build the kernels for this CPU and each level of its architecture, and yield each target and its library."""
    compiler = find_compiler()
    source = sources.assemble("cpu")
    builds: list[tuple[Processor, _Tunings]] = [(this_processor(), _TUNINGS)]
    instructions = {platform.machine()}
    for level, added in _LEVELS.get(platform.machine(), {}).items():
        instructions |= set(added.split())
        tunings = ((f"-march={level}", "-fopenmp"), (f"-march={level}",))
        builds.append((Processor(level, frozenset(instructions)), tunings))
    for processor, tried in builds:
        target = _with_options(processor, compiler)
        path = _path_of(source, compiler, tried, target)
        try:
            if cached_targets(source).get(path) != target:
                with tempfile.TemporaryDirectory() as scratch:
                    store(_compile(compiler, source, tried, Path(scratch)), path, target)
        except NoCompilerError as error:
            if tried is _TUNINGS:
                raise
            log.warning("No kernels are built for %s. %s", target.model, error)  # an older compiler lacks the level
            continue
        except OSError as error:
            raise StorageError(
                f"Cannot write in {path.parent}: {error.strerror}. Set GPUAIMD_CACHE to a folder that you can write."
            ) from None
        yield target.model, path


def _with_options(target: Processor, compiler: list[str]) -> Processor:
    """Add the machine options in CXX to a target's instructions.

    An option such as -mavx512f adds instructions that the label cannot name, so no other node may borrow that library.
    """
    unknown = {option for option in compiler[1:] if option.startswith("-m") and not option.startswith("-mtune=")}
    return Processor(target.model, target.instructions | unknown)


def _path_of(source: str, compiler: list[str], tunings: _Tunings, target: Processor) -> Path:
    """Return the place in the cache of the library that this source, compiler and target give."""
    executable = Path(compiler[0]).resolve()
    tools = (compiler, str(executable), executable.stat().st_size, FLAGS, tunings, platform.libc_ver())
    return library_path(source, (tools, target.model, sorted(target.instructions)))


def find_compiler() -> list[str]:
    """Return the C++ compiler's path and options: CXX if it is set, else the first of g++, clang++ and c++.

    Raises NoCompilerError if there is none.
    """
    chosen = shlex.split(os.environ.get("CXX", ""))
    candidates = [chosen] if chosen else [["g++"], ["clang++"], ["c++"]]
    for name, *options in candidates:
        path = shutil.which(name)
        if path:
            return [path, *options]
    raise NoCompilerError("No C++ compiler was found. Install g++ or clang++, or set CXX to one.")


def _compile(compiler: list[str], source: str, tunings: _Tunings, folder: Path) -> Path:
    """Compile the source in `folder` with the first tuning that works, and return the library's path."""
    unit = folder / "kernels.cpp"
    library = folder / "kernels.so"
    unit.write_text(source)
    for tuning in tunings:
        command = [*compiler, *FLAGS, *tuning, str(unit), "-o", str(library)]
        try:
            result = subprocess.run(command, capture_output=True, text=True, errors="replace", check=False)
        except OSError as error:
            raise NoCompilerError(
                f"The C++ compiler {compiler[0]} does not start ({error.strerror}). Set CXX to one that does."
            ) from None
        if result.returncode == 0 and library.exists():
            return library
    detail = next((line for line in result.stderr.splitlines() if "error" in line), "no message")
    raise NoCompilerError(
        f"The C++ compiler {compiler[0]} could not build the kernels ({detail}). Set CXX to a C++17 compiler."
    )
