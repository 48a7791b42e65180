"""A NumPy twin of each kernel: the oracle in tests, and the `numpy` back end.

A twin has its kernel's name and arguments, and receives every array flattened.
"""

from collections.abc import Callable

from gpuaimd.compute import sources
from gpuaimd.compute.twins import atom_functions, fields, ionic, stencil, transforms, waves, xc

_DEFINED = vars(atom_functions) | vars(fields) | vars(ionic) | vars(stencil) | vars(transforms) | vars(waves) | vars(xc)
TWINS: dict[str, Callable[..., None]] = {name: _DEFINED[name] for name in sources.signatures()}
