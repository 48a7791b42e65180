"""The device's memory: an exact count of the bytes that live arrays take, and a limit on them."""

import gc
import os
import weakref

import numpy as np

UNIT = 512  # CuPy's pool rounds each request up to a multiple of this


class OutOfMemoryError(MemoryError):
    """The device has no room for an array. The class, its base and its message are as in `cupy.cuda.memory`."""

    def __init__(self, size, total):
        super().__init__(f"Out of memory allocating {size:,} bytes (allocated so far: {total:,} bytes).")


class Pool:
    """A memory pool that never fragments, on a device of STANDIN_MEMORY bytes, or else of 4 GiB."""

    def __init__(self):
        self.capacity = int(os.environ.get("STANDIN_MEMORY", 4 << 30))
        self.peak = 0  # the most bytes that were in use at once
        self._used = 0
        self._blocks = set()  # the identities of the NumPy arrays that own the memory in use

    def used_bytes(self):
        """Return the bytes of all live arrays."""
        return self._used

    def free_bytes(self):
        """Return 0, since this pool gives a freed block back to the device at once."""
        return 0

    def hold(self, host):
        """Count the memory behind a NumPy array until its last view is gone, unless it is counted already."""
        while isinstance(host.base, np.ndarray):
            host = host.base
        if id(host) in self._blocks:
            return
        size = -(-host.nbytes // UNIT) * UNIT
        if self._used + size > self.capacity:
            gc.collect()  # as CuPy does before it gives up
        if self._used + size > self.capacity:
            raise OutOfMemoryError(size, self._used)
        self._blocks.add(id(host))
        self._used += size
        self.peak = max(self.peak, self._used)
        weakref.finalize(host, self._release, id(host), size)

    def _release(self, block, size):
        self._blocks.remove(block)
        self._used -= size


pool = Pool()
