"""Failures that a user can act on. Each message names the cause and a remedy."""


class GpuaimdError(Exception):
    """Base of the errors that gpuaimd raises on purpose. The command ends with the class's `exit_status`."""

    exit_status = 1


class InputError(GpuaimdError):
    """The input or the environment does not allow the run."""

    exit_status = 2


class NumericalError(GpuaimdError):
    """A solver did not converge, or the propagation became unstable."""

    exit_status = 3


class StorageError(GpuaimdError):
    """The run's folder could not be written. What it held before is intact."""

    exit_status = 74
