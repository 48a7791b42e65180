"""The CUDA runtime's queries about devices."""

import os as _os


def getDeviceCount():
    """Return the number of devices, which is STANDIN_DEVICES or else four. With no device, raise an error."""
    count = int(_os.environ.get("STANDIN_DEVICES", "4"))
    if count:
        return count
    raise RuntimeError("cudaErrorNoDevice")


def getDeviceProperties(device):
    """Return the properties of a device, of which the stand-in has only the name."""
    return {"name": b"stand-in"}
