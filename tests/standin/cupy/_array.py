"""A device array that wraps a NumPy array, so that nothing of NumPy's gets through by inheritance."""

import operator
import os
from collections import Counter
from types import SimpleNamespace

import numpy as np


class Ledger:
    def __init__(self):
        self.launches = Counter()  # kernels by name, and array operations as "cupy"
        self.transfers = []  # the number of elements of each
        self.clock = self.synchronized_at = 0  # in operations on the default stream

    def launch(self, name="cupy"):
        self.launches[name] += 1
        self.clock += 1

    def reset(self):
        self.launches.clear()
        self.transfers.clear()


ledger = Ledger()


def unwrap(value):
    if isinstance(value, ndarray):
        return value._host
    if isinstance(value, bool | int | float | complex | np.generic):
        return value
    raise TypeError(f"Unsupported type {type(value)}")


def wrap(result):
    return ndarray(np.asarray(result))


def compute(function, *operands, out=None, **options):
    ledger.launch()
    if out is None:
        return wrap(function(*map(unwrap, operands), **options))
    function(*map(unwrap, operands), out=unwrap(out), **options)
    return out


def _index(key):
    """Slices only: index arrays wrap around and race on a device."""
    for part in key if isinstance(key, tuple) else (key,):
        if not (part is None or part is Ellipsis or isinstance(part, int | np.integer | slice)):
            raise TypeError(f"Unsupported index {type(part)}")
    return key if key is Ellipsis or (isinstance(key, tuple) and Ellipsis in key) else (*np.index_exp[key], ...)


class ndarray:
    __array_ufunc__ = None  # NumPy's operators then defer to ours, which refuse its arrays
    __hash__ = None

    def __init__(self, host):
        self._host = host

    shape = property(lambda self: self._host.shape)
    size = property(lambda self: self._host.size)
    dtype = property(lambda self: self._host.dtype)
    nbytes = property(lambda self: self._host.nbytes)
    flags = property(lambda self: SimpleNamespace(c_contiguous=self._host.flags.c_contiguous))
    T = property(lambda self: ndarray(self._host.T))
    real = property(lambda self: ndarray(self._host.real))
    imag = property(lambda self: ndarray(self._host.imag))

    @property
    def data(self):
        if not self._host.flags.c_contiguous:
            raise ValueError("a pointer to a strided array would be misread")
        return SimpleNamespace(ptr=self._host.ctypes.data)

    @property
    def __cuda_array_interface__(self):
        if "STANDIN_CUDA_AWARE_MPI" not in os.environ:
            raise RuntimeError("this MPI would crash on a device buffer")
        if ledger.synchronized_at != ledger.clock:
            raise RuntimeError("MPI was given a device buffer before the stream was synchronised")
        return {"shape": self.shape, "typestr": self.dtype.str, "data": (self.data.ptr, False), "version": 3}

    def __array__(self, dtype=None, copy=None):
        raise TypeError("Implicit conversion to a NumPy array is not allowed")

    def _waits_for_the_device(self):
        raise TypeError("Implicit conversion to a host scalar, which waits for the device")

    __bool__ = __float__ = __int__ = __complex__ = _waits_for_the_device

    def __len__(self):
        return len(self._host)

    def __iter__(self):
        return (self[row] for row in range(len(self)))

    def __getitem__(self, key):
        return ndarray(self._host[_index(key)])

    def __setitem__(self, key, value):
        ledger.launch()
        self._host[_index(key)] = unwrap(value)

    def __neg__(self):
        return compute(np.negative, self)

    def reshape(self, *shape):
        return ndarray(self._host.reshape(*shape))

    def view(self, dtype=None):
        return ndarray(self._host.view(dtype))

    def swapaxes(self, axis1, axis2):
        return ndarray(self._host.swapaxes(axis1, axis2))

    def diagonal(self):
        return ndarray(self._host.diagonal())

    def copy(self):
        return compute(np.copy, self, order="C")

    def conj(self):
        return compute(np.conj, self) if self.dtype.kind == "c" else self

    def fill(self, value):
        self[...] = value

    def sum(self, axis=None, out=None):
        return compute(np.sum, self, axis=axis, out=out)


def _define(name):
    forward, in_place = getattr(operator, name), getattr(operator, f"i{name}", None)
    setattr(ndarray, f"__{name}__", lambda self, other: compute(forward, self, other))
    if in_place:
        setattr(ndarray, f"__r{name}__", lambda self, other: compute(forward, other, self))
        setattr(ndarray, f"__i{name}__", lambda self, other: (compute(in_place, self, other), self)[1])


for _name in ("add", "sub", "mul", "truediv", "pow", "matmul", "lt", "gt", "eq"):
    _define(_name)
