"""The choice of the function from which cuFFT's plans get their work areas."""

from contextlib import contextmanager

import cupy

_allocators = [lambda size: cupy.empty((-(-size // 8),))]


def get_allocator():
    """Return the function that now turns a number of bytes into device memory."""
    return _allocators[-1]


@contextmanager
def using_allocator(allocator=None):
    """Take device memory from `allocator` within the block."""
    _allocators.append(allocator)
    try:
        yield
    finally:
        _allocators.pop()
