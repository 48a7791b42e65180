"""The numpy, cpu and cuda back ends, the choice between them, and the build and cache of compiled kernels."""
