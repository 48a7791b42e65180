"""One-dimensional FFTs of device arrays, with the memory layout that cuFFT gives."""

from types import SimpleNamespace as _Namespace

import numpy as _np

from cupy._array import compute as _compute

config = _Namespace(get_plan_cache=lambda: _Namespace(set_memsize=lambda memsize: None))


def _transform(function):
    """Return the version of a NumPy FFT that takes device arrays."""

    # cuFFT works along the last axis, so a result along another comes back strided.
    def along_last(a, n, axis, norm):
        return function(_np.ascontiguousarray(a.swapaxes(axis, -1)), n, -1, norm).swapaxes(axis, -1)

    return lambda a, n=None, axis=-1, norm=None: _compute(along_last, a, n=n, axis=axis, norm=norm)


fft = _transform(_np.fft.fft)
ifft = _transform(_np.fft.ifft)
rfft = _transform(_np.fft.rfft)
irfft = _transform(_np.fft.irfft)
