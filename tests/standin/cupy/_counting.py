"""The build of RawModule that the meter launches. It counts the bytes and the flops of each launch.

The bytes come from the hooks in check_cuda.h. For the flops, each instruction of double-precision arithmetic in the
compiler's assembly gets an increment before it. So they are those of g++ at -O1, not of NVRTC, and leave out what
functions such as exp do inside.
"""

import ctypes
import platform
import re
import subprocess

from cupy._meter import meter

FLAGS = [
    "-O1",
    "-fno-threadsafe-statics",
    "-fsanitize=thread",
    "--param=tsan-instrument-func-entry-exit=0",
    "-ffixed-r11",
]
IS_POSSIBLE = platform.machine() == "x86_64"
_ARITHMETIC = re.compile(r"^(?=\t(?:add|sub|mul|div|sqrt)sd\t)", re.MULTILINE)
# Unlike `incq`, these leave the processor's flags alone, which a later jump may need.
_INCREMENT = "\tmovq\tcounted_flops(%rip), %r11\n\tleaq\t1(%r11), %r11\n\tmovq\t%r11, counted_flops(%rip)\n"


def compile_counting(source, flags, library):
    """Build `source` as a `library` that counts."""
    if not IS_POSSIBLE:
        raise NotImplementedError("the meter counts a kernel's flops only on x86-64")
    command = ["g++", *flags, "-S", "-x", "c++", "-", "-o", "-"]
    assembly = subprocess.run(command, input=source, stdout=subprocess.PIPE, text=True, check=True).stdout
    command = ["g++", "-shared", "-Wl,-Bsymbolic,--no-undefined", "-x", "assembler", "-", "-o", library]
    subprocess.run(command, input=_ARITHMETIC.sub(_INCREMENT, assembly), text=True, check=True)


def count_launch(library, name):
    """Give the meter the counts of the library's last launch, which was of the kernel `name`."""
    counts = (ctypes.c_uint64 * 4)()
    library.get_counts(counts)
    meter.count(name, **dict(zip(("read", "written", "repeated", "flops"), counts, strict=True)))
