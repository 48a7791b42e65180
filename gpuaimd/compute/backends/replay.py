"""Launches that are recorded for one state and repeated for all, by `kernels/replay_cpu.h`."""

import ctypes
import struct
from collections.abc import Sequence
from functools import cache

import numpy as np

from gpuaimd.arrays import Array
from gpuaimd.compute import sources
from gpuaimd.compute.backend import Backend, KernelArguments
from gpuaimd.compute.backends.host_build import address, load_library
from gpuaimd.compute.machine import CACHE_LINE

# An argument is three 64-bit words: its value for state 0 and thread 0, its step by state, and its step by thread.
_WORDS_PER_ARGUMENT = 3


@cache
def _entry(kernel: str) -> int:
    """Return the address of the function that calls a kernel with its arguments as 64-bit words."""
    return ctypes.cast(load_library()[f"{kernel}_from_words"], ctypes.c_void_p).value or 0


# The kernel, its work groups, its arguments, and the path of its phase in the profile.
_Launch = tuple[str, int, KernelArguments, tuple[str, ...]]


class Recording:
    """The kernel launches on the first state of `arrays` [state, ...], to be repeated for every state.

    Any other array that a launch writes is work space, of which each thread gets its own copy.
    """

    def __init__(self, backend: Backend, arrays: Sequence[Array]) -> None:
        self._backend = backend
        self._states = len(arrays[0])
        self._first_states = [(address(array[0]), array[0].nbytes, array.strides[0]) for array in arrays]
        self._launches: list[_Launch] = []

    def add(self, kernel: str, groups: int, arguments: KernelArguments) -> None:
        """Record a launch without running it."""
        self._launches.append((kernel, groups, arguments, self._backend.profile.path))

    def run(self) -> None:
        """Run the recorded launches for every state, and add their times to the profile."""
        work, thread_step = self._work_space()
        rows = [self._words(launch, work, thread_step) for launch in self._launches]
        width = max(map(len, rows), default=0)
        words = np.array([row + [0] * (width - len(row)) for row in rows], np.int64)
        threads = self._backend.threads
        seconds = np.zeros((threads, len(rows)))
        numbers = (self._states, len(rows), width // _WORDS_PER_ARGUMENT, address(words), address(seconds))
        load_library().replay(threads, *map(ctypes.c_longlong, numbers))
        for (*_, phase), spent in zip(self._launches, seconds.mean(axis=0).tolist(), strict=True):
            self._backend.profile.add_time(phase, spent)

    def _step_by_state(self, pointer: int) -> int | None:
        """Return the bytes from one state to the next, or None if the pointer is not into a first state."""
        return next((step for start, size, step in self._first_states if start <= pointer < start + size), None)

    def _work_space(self) -> tuple[dict[int, int], int]:
        """Return thread 0's address for each work array's recorded one, and the bytes to the next thread's copy."""
        sizes: dict[int, int] = {}
        for kernel, _, arguments, _ in self._launches:
            for parameter, value in zip(sources.signatures()[kernel], arguments, strict=True):
                if not parameter.is_written:
                    continue
                pointer = address(value)
                if self._step_by_state(pointer) is None:
                    padded = -(-value.nbytes // CACHE_LINE) * CACHE_LINE
                    sizes[pointer] = max(sizes.get(pointer, 0), padded)
        doubles = sum(sizes.values()) // 8
        first = address(self._backend.scratch("replay", (self._backend.threads, doubles)))
        starts = np.cumsum([first, *sizes.values()]).tolist()
        return dict(zip(sizes, starts, strict=False)), starts[-1] - first

    def _words(self, launch: _Launch, work: dict[int, int], thread_step: int) -> list[int]:
        """Encode a launch: the kernel's entry, the number of work groups, and then each argument."""
        kernel, groups, arguments, _ = launch
        row = [_entry(kernel), 0, 0, groups, 0, 0]
        for parameter, value in zip(sources.signatures()[kernel], arguments, strict=True):
            is_real = parameter.dtype == float
            if not parameter.is_array:
                bits = struct.unpack("q", struct.pack("d", value))[0] if is_real else value
                row += (bits, 0, 0)
                continue
            pointer = address(value)
            if pointer in work:
                row += (work[pointer], 0, thread_step)
            else:
                state_step = self._step_by_state(pointer) if is_real else None
                row += (pointer, state_step or 0, 0)
        return row
