"""Numbers as Fortran, Mathematica and people write them."""

import math
import re
from collections.abc import Iterable

# Fortran drops the letter from a three-digit exponent: 1.0-100.
NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:(?:[eEdD]|\*\^)[+-]?\d+|(?<=\d)[+-]\d{3})?"
_WHOLE = re.compile(NUMBER, re.ASCII)
_EXPONENT = re.compile(r"[dD]|\*\^|(?<=\d)(?=[+-])")


def read_number(word: str) -> float | None:
    """Return a word's value, or None if the word is not a finite number."""
    word = word.replace("\N{MINUS SIGN}", "-")
    if not _WHOLE.fullmatch(word):
        return None
    try:
        value = float(word)
    except ValueError:
        value = float(_EXPONENT.sub("e", word))
    return value if math.isfinite(value) else None


def numbers_among(words: Iterable[str]) -> list[float]:
    """Return the values of those words that are finite numbers."""
    return [number for number in map(read_number, words) if number is not None]
