"""The self-test, scaling studies and the comparison of methods. They start runs of their own."""
