"""cuFFT's plans. Like the library, they see only an address, and find each element by the advanced data layout."""

from math import log2 as _log2
from math import prod as _prod

import numpy as _np
from numpy.lib.stride_tricks import as_strided as _as_strided

import cupy as _cupy
from cupy._array import ledger as _ledger
from cupy._meter import meter as _meter

CUFFT_FORWARD = -1
CUFFT_INVERSE = 1
CUFFT_Z2Z = 0x69
CUFFT_D2Z = 0x6A
CUFFT_Z2D = 0x6C
_TYPES = {CUFFT_Z2Z: (complex, complex), CUFFT_D2Z: (float, complex), CUFFT_Z2D: (complex, float)}


class _Side:
    """Where the input or the output of a batch of transforms lies."""

    def __init__(self, dtype, lengths, embedding, stride, distance, batch):
        if any(room < length for room, length in zip(embedding, lengths, strict=True)):
            raise RuntimeError("CUFFT_INVALID_SIZE")
        self.dtype = _np.dtype(dtype)
        self.shape = (batch, *lengths)
        self.steps = (distance, *(stride * _prod(embedding[axis + 1 :]) for axis in range(len(lengths))))
        self.nbytes = _prod(self.shape) * self.dtype.itemsize

    def view(self, array):
        """Return the elements [transform, ...] that cuFFT would touch in a device array."""
        if array.dtype != self.dtype:
            raise TypeError(f"cuFFT would read {array.dtype} as {self.dtype}")
        if array.data.ptr % 16:
            raise RuntimeError("CUFFT_INVALID_VALUE: even a real array must be aligned as a complex one")
        if sum((count - 1) * step for count, step in zip(self.shape, self.steps, strict=True)) >= array.size:
            raise RuntimeError("cuFFT would go beyond the end of the array")
        return _as_strided(array._host, self.shape, [step * self.dtype.itemsize for step in self.steps])


class PlanNd:
    """A batch of transforms in double precision. It asks for a work area as large as its complex data."""

    def __init__(
        self, shape, inembed, istride, idist, onembed, ostride, odist, fft_type, batch, order, last_axis, last_size
    ):
        if not all(0 < number < 2**31 for number in (*shape, istride, idist, ostride, odist, batch)):
            raise RuntimeError("CUFFT_INVALID_SIZE")
        self.shape = tuple(shape)
        self.fft_type = fft_type
        half = (*shape[:-1], shape[-1] // 2 + 1)
        input_type, output_type = _TYPES[fft_type]
        self._input = _Side(input_type, half if fft_type == CUFFT_Z2D else shape, inembed, istride, idist, batch)
        self._output = _Side(output_type, half if fft_type == CUFFT_D2Z else shape, onembed, ostride, odist, batch)
        self.work_area = _cupy.cuda.get_allocator()(max(self._input.nbytes, self._output.nbytes))
        # cuFFT is closed, so this is a model: one pass for each axis reads and writes all the data.
        self._bytes_moved = len(shape) * (self._input.nbytes + self._output.nbytes)
        self._flops = (5 if fft_type == CUFFT_Z2Z else 2.5) * batch * _prod(shape) * _log2(_prod(shape))

    @_meter.emulated
    def fft(self, a, out, direction):
        """Transform `a` into `out` without normalising. A transform to real numbers spoils its input."""
        source = self._input.view(a)
        target = self._output.view(out)
        axes = tuple(range(1, source.ndim))
        _ledger.launch("cufft")
        read = len(axes) * self._input.nbytes
        _meter.count("cufft", read=read, written=self._bytes_moved - read, flops=self._flops)
        if self.fft_type == CUFFT_D2Z:
            target[...] = _np.fft.rfftn(source, axes=axes)
        elif self.fft_type == CUFFT_Z2D:
            target[...] = _np.fft.irfftn(source, self.shape, axes, norm="forward")
            source[...] = _np.nan
        elif direction == CUFFT_FORWARD:
            target[...] = _np.fft.fftn(source, axes=axes)
        else:
            target[...] = _np.fft.ifftn(source, axes=axes, norm="forward")
