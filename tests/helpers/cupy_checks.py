"""Checks that need the real CuPy, or the sanitizer, and so a process of their own. Run by test_cuda.py."""

import importlib
import inspect
import json
import re
import sys
from types import ModuleType, SimpleNamespace

import support


def compile_with_nvrtc(architecture):
    """Compile for `architecture` the source that the cuda back end hands to RawModule, and print NVRTC's log."""
    import cupy
    from cupy_backends.cuda.libs import nvrtc

    from gpuaimd.compute.backends import cuda

    def build(code, options):
        program = nvrtc.createProgram(code, "kernels.cu", [], [])
        try:
            nvrtc.compileProgram(program, [*options, f"--gpu-architecture={architecture}", "--ptxas-options=-v"])
        finally:
            print(nvrtc.getProgramLog(program))
        sys.exit(not nvrtc.getCUBIN(program))

    cupy.RawModule = build
    cuda.device_count = lambda: 1
    cupy.cuda.Device = lambda index: SimpleNamespace(use=lambda: None)
    cupy.cuda.runtime.getDeviceProperties = lambda index: {"name": b"", "major": 8, "minor": 0}
    cuda.CudaBackend()


def _parameters(function):
    """Return a function's parameter names, from its signature or, if it is compiled, the head of its docstring."""
    try:
        return list(inspect.signature(function).parameters)
    except (TypeError, ValueError):
        return re.findall(r"\w+", (function.__doc__ or "").partition("\n\n")[0])


def _mismatches(name, ours, theirs):
    """Yield each member, constant and signature of the stand-in's object `ours` that CuPy's `theirs` does not have."""
    if isinstance(ours, ModuleType | SimpleNamespace | type):
        for member, value in vars(ours).items():
            if member.startswith("_"):
                continue
            if hasattr(theirs, member):
                yield from _mismatches(f"{name}.{member}", value, getattr(theirs, member))
            else:
                yield f"{name}.{member}"
    if isinstance(ours, int) and not isinstance(ours, bool) and ours != theirs:
        yield f"{name} = {ours}"
    if callable(ours) and not name.endswith(".ndarray") and type(theirs).__name__ not in ("ufunc", "_GUFunc"):
        offered = [word for word in _parameters(ours) if word != "self"]
        real = [
            word for word in _parameters(theirs) + _parameters(getattr(theirs, "__init__", None)) if word in offered
        ]
        if list(dict.fromkeys(real)) != offered:
            yield f"{name}({', '.join(offered)})"


def compare_interfaces(plant=""):
    """Print as JSON what the stand-in has and the installed CuPy does not.

    With `plant`, two mismatches are added first, to show that the comparison finds them.
    """
    real = importlib.import_module("cupy")
    importlib.import_module("cupy.cuda.nccl")
    real_extras = importlib.import_module("cupyx")

    for name in [name for name in sys.modules if name.partition(".")[0] in ("cupy", "cupyx")]:
        del sys.modules[name]
    sys.path.insert(0, str(support.STANDIN))
    standin = importlib.import_module("cupy")
    importlib.import_module("cupy.cuda.nccl")
    if plant:
        standin.zeroes = standin.zeros
        standin.empty = lambda shape, kind=float: None
    real.cuda.Stream.ptr = real.cuda.Stream.null.ptr  # an attribute of instances
    found = [*_mismatches("cupy", standin, real)]
    found += _mismatches("pool", standin.get_default_memory_pool(), real.cuda.MemoryPool)
    found += _mismatches("cupyx", importlib.import_module("cupyx"), real_extras)
    print(json.dumps(found))


def run_kernels(old="", new=""):
    """Print as JSON the kernels that differ from their reference kernels, once `new` replaces `old` in the source."""
    from gpuaimd.compute import sources
    from gpuaimd.compute.backends import cuda
    from gpuaimd.diagnostics.kernel_check import TOLERANCE, kernel_differences

    source = sources.assemble("cuda")
    assert old in source
    sources.assemble = lambda target: source.replace(old, new)
    cuda.MAX_BLOCKS = 7  # so that blocks stride over several groups
    differences = kernel_differences(cuda.CudaBackend())
    print(json.dumps([name for name, difference in differences.items() if not difference < TOLERANCE]))


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
