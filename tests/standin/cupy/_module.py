"""RawModule: builds the CUDA source for the host, and launches its real entry points."""

import ctypes
import hashlib
import os
import re
import subprocess
from pathlib import Path

import numpy as np

from cupy._array import ledger, ndarray
from gpuaimd.files import cache_folder, replacing

_FLAGS = ["-std=c++17", "-shared", "-fPIC", "-fcf-protection=none", "-Wno-unknown-pragmas"]


def _build(code):
    """Compile CUDA source for the host with g++, unless the cache holds the library, and load the library."""
    names = re.findall(r"^KERNEL\((\w+)", code, flags=re.MULTILINE)
    header = (Path(__file__).parents[1] / "emulate_cuda.h").read_text()
    exports = "".join(f"EXPORT({name})\n" for name in names)
    source = header + code + exports
    if "STANDIN_SANITIZE" in os.environ:
        flags = [*_FLAGS, "-O1", "-g", "-fsanitize=address", "--param=asan-stack=0"]
    else:
        flags = [*_FLAGS, "-O2"]
    library = cache_folder("emulated") / f"{hashlib.sha256(repr((source, flags)).encode()).hexdigest()[:24]}.so"
    if not library.exists():
        library.parent.mkdir(parents=True, exist_ok=True)
        clean = {name: value for name, value in os.environ.items() if name != "LD_PRELOAD"}
        with replacing(library) as partial:
            subprocess.run(
                ["g++", *flags, "-x", "c++", "-", "-o", partial], input=source.encode(), check=True, env=clean
            )
    return ctypes.CDLL(str(library))


class RawModule:
    """A module of CUDA kernels, compiled for the host under the emulation in emulate_cuda.h."""

    def __init__(self, code=None, *, options=()):
        self._library = _build(code)

    def get_function(self, name):
        """Return the kernel `name`, to be called as `kernel(grid, block, args)`."""
        return _Kernel(self._library, name)


class _Kernel:
    """An emulated kernel that checks its launch configuration, the types of its arguments and its barriers."""

    def __init__(self, library, name):
        self._name = name
        self._launch = library[f"launch_{name}"]
        types = library[f"types_{name}"]
        self._launch.restype = ctypes.c_bool
        types.restype = ctypes.c_char_p
        self._types = types().decode().split()

    def __call__(self, grid, block, args):
        (blocks,) = grid
        (threads,) = block
        if not (0 < blocks < 2**31 and 0 < threads <= 1024):
            raise RuntimeError(f"{self._name}: invalid launch configuration")
        given = [_as_argument(value) for value in args]
        kinds = [kind for kind, _ in given]
        if kinds != self._types:
            raise TypeError(f"{self._name} takes {self._types}, not {kinds}")
        ledger.launch(self._name)
        addresses = (ctypes.c_void_p * len(given))(*(cell.ctypes.data for _, cell in given))
        if not self._launch(blocks, threads, addresses):
            raise RuntimeError(f"{self._name}: some threads did not reach a barrier")


def _as_argument(value):
    """Return a kernel argument's type code and an array of its bytes. As in CuPy, a Python int has 64 bits."""
    if isinstance(value, ndarray):
        return f"*{value.dtype.str[1:]}", np.array(value.data.ptr, np.uint64)
    if isinstance(value, np.ndarray):
        raise TypeError("a kernel was given a host array")
    return np.array(value).dtype.str[1:], np.array(value)
