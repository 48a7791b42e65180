"""What every back end offers. One is chosen for a run and passed down."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from math import prod
from typing import Any

import numpy as np

from gpuaimd.arrays import Array
from gpuaimd.compute import sources
from gpuaimd.compute.profile import Profile


class Backend(ABC):
    name: str
    description: str
    xp: Any  # the array module: NumPy or CuPy
    threads: int
    on_host: bool  # whether its arrays are host arrays
    replays = False

    def __init__(self) -> None:
        self.profile = Profile(self.synchronize)
        self._signatures = sources.signatures()
        self._arrays = {
            kernel: [(place, parameter.dtype) for place, parameter in enumerate(parameters) if parameter.is_array]
            for kernel, parameters in self._signatures.items()
        }
        self._scratch: dict[str, Array] = {}

    def launch(self, kernel: str, groups: int, *arguments: Any) -> None:
        """Run a kernel on `groups` work groups. Kernels see bare pointers, so all checks are here."""
        parameters, array_type = self._signatures[kernel], self.xp.ndarray
        if len(arguments) != len(parameters):
            raise TypeError(f"{kernel} takes {len(parameters)} arguments, not {len(arguments)}")
        for place, dtype in self._arrays[kernel]:
            if not (
                type(value := arguments[place]) is array_type and value.dtype == dtype and value.flags.c_contiguous
            ):
                raise TypeError(
                    f"{kernel}: {parameters[place].name} must be a contiguous {dtype} array of the {self.name} back end"
                )
        if groups:
            self._launch(kernel, groups, arguments)

    def scratch(self, purpose: str, shape: Sequence[int]) -> Array:
        """Real work space that the next request for the same purpose reuses: a step allocates nothing."""
        size = prod(shape)
        if purpose not in self._scratch or self._scratch[purpose].size < size:
            self._scratch.pop(purpose, None)
            self._scratch[purpose] = self.zeros((size,))
        return self._scratch[purpose][:size].reshape(shape)

    def replay(self, task: Callable[..., object], arrays: Sequence[Array]) -> None:
        """If it `replays`: give the task each state of the arrays in turn. It must do nothing but launch kernels."""
        raise NotImplementedError

    def release_scratch(self) -> None:
        self._scratch.clear()

    @abstractmethod
    def _launch(self, kernel: str, groups: int, arguments: Sequence[Any]) -> None: ...

    @abstractmethod
    def zeros(self, shape: Sequence[int], dtype: Any = np.float64) -> Array: ...

    @abstractmethod
    def to_device(self, array: Any, dtype: Any = np.float64) -> Array:
        """A contiguous copy of host data."""

    @abstractmethod
    def to_host(self, array: Array) -> Any:
        """A NumPy copy."""

    @abstractmethod
    def fft(self, array: Array, axis: int, *, inverse: bool = False) -> None:
        """Transform a complex array, which may be strided, in place. No transform is normalised."""

    @abstractmethod
    def real_fft(self, real: Array, spectrum: Array, axis: int, *, inverse: bool = False) -> None:
        """From `real` to its half `spectrum`, or back; going back may overwrite `spectrum`."""

    @abstractmethod
    def batch_bytes(self) -> int:
        """How much data to take through a sequence of kernels at once."""

    @abstractmethod
    def free_memory(self) -> int:
        """Bytes that arrays of this back end can still take."""

    @abstractmethod
    def synchronize(self) -> None:
        """Wait for the device."""
