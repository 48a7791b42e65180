"""The checked mode of RawModule, which STANDIN_CHECKS turns on: races between blocks, overflow and alignment.

No test system is large enough to overflow 32 bits. So the source is refused for the two ways in which a large one
would: a product of two 32-bit variables, and a 64-bit value that becomes an `int` without a cast.
"""

import ctypes
import re
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from cupy._array import ndarray

FLAGS = [
    "-O1",
    "-Wconversion",
    "-fno-threadsafe-statics",
    "-fsanitize=thread,signed-integer-overflow,shift,alignment",
    "--param=tsan-instrument-func-entry-exit=0",
]
_WORD = 4  # the bytes for which check_cuda.h keeps the first reader, the writer and the last reader
_OWN_FILES = ("emulate_cuda.h", "check_cuda.h")
_NARROWING = re.compile(r"^(\S+?:\d+):\d+: warning: conversion from .*long.* to .(?:unsigned )?int\b", re.MULTILINE)
_DECLARATION = re.compile(r"^  (?:const )?(?:unsigned )?int (\S+);$", re.MULTILINE)
_PRODUCT = re.compile(r"^  \[(\S+?:\d+):\d+[^\]]*\] (\S+) = [^\d\s-]\S* \* [^\d\s-]\S*;$", re.MULTILINE)


def compile_checked(source, flags, library):
    """Build `source` as an instrumented `library`. Raises OverflowError if a large system could overflow in it."""
    with tempfile.TemporaryDirectory() as folder:
        dump = Path(folder, "kernels.ssa")
        unit = Path(folder, "kernels.o")
        command = ["g++", *flags, f"-fdump-tree-ssa-lineno={dump}", "-c", "-x", "c++", "-", "-o", unit]
        result = subprocess.run(command, input=source, capture_output=True, text=True, check=False)
        if result.returncode:
            raise RuntimeError(result.stderr)
        risks = [f"{place}: a 64-bit value is cut to 32 bits" for place in _NARROWING.findall(result.stderr)]
        risks += [f"{place}: a product of two 32-bit variables" for place in _narrow_products(dump.read_text())]
        risks = [risk for risk in risks if not risk.startswith(("/", *_OWN_FILES))]
        if risks:
            raise OverflowError("\n".join(sorted(set(risks))))
        # Linked without the sanitizers' flags, and so without their libraries.
        subprocess.run(["g++", "-shared", "-Wl,-Bsymbolic,--no-undefined", unit, "-o", library], check=True)


def _narrow_products(dump):
    """Yield "file:line" for each 32-bit product without a constant factor, from GCC's dump of its SSA form."""
    for function in dump.split("\n;; Function "):
        narrow = set(_DECLARATION.findall(function))
        for place, result in _PRODUCT.findall(function):
            variable = result.rpartition("_")[0]  # each assignment to `i` makes a version such as `i_7`
            if result in narrow or variable in narrow:
                yield place


@contextmanager
def watching(library, arguments):
    """Record which blocks read and write the arrays among a kernel's `arguments`, for one launch."""
    table = np.zeros((len(arguments), 3), np.uintp)
    records = []
    for row, value in zip(table, arguments, strict=True):
        if isinstance(value, ndarray):
            records.append(np.zeros((value.nbytes // _WORD + 1, 3), np.uint32))
            row[:] = (value.data.ptr, value.nbytes, records[-1].ctypes.data)
    library.watch(ctypes.c_void_p(table.ctypes.data), len(table))
    try:
        yield
    finally:
        library.watch(None, 0)
