"""Launches that are recorded for one state and repeated for all, by `kernels/replay_cpu.h`."""

import ctypes
import struct
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np

from gpuaimd.arrays import Array
from gpuaimd.compute import sources
from gpuaimd.compute.backend import Backend
from gpuaimd.compute.host_build import address, load_library

_CACHE_LINE = 64


@cache
def _entry(kernel: str) -> int:
    return ctypes.cast(load_library()[f"{kernel}_from_words"], ctypes.c_void_p).value or 0


class Recording:
    """Any other array that a launch writes is work space, of which each thread gets its own."""

    def __init__(self, backend: Backend, arrays: Sequence[Array]) -> None:
        self._backend, self._states = backend, len(arrays[0])
        self._moving = [(address(array[0]), array[0].nbytes, array.strides[0]) for array in arrays]
        self._launches: list[tuple[str, int, Sequence[Any], tuple[str, ...]]] = []

    def add(self, kernel: str, groups: int, arguments: Sequence[Any]) -> None:
        self._launches.append((kernel, groups, arguments, self._backend.profile.path))

    def _step_by_state(self, pointer: int) -> int | None:
        return next((step for start, size, step in self._moving if start <= pointer < start + size), None)

    def _work_space(self) -> tuple[dict[int, int], int]:
        """Where thread 0 has each array, and the step to the next thread's."""
        sizes: dict[int, int] = {}
        for kernel, _, arguments, _ in self._launches:
            for parameter, value in zip(sources.signatures()[kernel], arguments, strict=True):
                if parameter.is_written and self._step_by_state(pointer := address(value)) is None:
                    sizes[pointer] = max(sizes.get(pointer, 0), -(-value.nbytes // _CACHE_LINE) * _CACHE_LINE)
        first = address(self._backend.scratch("replay", (self._backend.threads, sum(sizes.values()) // 8)))
        starts = np.cumsum([first, *sizes.values()]).tolist()
        return dict(zip(sizes, starts, strict=False)), starts[-1] - first

    def run(self) -> None:
        (work, by_thread), rows = self._work_space(), []
        for kernel, groups, arguments, _ in self._launches:
            rows.append(row := [_entry(kernel), 0, 0, groups, 0, 0])
            for parameter, value in zip(sources.signatures()[kernel], arguments, strict=True):
                if not parameter.is_array:
                    row += (struct.unpack("q", struct.pack("d", value))[0] if parameter.dtype == float else value, 0, 0)
                elif (pointer := address(value)) in work:
                    row += (work[pointer], 0, by_thread)
                else:
                    row += (pointer, (parameter.dtype == float and self._step_by_state(pointer)) or 0, 0)
        width, threads = max(map(len, rows), default=0), self._backend.threads
        words = np.array([row + [0] * (width - len(row)) for row in rows], np.int64)
        seconds = np.zeros((threads, len(rows)))
        numbers = (self._states, len(rows), width // 3, address(words), address(seconds))
        load_library().replay(threads, *map(ctypes.c_longlong, numbers))
        for (*_, path), spent in zip(self._launches, seconds.mean(axis=0).tolist(), strict=True):
            self._backend.profile.add_time(path, spent)
