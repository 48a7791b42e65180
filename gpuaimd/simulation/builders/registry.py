"""Tables from a word of the input to its builder, to which one line adds an entry."""

from collections.abc import Mapping
from typing import TypeVar

from gpuaimd.errors import InputError

T = TypeVar("T")


class Registry(dict[str, T]):
    """The builders for one key of the input. An unknown word is refused, and never falls through to a default."""

    def __init__(self, key: str, entries: Mapping[str, T]) -> None:
        super().__init__(entries)
        self.key = key

    def __missing__(self, word: str) -> T:
        raise InputError(f"{self.key}: {word!r} is not on offer. Choose {', '.join(map(repr, self))}.")
