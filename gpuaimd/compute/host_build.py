"""Builds the kernels with the host's C++ compiler, once for each source, compiler and CPU."""

import ctypes
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import tempfile
from functools import cache
from pathlib import Path
from typing import Any

from gpuaimd.arrays import Array
from gpuaimd.compute import sources
from gpuaimd.errors import InputError
from gpuaimd.files import cache_folder, replacing

FLAGS = ("-std=c++17", "-O3", "-fPIC", "-shared", "-fno-math-errno", "-fno-trapping-math", "-Wno-psabi")
# Tried in order. Apple's compiler has no OpenMP, and some ARM compilers have no -march=native.
_TUNINGS = (("-march=native", "-fopenmp"), ("-mcpu=native", "-fopenmp"), ("-march=native",), ())
_bytes: Any = ctypes.c_char.from_buffer


class NoCompilerError(InputError):
    """The host cannot build the kernels."""


def address(array: Array) -> int:
    """Three times as fast as `array.ctypes.data`, which counts in a small system's step."""
    return ctypes.addressof(_bytes(array)) if array.size else 0


@cache
def load_library() -> ctypes.CDLL:
    compiler = find_compiler()
    source = sources.assemble("cpu")
    executable = Path(compiler[0]).resolve()
    identity = (source, compiler, str(executable), executable.stat().st_size, FLAGS, _TUNINGS, _machine())
    library = cache_folder("kernels") / f"{hashlib.sha256(repr(identity).encode()).hexdigest()[:24]}.so"
    # Idle OpenMP threads would otherwise spin for milliseconds on the cores that the matrix products need.
    os.environ.setdefault("GOMP_SPINCOUNT", "20000")
    try:
        return ctypes.CDLL(str(library))
    except OSError:  # not built yet, or damaged
        pass
    with tempfile.TemporaryDirectory() as scratch:
        built = _compile(compiler, source, Path(scratch))
        try:
            library.parent.mkdir(parents=True, exist_ok=True)
            with replacing(library) as partial:
                shutil.copy(built, partial)
            return ctypes.CDLL(str(library))
        except OSError:  # a read-only or noexec cache costs time, not the run
            return ctypes.CDLL(str(built))


def find_compiler() -> list[str]:
    chosen = shlex.split(os.environ.get("CXX", ""))
    for name, *options in [chosen] if chosen else [["g++"], ["clang++"], ["c++"]]:
        if path := shutil.which(name):
            return [path, *options]
    raise NoCompilerError("No C++ compiler was found. Install g++ or clang++, or set CXX to one.")


def _compile(compiler: list[str], source: str, folder: Path) -> Path:
    unit, library = folder / "kernels.cpp", folder / "kernels.so"
    unit.write_text(source)
    for tuning in _TUNINGS:
        command = [*compiler, *FLAGS, *tuning, str(unit), "-o", str(library)]
        result = subprocess.run(command, capture_output=True, text=True, errors="replace", check=False)
        if result.returncode == 0 and library.exists():
            return library
    detail = next((line for line in result.stderr.splitlines() if "error" in line), "no message")
    raise NoCompilerError(
        f"The C++ compiler {compiler[0]} could not build the kernels ({detail}). Set CXX to a C++17 compiler."
    )


def _machine() -> list[str]:
    """What tells this CPU from the others that share the cache folder."""
    fields = ("model name", "flags", "Features", "CPU part", "cpu\t")
    try:
        lines = Path("/proc/cpuinfo").read_text().splitlines()
    except OSError:
        lines = []
    cpu = sorted({line for line in lines if line.startswith(fields)}) or [platform.processor()]
    return [platform.machine(), *platform.libc_ver(), *cpu]
