"""The stages of three-dimensional FFTs, which skip what is known to be zero.

A rank transforms its columns along z, trades them for some planes of constant z, and transforms those.
"""

from types import ModuleType

from gpuaimd.compute.backend import Backend
from gpuaimd.compute.fourier import fused, staged


def stages(backend: Backend) -> ModuleType:
    """Return the module whose classes `WaveColumns`, `BrickLines` and `Planes` serve this back end.

    `staged` documents the classes, and `fused` has the same ones for the `cpu` back end.
    """
    return fused if backend.name == "cpu" else staged
