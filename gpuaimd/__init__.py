"""Ab initio molecular dynamics on GPUs and CPUs.

The names in `__all__` are the whole public API. Every submodule is private.
"""

import os
from importlib import import_module
from typing import Any

__version__ = "0.2.0.dev0"

# OpenBLAS reads this as it loads. Its idle threads would spin for 2^26 cycles on the cores that the kernels need.
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "19")

# Imported on first use, so that `gpuaimd --help` does not wait for NumPy.
_HOMES = {
    "GPUAIMD": "gpuaimd.simulation.calculator",
    "Frame": "gpuaimd.dynamics.frame",
    "GpuaimdError": "gpuaimd.errors",
    "InputError": "gpuaimd.errors",
    "NumericalError": "gpuaimd.errors",
    "Simulation": "gpuaimd.simulation.api",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'gpuaimd' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)
