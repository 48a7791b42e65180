"""Devices and streams. A side stream's work is put off until another stream waits, so a missing wait shows."""

from cupy._array import ledger as _ledger
from cupy._memory import pool as _pool
from cupy._meter import meter as _meter
from cupy.cuda import nvrtc as nvrtc
from cupy.cuda import runtime as runtime
from cupy.cuda._allocator import get_allocator as get_allocator
from cupy.cuda._allocator import using_allocator as using_allocator


class Device:
    """One of the pretended GPUs. Within a process they all have the same memory."""

    _current = None

    def __init__(self, device=None):
        if not 0 <= device < runtime.getDeviceCount():
            raise RuntimeError("cudaErrorInvalidDevice")
        self._id = device

    def use(self):
        """Make this device the current one of the process."""
        Device._current = self._id

    @property
    def mem_info(self):
        """Return the free and the total bytes of the device."""
        return _pool.capacity - _pool.used_bytes(), _pool.capacity

    @property
    def pci_bus_id(self):
        """Return a PCI address that differs from device to device."""
        return runtime.deviceGetPCIBusId(self._id)


class Stream:
    """A CUDA stream, whose queued work runs only when a stream waits for an event recorded after that work."""

    _all = {}  # noqa: RUF012

    def __init__(self, non_blocking=False, priority=None):
        self._priority = priority or 0
        self._queue = []
        self._has_seen = -1  # the default stream's clock, as far as this one has waited
        Stream._all[id(self)] = self

    @property
    def ptr(self):
        """Return the handle by which NCCL calls name this stream."""
        return id(self)

    def record(self):
        """Return an event: this stream, the default stream's clock, and the work queued so far."""
        return self, _ledger.clock, list(self._queue)

    @_meter.emulated
    def wait_event(self, event):
        """Wait for `event`, by running the work that was queued before it and has not run yet."""
        stream, clock, work = event
        self._has_seen = clock
        for task in work:
            if task in stream._queue:
                stream._queue.remove(task)
                task()

    def synchronize(self):
        """Record that the host has waited for all operations on the default stream so far."""
        _ledger.synchronized_at = _ledger.clock

    def _enqueue(self, task):
        """Queue `task`, which is refused unless this stream has waited for all the default stream's operations."""
        if self._has_seen != _ledger.clock:
            raise RuntimeError("a side stream would read data that the default stream is still writing")
        self._queue.append(task)


_default_stream = Stream()


def get_current_stream():
    """Return the default stream."""
    return _default_stream
