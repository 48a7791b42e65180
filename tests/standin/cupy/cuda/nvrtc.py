"""What NVRTC says of itself. The stand-in is version 13."""


def getVersion():
    """Return the major and the minor version."""
    return 13, 0


def getSupportedArchs():
    """Return the compute capabilities that this version compiles for."""
    return 75, 80, 86, 89, 90, 100, 120
