import numpy as _np

from cupy import _array


def solve(a, b):
    return _array.compute(_np.linalg.solve, a, b)


def eigh(a):
    """cuSOLVER's vectors come back in Fortran order."""
    _array.ledger.launch()
    values, vectors = _np.linalg.eigh(_array.unwrap(a))
    return _array.wrap(values), _array.wrap(_np.asfortranarray(vectors))
