"""The two back ends whose arrays are NumPy's: `numpy`, the oracle, and `cpu`, the compiled one."""

import ctypes
from collections.abc import Callable, Sequence
from math import prod

import numpy as np
import scipy.fft
from numpy.typing import ArrayLike, DTypeLike

from gpuaimd.arrays import Array, HostArray
from gpuaimd.compute.backend import Backend, KernelArguments
from gpuaimd.compute.backends.host_build import address, load_kernels
from gpuaimd.compute.backends.replay import Recording
from gpuaimd.compute.machine import CACHE_LINE, free_host_memory
from gpuaimd.compute.reference_kernels import REFERENCE_KERNELS

_BATCH_BYTES = 2 << 20  # with its two work arrays, a batch stays in the last-level cache


class NumpyBackend(Backend):
    """The back end that runs the NumPy reference kernels and SciPy's FFTs. It needs no compiler."""

    name = "numpy"
    xp = np
    on_host = True

    def __init__(self, threads: int = 1) -> None:
        super().__init__()
        self.threads = threads
        noun = "threads" if threads > 1 else "thread"
        self.description = f"{self.name}, {threads} {noun}"

    def _launch(self, kernel: str, groups: int, arguments: KernelArguments) -> None:
        flat = (value.reshape(-1) if isinstance(value, np.ndarray) else value for value in arguments)
        REFERENCE_KERNELS[kernel](groups, *flat)

    def zeros(self, shape: Sequence[int], dtype: DTypeLike = np.float64) -> Array:
        """Return an array of zeros that starts on a cache line, so that no vector load straddles two lines."""
        size = prod(shape) * np.dtype(dtype).itemsize
        raw = np.zeros(size + CACHE_LINE, np.uint8)
        start = -raw.ctypes.data % CACHE_LINE
        return raw[start : start + size].view(dtype).reshape(shape)

    def to_device(self, array: ArrayLike, dtype: DTypeLike = np.float64) -> Array:
        return np.array(array, dtype, order="C")

    def to_host(self, array: Array) -> HostArray:
        return np.array(array, order="C")

    def fft(self, array: Array, *, inverse: bool = False) -> None:
        self._fft_along(0, array, inverse)

    def fft_planes(self, planes: Array, strips: Sequence[slice], *, inverse: bool = False) -> None:
        if not inverse:
            self._fft_along(2, planes, inverse)
        for strip in strips:
            self._fft_along(1, planes[:, :, strip], inverse)
        if inverse:
            self._fft_along(2, planes, inverse)

    def _fft_along(self, axis: int, array: Array, inverse: bool) -> None:
        if inverse:
            array[...] = scipy.fft.ifft(array, axis=axis, norm="forward", workers=self.threads)
        else:
            array[...] = scipy.fft.fft(array, axis=axis, norm="backward", workers=self.threads)

    def real_fft(self, real: Array, spectrum: Array, *, inverse: bool = False) -> None:
        if inverse:
            real[...] = scipy.fft.irfft(spectrum, len(real), 0, "forward", workers=self.threads)
        else:
            spectrum[...] = scipy.fft.rfft(real, axis=0, workers=self.threads)

    def batch_bytes(self) -> int:
        return _BATCH_BYTES

    def free_memory(self) -> int:
        return free_host_memory()

    def synchronize(self) -> None:
        """Return at once, since work on the host is done when its call returns."""


class CpuBackend(NumpyBackend):
    """The back end that runs the kernels compiled for this CPU, on OpenMP threads."""

    name = "cpu"
    replays = True

    def __init__(self, threads: int = 1) -> None:
        super().__init__(threads)
        kernels = load_kernels()
        if kernels.is_borrowed:
            self.description += f", with the cached kernels for {kernels.target} ({kernels.path})"
        self._kernels = {name: kernels.library[name] for name in self._signatures}
        for name, parameters in self._signatures.items():
            types = [ctypes.c_void_p if p.is_array else np.ctypeslib.as_ctypes_type(p.dtype) for p in parameters]
            self._kernels[name].argtypes = [ctypes.c_int, ctypes.c_longlong, *types]
            self._kernels[name].restype = None
        self._recording: Recording | None = None

    def _launch(self, kernel: str, groups: int, arguments: KernelArguments) -> None:
        if self._recording:
            self._recording.add(kernel, groups, arguments)
        else:
            raw = [address(value) if type(value) is np.ndarray else value for value in arguments]
            self._kernels[kernel](self.threads, groups, *raw)

    def replay(self, task: Callable[..., object], arrays: Sequence[Array]) -> None:
        """Record the task's launches for the first state, and repeat them for all states in compiled code."""
        recording = Recording(self, arrays)
        self._recording = recording
        try:
            with self.profile.repeated(len(arrays[0])):
                task(*(array[:1] for array in arrays))
        finally:
            self._recording = None
        recording.run()
