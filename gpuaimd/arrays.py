"""Names for the kinds of array, so that a signature says where its data live."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]  # on the host
Integers: TypeAlias = NDArray[Any]  # on the host
HostArray: TypeAlias = NDArray[Any]  # on the host: real or complex numbers, or a kernel's argument of any type
Array: TypeAlias = Any  # on the back end's device: NumPy or CuPy
