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
    names = re.findall(r"^KERNEL\((\w+)", code, flags=re.MULTILINE)
    source = (
        (Path(__file__).parents[1] / "emulate_cuda.h").read_text() + code + "".join(f"EXPORT({n})\n" for n in names)
    )
    flags = [
        *_FLAGS,
        *(["-O1", "-g", "-fsanitize=address", "--param=asan-stack=0"] if "STANDIN_SANITIZE" in os.environ else ["-O2"]),
    ]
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
    def __init__(self, code=None, *, options=()):
        self._library = _build(code)

    def get_function(self, name):
        return _Kernel(self._library, name)


class _Kernel:
    def __init__(self, library, name):
        self._name, self._launch, types = name, library[f"launch_{name}"], library[f"types_{name}"]
        self._launch.restype, types.restype = ctypes.c_bool, ctypes.c_char_p
        self._types = types().decode().split()

    def __call__(self, grid, block, args):
        (blocks,), (threads,) = grid, block
        if not (0 < blocks < 2**31 and 0 < threads <= 1024):
            raise RuntimeError(f"{self._name}: invalid launch configuration")
        given = [_as_argument(value) for value in args]
        if [kind for kind, _ in given] != self._types:
            raise TypeError(f"{self._name} takes {self._types}, not {[kind for kind, _ in given]}")
        ledger.launch(self._name)
        if not self._launch(blocks, threads, (ctypes.c_void_p * len(given))(*(cell.ctypes.data for _, cell in given))):
            raise RuntimeError(f"{self._name}: some threads did not reach a barrier")


def _as_argument(value):
    """Its type, and its bytes. As in CuPy, a Python int has 64 bits."""
    if isinstance(value, ndarray):
        return f"*{value.dtype.str[1:]}", np.array(value.data.ptr, np.uint64)
    if isinstance(value, np.ndarray):
        raise TypeError("a kernel was given a host array")
    return np.array(value).dtype.str[1:], np.array(value)
