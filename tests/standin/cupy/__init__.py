"""A strict stand-in for CuPy. It offers only what gpuaimd uses, and counts launches and transfers."""

from types import SimpleNamespace as _Namespace

import numpy as _np

from cupy import cuda as cuda
from cupy import fft as fft
from cupy import linalg as linalg
from cupy._array import compute as _compute
from cupy._array import ledger as _ledger
from cupy._array import ndarray
from cupy._module import RawModule as RawModule


def zeros(shape, dtype=float):
    _ledger.launch()
    return ndarray(_np.zeros(shape, dtype))


def empty(shape, dtype=float):
    return ndarray(_np.full(shape, _np.nan, dtype))


def asarray(a):
    _ledger.transfers.append(a.size)
    return ndarray(_np.array(a))


def asnumpy(a):
    _ledger.transfers.append(a.size)
    _ledger.synchronized_at = _ledger.clock
    return _np.array(a._host, order="C")


def ascontiguousarray(a):
    return a if a.flags.c_contiguous else a.copy()


def stack(tup):
    return _compute(lambda *arrays: _np.stack(arrays), *tup)


def vstack(tup):
    return _compute(lambda *arrays: _np.vstack(arrays), *tup)


def concatenate(tup, axis=0):
    return _compute(lambda *arrays: _np.concatenate(arrays, axis), *tup)


def take(a, indices, axis=None):
    return _compute(_np.take, a, indices, axis=axis)


def get_default_memory_pool():
    return _Namespace(free_bytes=lambda: 0, used_bytes=lambda: 0)


def _ufunc(function):
    return lambda *operands, out=None: _compute(function, *operands, out=out)


add, multiply, maximum, matmul, sqrt, sign, exp = map(
    _ufunc, (_np.add, _np.multiply, _np.maximum, _np.matmul, _np.sqrt, _np.sign, _np.exp)
)
