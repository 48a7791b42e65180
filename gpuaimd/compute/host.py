"""The two back ends whose arrays are NumPy's: `numpy`, the oracle, and `cpu`, the compiled one."""

import ctypes
from collections.abc import Callable, Sequence
from math import prod
from typing import Any

import numpy as np
import scipy.fft

from gpuaimd.arrays import Array
from gpuaimd.compute.backend import Backend
from gpuaimd.compute.host_build import address, load_kernels
from gpuaimd.compute.machine import free_host_memory
from gpuaimd.compute.reference_kernels import REFERENCE_KERNELS
from gpuaimd.compute.replay import Recording

_CACHE_LINE = 64


class NumpyBackend(Backend):
    name = "numpy"
    xp = np
    on_host = True

    def __init__(self, threads: int = 1) -> None:
        super().__init__()
        self.threads = threads
        self.description = f"{self.name}, {threads} thread{'s' * (threads > 1)}"

    def _launch(self, kernel: str, groups: int, arguments: Sequence[Any]) -> None:
        flat = (value.reshape(-1) if isinstance(value, np.ndarray) else value for value in arguments)
        REFERENCE_KERNELS[kernel](groups, *flat)

    def zeros(self, shape: Sequence[int], dtype: Any = np.float64) -> Array:
        """Aligned, so that no vector load straddles two cache lines."""
        size = prod(shape) * np.dtype(dtype).itemsize
        raw = np.zeros(size + _CACHE_LINE, np.uint8)
        start = -raw.ctypes.data % _CACHE_LINE
        return raw[start : start + size].view(dtype).reshape(shape)

    def to_device(self, array: Any, dtype: Any = np.float64) -> Array:
        return np.array(array, dtype, order="C")

    def to_host(self, array: Array) -> Any:
        return np.array(array, order="C")

    def fft(self, array: Array, axis: int, *, inverse: bool = False) -> None:
        transform, norm = (scipy.fft.ifft, "forward") if inverse else (scipy.fft.fft, "backward")
        array[...] = transform(array, axis=axis, norm=norm, workers=self.threads)

    def real_fft(self, real: Array, spectrum: Array, axis: int, *, inverse: bool = False) -> None:
        if inverse:
            real[...] = scipy.fft.irfft(spectrum, real.shape[axis], axis, "forward", workers=self.threads)
        else:
            spectrum[...] = scipy.fft.rfft(real, axis=axis, workers=self.threads)

    def batch_bytes(self) -> int:
        return 2 << 20  # with its two work arrays, a batch stays in the last-level cache

    def free_memory(self) -> int:
        return free_host_memory()

    def synchronize(self) -> None:
        """Host work is done when its call returns."""


class CpuBackend(NumpyBackend):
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

    def _launch(self, kernel: str, groups: int, arguments: Sequence[Any]) -> None:
        if self._recording:
            self._recording.add(kernel, groups, arguments)
        else:
            self._kernels[kernel](
                self.threads, groups, *[address(a) if type(a) is np.ndarray else a for a in arguments]
            )

    def replay(self, task: Callable[..., object], arrays: Sequence[Array]) -> None:
        self._recording = recording = Recording(self, arrays)
        try:
            with self.profile.repeated(len(arrays[0])):
                task(*(array[:1] for array in arrays))
        finally:
            self._recording = None
        recording.run()
