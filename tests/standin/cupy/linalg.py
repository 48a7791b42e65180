"""Dense linear algebra on device arrays."""

import numpy as _np

from cupy import _array


def solve(a, b):
    """Return the solution x of a x = b."""
    return _array.compute(_np.linalg.solve, a, b)


def eigh(a):
    """Return the eigenvalues and eigenvectors of a Hermitian matrix, the vectors in Fortran order as from cuSOLVER."""
    _array.ledger.launch()
    values, vectors = _np.linalg.eigh(_array.unwrap(a))
    return _array.wrap(values), _array.wrap(_np.asfortranarray(vectors))
