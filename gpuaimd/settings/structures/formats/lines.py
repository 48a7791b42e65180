"""Lines of a file that know their place, so that every message can name it."""

import ast
import math
import operator
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NoReturn

from gpuaimd.errors import InputError
from gpuaimd.settings.numbers import read_number

_LARGEST = 1e30
_OPERATORS: dict[type, Callable[..., float]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: math.pow,
    ast.UAdd: operator.pos,
    ast.USub: operator.neg,
}


@dataclass(frozen=True)
class Line:
    """A line's file, its number from 1, its text without the comment, and the comment."""

    path: Path
    number: int
    text: str
    comment: str = ""

    @cached_property
    def words(self) -> list[str]:
        """The text, split at white space."""
        return self.text.split()

    def fail(self, cause: str, remedy: str = "Mend it.") -> NoReturn:
        """Raise an InputError that names this line."""
        raise InputError(f"{self.path}, line {self.number}: {cause}. {remedy}")

    def real(self, word: str, *, arithmetic: bool = False) -> float:
        """Return a word of this line as a finite number. With `arithmetic`, it may be an expression such as 1/3."""
        value = read_number(word)
        if value is None and arithmetic:
            value = _evaluate(word)
        if value is None or not abs(value) < _LARGEST:
            remedy = "Use a decimal point, not a comma." if "," in word else "Mend it."
            self.fail(f"{word[:40]!r} is not a finite number of a likely size", remedy)
        return value

    def reals(self, words: list[str], count: int, *, arithmetic: bool = False) -> list[float]:
        """Return exactly `count` words of this line as finite numbers."""
        if len(words) != count:
            self.fail(f"this has {len(words)} values where {count} are needed")
        return [self.real(word, arithmetic=arithmetic) for word in words]

    def whole(self, word: str) -> int:
        """Return a word of this line as a whole number."""
        if not is_whole(word):
            self.fail(f"{word[:40]!r} is not a whole number")
        return int(word)


def is_whole(word: str) -> bool:
    """Tell whether a word is an integer that fits 64 bits."""
    return re.fullmatch(r"[+-]?[0-9]{1,18}", word) is not None


def filled_lines(path: Path, text: str, comment_marks: str, first_number: int = 1) -> list[Line]:
    """Return the lines that hold more than a comment. Any character of `comment_marks` starts a comment."""
    mark = re.compile(f"[{comment_marks}]")
    lines = []
    for number, whole in enumerate(text.replace("\N{MINUS SIGN}", "-").split("\n"), first_number):
        content, *comment = mark.split(whole, maxsplit=1)
        if content.strip():
            lines.append(Line(path, number, content.strip(), "".join(comment).strip()))
    return lines


def _evaluate(word: str) -> float | None:
    """Return the value of an expression of numbers, parentheses and + - * / ^, or None if it has none."""
    if not re.fullmatch(r"[0-9.eEdD()+\-*/^]{1,100}", word):
        return None
    try:
        return _value(ast.parse(re.sub("[dD]", "e", word).replace("^", "**"), mode="eval").body)
    except (SyntaxError, ValueError, ArithmeticError):
        return None


def _value(node: ast.expr) -> float:
    match node:
        case ast.Constant(value=int(number) | float(number)):
            return float(number)
        case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
            return _OPERATORS[type(op)](_value(operand))
        case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
            return _OPERATORS[type(op)](_value(left), _value(right))
    raise ValueError("not arithmetic")
