"""The syntax of CP2K's inputs: the preprocessor, sections, keywords and units."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

from gpuaimd.errors import InputError
from gpuaimd.files import read_text
from gpuaimd.settings.structures.formats.lines import Line, filled_lines

_VARIABLE = re.compile(r"\$\{(\w+)(?:-([^{}]*))?\}|\$(\w+)")
_LONGEST_LINE = 100_000
_MOST_INCLUDES = 1000
_TRUE = ("", "T", "TRUE", ".TRUE.", "Y", "YES", "ON", "1")
_FALSE = ("F", "FALSE", ".FALSE.", "N", "NO", "OFF", "0")


@dataclass
class Section:
    """A section's opening line, its name in upper case, its own lines and the sections within it."""

    heading: Line
    name: str
    lines: list[Line] = field(default_factory=list)
    children: list["Section"] = field(default_factory=list)

    def sections(self, name: str) -> list["Section"]:
        """Return the sections of that name."""
        return [child for child in self.children if child.name == name]

    def section(self, name: str) -> "Section":
        """Return the one section of that name. It is empty if the file has none."""
        found = self.sections(name)
        if len(found) > 1:
            found[1].heading.fail(f"this is a second section &{name}", "Remove one.")
        return found[0] if found else Section(self.heading, name)

    def keywords(self, *names: str) -> list[Line]:
        """Return the lines that start with any of these names."""
        return [line for line in self.lines if line.words[0].upper() in names]

    def keyword(self, *names: str) -> Line | None:
        """Return the one line that starts with any of these names."""
        found = self.keywords(*names)
        if len(found) > 1:
            found[1].fail(f"{names[0]} is given twice", "Remove one.")
        return found[0] if found else None

    def word(self, name: str, default: str = "") -> str:
        """Return a keyword's value, in upper case."""
        line = self.keyword(name)
        return default if line is None else value_of(line).upper()

    def flag(self, name: str) -> bool:
        """Return a logical keyword. It is true if it stands alone, and false if it is absent."""
        line = self.keyword(name)
        if line is not None and self.word(name) not in _TRUE + _FALSE:
            line.fail(f"{name} is neither true nor false")
        return line is not None and self.word(name) in _TRUE


def value_of(line: Line) -> str:
    """Return what follows a line's first word, without quotation marks."""
    return line.text.removeprefix(line.words[0]).strip().strip("'\"")


def unit_factor(line: Line, unit: str, units: Mapping[str, float]) -> float:
    """Return the size of a unit that a line names, in brackets or not."""
    name = unit.strip("[]").lower()
    if name not in units:
        line.fail(f"the unit {unit[:40]} is not on offer here", f"Use {', '.join(units) or 'none'}.")
    return units[name]


def quantities(line: Line, count: int, units: Mapping[str, float]) -> list[float]:
    """Return a keyword's numbers. A unit in brackets holds for those after it; before any, the factor is 1."""
    factor = 1.0
    values = []
    for word in line.words[1:]:
        if word.startswith("["):
            factor = unit_factor(line, word, units)
        else:
            values.append(factor * line.real(word, arithmetic=True))
    if len(values) != count:
        line.fail(f"{line.words[0]} has {len(values)} values where {count} are needed")
    return values


def read_sections(path: Path, text: str) -> Section:
    """Return the whole input as one section, after the preprocessor."""
    stack = [Section(Line(path, 1, ""), "")]
    for line in _Preprocessor(path.parent).lines(path, text, (path.resolve(),)):
        words = line.text.upper().split()
        if words[0] == "&END":
            if len(stack) == 1 or words[1:2] not in ([], [stack[-1].name]):
                line.fail("this does not end the section that is open", "Check that each section has its &END.")
            stack.pop()
        elif words[0].startswith("&"):
            stack[-1].children.append(Section(line, words[0][1:]))
            stack.append(stack[-1].children[-1])
        else:
            stack[-1].lines.append(line)
    if len(stack) > 1:
        stack[-1].heading.fail("this section has no &END", "Check that the file is whole.")
    return stack[0]


def read_named_file(line: Line, path: Path) -> str:
    """Return the text of a file that a line names."""
    try:
        if not path.is_file():
            line.fail(f"there is no file {path}", "A name is relative to the folder of the CP2K input.")
    except OSError as error:
        raise InputError(f"{line.path}, line {line.number}: {error.strerror}. Check the file's name.") from None
    return read_text(path, "file")


class _Preprocessor:
    """CP2K's @SET, @IF and @INCLUDE. Included files are sought in `folder`."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._variables: dict[str, str] = {}
        self._includes = 0

    def lines(self, path: Path, text: str, parents: tuple[Path, ...]) -> Iterator[Line]:
        """Yield a file's active lines. `parents` are this file and those that include it."""
        conditions: list[tuple[Line, bool]] = []
        for line in _joined(filled_lines(path, text, "#!")):
            directive = line.words[0].upper()
            is_active = not conditions or conditions[-1][1]
            if directive == "@ENDIF":
                if not conditions:
                    line.fail("@ENDIF has no @IF")
                conditions.pop()
            elif re.match(r"@IF\b", directive):
                conditions.append((line, is_active and _holds(self._expanded(line).text[3:])))
            elif is_active:
                yield from self._obeyed(self._expanded(line), parents)
        if conditions:
            conditions[-1][0].fail("@IF has no @ENDIF")

    def _obeyed(self, line: Line, parents: tuple[Path, ...]) -> Iterator[Line]:
        if not line.text:
            return
        directive, *words = line.words
        if directive.upper() == "@SET" and words:
            self._variables[words[0].upper()] = " ".join(words[1:])
        elif directive.upper() == "@INCLUDE":
            path = self._folder / value_of(line)
            text = read_named_file(line, path)
            self._includes += 1
            if path.resolve() in parents or len(parents) > 20 or self._includes > _MOST_INCLUDES:
                line.fail("a file includes itself, or too many files are included")
            yield from self.lines(path, text, (*parents, path.resolve()))
        elif not directive.startswith("@"):
            yield line
        elif directive.upper() not in ("@XCTYPE", "@PRINT"):
            line.fail(f"{directive[:40]} is no whole directive", "Use @SET, @INCLUDE, @IF and @ENDIF.")

    def _expanded(self, line: Line) -> Line:
        def value(match: re.Match[str]) -> str:
            name = match[1] or match[3]
            found = self._variables.get(name.upper(), match[2])
            if found is None:
                line.fail(f"the variable {name[:40]} has no value", "Give it one with @SET, above this line.")
            return found

        text = _VARIABLE.sub(value, line.text)
        if len(text) > _LONGEST_LINE:
            line.fail("this line is too long")
        return replace(line, text=text.strip())


def _joined(lines: list[Line]) -> Iterator[Line]:
    """Join each line that ends in a backslash to the next."""
    parts: list[Line] = []
    for line in lines:
        parts.append(line)
        if not line.text.endswith("\\"):
            yield replace(parts[0], text=" ".join(part.text.removesuffix("\\") for part in parts))
            parts = []
    if parts:
        parts[-1].fail("the file ends in a backslash", "Check that it is whole.")


def _holds(condition: str) -> bool:
    """Evaluate an @IF, which compares two texts by == or /=. Any other text is true unless it is empty or 0."""
    sides = [side.strip() for side in re.split("(==|/=)", condition.strip(" \t()"), maxsplit=1)]
    if len(sides) == 3:
        return (sides[0] == sides[2]) == (sides[1] == "==")
    return sides[0] not in ("", "0")
