"""The syntax of Quantum ESPRESSO's inputs: Fortran namelists, and cards."""

import re
from dataclasses import dataclass, field, replace
from pathlib import Path

from gpuaimd.settings.structures.formats.lines import Line, filled_lines

_TOKEN = re.compile(
    r"""(?P<comment>[!#].*)|(?P<end>/|&end\b)|(?P<key>[a-z]\w{0,60}(?:\s*\([\d\s,:]{1,30}\))?)\s*="""
    r"""|(?P<value>'[^']*'|"[^"]*"|[^\s,;!/=]+)""",
    re.IGNORECASE,
)
_CARD = re.compile(
    r"(ATOMIC_(?:SPECIES|POSITIONS|VELOCITIES|FORCES)|(?:ADDITIONAL_)?K_POINTS|(?:REF_)?CELL_PARAMETERS|OCCUPATIONS"
    r"|CONSTRAINTS|SOLVENTS|HUBBARD|TOTAL_CHARGE)(?![A-Z_])(.*)",
    re.IGNORECASE,
)


@dataclass
class Namelist:
    """Each key in lower case, with the line that sets it and the words of its value."""

    entries: dict[str, tuple[Line, list[str]]] = field(default_factory=dict)

    def __contains__(self, key: str) -> bool:
        return key in self.entries

    def line(self, key: str) -> Line:
        """Return the line that sets a key."""
        return self.entries[key][0]

    def word(self, key: str, default: str = "") -> str:
        """Return a key's one value, in lower case and without quotation marks."""
        if key not in self.entries:
            return default
        line, words = self.entries[key]
        if len(words) != 1:
            line.fail(f"{key} has {len(words)} values, not one", "Give one, with a decimal point if it needs one.")
        return words[0].strip("'\" ").lower()

    def real(self, key: str) -> float:
        """Return a key's number, or zero."""
        return self.line(key).real(self.word(key)) if key in self else 0.0

    def whole(self, key: str, default: int = 0) -> int:
        """Return a key's whole number."""
        return self.line(key).whole(self.word(key)) if key in self else default

    def flag(self, key: str, *, default: bool = False) -> bool:
        """Return a key's logical value."""
        return self.word(key).lstrip(".").startswith("t") if key in self else default

    def array(self, name: str) -> dict[int, float]:
        """Return the elements that are set, by their index from 1: by `name(2) = 1.5`, or by `name = 1, 1.5`."""
        values = {}
        for key, (line, words) in self.entries.items():
            match = re.fullmatch(rf"{name}(?:\((\d+)(?::\d*)?\))?", key)
            if match is None:
                continue
            if match[1] and ":" not in key and re.search(r"=\s*[+-]?\d+,\d", line.text) and len(words) > 1:
                line.fail(f"{key} has a comma in its number", "Use a decimal point.")
            index = int(match[1] or 1)
            for word in words:
                repeated = re.fullmatch(r"([0-9]{1,2})\*(.*)", word)
                for _ in range(int(repeated[1]) if repeated else 1):
                    values[index] = line.real(repeated[2] if repeated else word)
                    index += 1
        return values


@dataclass(frozen=True)
class Card:
    """A card's first line, its option in lower case without brackets, and its further lines."""

    heading: Line
    option: str
    lines: list[Line]


def read_namelists_and_cards(path: Path, text: str) -> tuple[dict[str, Namelist], dict[str, Card]]:
    """Return the namelists by their names in lower case, and the cards by theirs in upper case."""
    namelists: dict[str, Namelist] = {}
    cards: dict[str, Card] = {}
    namelist: Namelist | None = None
    values: list[str] = []
    card_lines: list[Line] = []
    for line in filled_lines(path, text, "\0"):  # a comment's mark may stand within quotation marks
        opening = re.match(r"&(?!end\b)(\w+)", line.text, re.IGNORECASE)
        if opening:
            if namelist is not None or opening[1].lower() in namelists:
                line.fail("this namelist repeats another, or the one before it does not end", "End each with /.")
            namelist = Namelist()
            namelists[opening[1].lower()] = namelist
            values = []
            card_lines = []
        if namelist is None:
            content = re.split("[!#]", line.text, maxsplit=1)[0].strip()
            card = _CARD.match(content)
            if card and card[1].upper() in cards:
                line.fail(f"this is a second card {card[1]}", "Remove one.")
            if card:
                card_lines = []
                cards[card[1].upper()] = Card(line, card[2].strip(" \t{}()").lower(), card_lines)
            elif content:
                card_lines.append(replace(line, text=content))
            continue
        for token in _TOKEN.finditer(line.text, opening.end() if opening else 0):
            if token["end"]:
                if re.match(r"\s*[\d.]", line.text[token.end() :]):
                    line.fail("a slash ends a namelist, so it cannot divide", "Give the number itself.")
                namelist = None
                break
            if token["key"]:
                values = []
                namelist.entries["".join(token["key"].lower().split())] = (line, values)
            elif token["value"]:
                values.append(token["value"])
    return namelists, cards
