"""What the benchmarks borrow from tools/papers. Python looks for a script's imports only in the script's own folder."""

import sys
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1] / "papers"))

from andrade import FIRST_GUESS, benzene_array
from studies import PAPERS, main, show

__all__ = ["FIRST_GUESS", "PAPERS", "benzene_array", "main", "show"]
