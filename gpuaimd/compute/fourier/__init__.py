"""The stages of three-dimensional transforms, which skip what is known to be zero.

A rank transforms its columns along z, trades them for some planes of constant z, and transforms those.
"""

from types import ModuleType

from gpuaimd.compute.backend import Backend
from gpuaimd.compute.fourier import fused, staged


def stages(backend: Backend) -> ModuleType:
    """`staged`, or a module with the same classes."""
    return fused if backend.name == "cpu" else staged
