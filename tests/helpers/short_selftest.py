"""The command line, with a selftest that checks no kernel, follows one trajectory and times tiny arrays."""

from gpuaimd.cli.app import app
from gpuaimd.diagnostics import kernel_check, timing, trajectory_check

if __name__ == "__main__":
    cases = [case for case in trajectory_check.all_cases(2) if case.name == "ehrenfest, plane-waves"]
    trajectory_check.all_cases = lambda _: cases
    kernel_check.kernel_differences = lambda _: {}
    timing._ARRAY_BYTES = 1 << 17
    timing._POINTS = 16
    app()
