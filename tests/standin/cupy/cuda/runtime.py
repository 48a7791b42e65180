"""The CUDA runtime's queries about devices."""

import os as _os

from cupy._memory import pool as _pool


def getDeviceCount():
    """Return the number of devices, which is STANDIN_DEVICES or else four. With no device, raise an error."""
    count = int(_os.environ.get("STANDIN_DEVICES", "4"))
    if count:
        return count
    raise RuntimeError("cudaErrorNoDevice")


def getDevice():
    """Return the number of the current device."""
    from cupy.cuda import Device

    return Device._current


def driverGetVersion():
    """Return the newest CUDA that the driver serves, as 1000 major + 10 minor."""
    return 13010


def runtimeGetVersion():
    """Return the version of the CUDA runtime, as 1000 major + 10 minor."""
    return 13000


def getDeviceProperties(device):
    """Return a device's name, its memory, and its compute capability, which is STANDIN_CAPABILITY or else 80."""
    major, minor = divmod(int(_os.environ.get("STANDIN_CAPABILITY", "80")), 10)
    return {"name": b"stand-in", "major": major, "minor": minor, "totalGlobalMem": _pool.capacity}


def deviceGetPCIBusId(device):
    """Return a device's PCI address. The devices that this process sees start at the node's STANDIN_FIRST_DEVICE."""
    return f"0000:{int(_os.environ.get('STANDIN_FIRST_DEVICE', '0')) + device:02x}:00.0"
