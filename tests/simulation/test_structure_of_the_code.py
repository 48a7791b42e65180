"""Only the builders know which basis and method a run has, and mypy catches what it is meant to catch."""

import ast
import re
import shutil
import subprocess
import sys
from typing import get_args

import pytest
from support import TESTS

from gpuaimd.settings.schema import BasisKind, MethodName

ROOT = TESTS.parent
PACKAGE = ROOT / "gpuaimd"
WORDS = {*get_args(BasisKind), *get_args(MethodName)}


def classes_in(*patterns):
    """Return the names of the classes that are defined in these files of the package."""
    trees = [ast.parse(path.read_text()) for pattern in patterns for path in PACKAGE.glob(pattern)]
    return {node.name for tree in trees for node in ast.walk(tree) if isinstance(node, ast.ClassDef)}


PARTICULAR_CLASSES = classes_in(
    "basis/*/**/*.py", "models/chain.py", "dynamics/methods/*.py", "simulation/builders/*/*.py"
) - {"Method"}


def questions(source):
    """Return the lines that compare with a basis's or a method's word, or that test for one of their classes."""
    lines = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Compare | ast.MatchValue):
            named = {part.value for part in ast.walk(node) if isinstance(part, ast.Constant)}
            is_lookup = isinstance(node, ast.Compare) and isinstance(node.left, ast.Constant)  # "key" in table
            if named & WORDS and not is_lookup:
                lines.append(node.lineno)
        is_class_test = isinstance(node, ast.Call) and ast.unparse(node.func) in ("isinstance", "issubclass")
        if is_class_test and set(re.findall(r"\w+", ast.unparse(node.args[1]))) & PARTICULAR_CLASSES:
            lines.append(node.lineno)
        if isinstance(node, ast.MatchClass) and ast.unparse(node.cls) in PARTICULAR_CLASSES:
            lines.append(node.lineno)
    return lines


@pytest.mark.parametrize(
    "source",
    [
        'settings.basis.kind == "gaussian"',
        'method in ("ehrenfest", "car-parrinello")',
        "isinstance(basis, Grid | PlaneWaves)",
        "isinstance(method, Ehrenfest)",
        'match kind:\n case "grid": pass',
    ],
)
def test_a_question_is_recognised(source):
    assert questions(source)


def test_outside_the_builders_nothing_asks_which_basis_or_method_it_has():
    paths = [path for path in PACKAGE.rglob("*.py") if "builders" not in path.parts]
    asked = [f"{path.relative_to(ROOT)}:{line}" for path in paths for line in questions(path.read_text())]
    assert not asked


MISTAKES = """
from gpuaimd.compute.backend import Backend

def nonsense(backend: Backend) -> None:
    backend.to_host([1.0, 2.0])
    float(backend.zeros((1,)))
"""


@pytest.mark.slow
def test_mypy_refuses_a_missing_case_and_a_list_for_an_array(tmp_path):
    choice = PACKAGE / "simulation" / "builders" / "choice.py"
    text = choice.read_text()
    for word in ("chain", "time-reversible"):
        text = re.sub(rf' +case "{word}":\n.*\n', "", text)
    (tmp_path / "choice.py").write_text(text + MISTAKES)
    if (ROOT / ".mypy_cache").is_dir():  # a copy saves half a minute, and leaves the cache itself as it is
        shutil.copytree(ROOT / ".mypy_cache", tmp_path / "cache")
    words = ["--shadow-file", choice, tmp_path / "choice.py", "--cache-dir", tmp_path / "cache"]
    result = subprocess.run([sys.executable, "-m", "mypy", *words], cwd=ROOT, capture_output=True, text=True)
    errors = [line for line in result.stdout.splitlines() if ": error: " in line]
    wanted = ["Literal['chain']", "Literal['time-reversible']", 'type "list[float]"; expected "Array"', '"float"']
    assert len(errors) == len(wanted), result.stdout
    for error, part in zip(errors, wanted, strict=True):
        assert part in error
