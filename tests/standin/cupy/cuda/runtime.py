import os as _os


def getDeviceCount():
    if count := int(_os.environ.get("STANDIN_DEVICES", "4")):
        return count
    raise RuntimeError("cudaErrorNoDevice")


def getDeviceProperties(device):
    return {"name": b"stand-in"}
