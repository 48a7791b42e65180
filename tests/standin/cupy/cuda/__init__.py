"""Work on a side stream is put off until the default stream waits for it, so a missing wait shows."""

from cupy._array import ledger as _ledger
from cupy.cuda import runtime as runtime


class Device:
    _current = None
    mem_info = (4 << 30, 4 << 30)

    def __init__(self, device=None):
        if not 0 <= device < runtime.getDeviceCount():
            raise RuntimeError("cudaErrorInvalidDevice")
        self._id = device

    def use(self):
        Device._current = self._id

    @property
    def pci_bus_id(self):
        return f"0000:{self._id:02x}:00.0"


class Stream:
    _all = {}  # noqa: RUF012

    def __init__(self, non_blocking=False):
        self._queue, self._has_seen = [], -1  # the default stream's clock, as far as this one has waited
        Stream._all[id(self)] = self

    @property
    def ptr(self):
        return id(self)

    def record(self):
        return self, _ledger.clock, list(self._queue)

    def wait_event(self, event):
        stream, clock, work = event
        self._has_seen = clock
        for task in work:
            if task in stream._queue:
                stream._queue.remove(task)
                task()

    def synchronize(self):
        _ledger.synchronized_at = _ledger.clock

    def _enqueue(self, task):
        if self._has_seen != _ledger.clock:
            raise RuntimeError("a side stream would read data that the default stream is still writing")
        self._queue.append(task)


_default_stream = Stream()


def get_current_stream():
    return _default_stream
