"""What tells this CPU from the others that share a cache of compiled kernels."""

import platform
import re
from dataclasses import dataclass
from pathlib import Path

# The families of x86 instructions that a program can use. Linux lists them among flags for power, virtual machines
# and the like, in which two nodes may differ freely.
_X86_INSTRUCTIONS = re.compile(
    r"(mmx|sse|ssse|avx|amx|apx|fma|bmi|sha|3dnow|xsave|movdir|movrs|clflush|cmpccxadd|prefetch|rao|sm[34]).*"
    r"|lm|cmov|cx8|cx16|fxsr|pni|popcnt|abm|movbe|adx|f16c|xop|tbm|lahf_lm|v?aes|v?pclmulqdq|gfni|rdrand|rdseed|clwb"
)


@dataclass(frozen=True)
class Processor:
    """A CPU's `model`, and the `instructions` that code built for it may use, by the operating system's names."""

    model: str
    instructions: frozenset[str]


def this_processor() -> Processor:
    """Describe the CPU that this process runs on."""
    try:
        return read_processor(platform.machine(), Path("/proc/cpuinfo").read_text())
    except OSError:
        return read_processor(platform.machine(), "")


def read_processor(architecture: str, cpuinfo: str) -> Processor:
    """Describe a CPU from the text of Linux's /proc/cpuinfo.

    If the text lists no instructions, the model stands for them, so that only the same model shares its libraries.
    """
    fields: dict[str, str] = {}
    for line in cpuinfo.splitlines():
        name, _, value = line.partition(":")
        fields.setdefault(name.strip(), value.strip())
    model = fields.get("model name") or fields.get("CPU part") or fields.get("cpu") or platform.processor()
    listed = [flag for flag in fields.get("flags", "").split() if _X86_INSTRUCTIONS.fullmatch(flag)]
    listed += fields.get("Features", "").split()
    instructions = listed or [model]
    return Processor(model or architecture, frozenset([architecture, *instructions]))
