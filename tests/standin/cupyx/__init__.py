"""The part of cupyx that gpuaimd uses."""

from cupy import linalg as _linalg


def seterr(*, linalg=None):
    """Choose whether a failure of cuSOLVER is ignored, as it is at first, or raised."""
    if linalg not in ("ignore", "raise"):
        raise NotImplementedError
    _linalg._on_failure = linalg
