"""The CUDA runtime's queries about devices."""

import os as _os


def getDeviceCount():
    """Return the number of devices, which is STANDIN_DEVICES or else four. With no device, raise an error."""
    count = int(_os.environ.get("STANDIN_DEVICES", "4"))
    if count:
        return count
    raise RuntimeError("cudaErrorNoDevice")


def getDeviceProperties(device):
    """Return a device's name, and its compute capability, which is STANDIN_CAPABILITY or else 80."""
    major, minor = divmod(int(_os.environ.get("STANDIN_CAPABILITY", "80")), 10)
    return {"name": b"stand-in", "major": major, "minor": minor}


def deviceGetPCIBusId(device):
    """Return a device's PCI address. The devices that this process sees start at the node's STANDIN_FIRST_DEVICE."""
    return f"0000:{int(_os.environ.get('STANDIN_FIRST_DEVICE', '0')) + device:02x}:00.0"
