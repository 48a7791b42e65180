"""Write docs/combinations.md from the table that the program itself reads."""

import argparse
from pathlib import Path

from gpuaimd.simulation.setup.compatibility import BASES, METHODS, all_features, missing

PAGE = Path(__file__).parent.parent / "docs" / "combinations.md"
INTRODUCTION = """# What goes with what

`run`, `resume`, `start_from`, `Simulation` and the calculator all hold a run against the tables on this page. A
combination that is not on offer is refused with status 2, and the message names the nearest one that is.
`tools/combinations.py` writes this page from `gpuaimd/simulation/setup/table.py`.
"""


def code(name):
    """Set a name as code if it is a key of the input."""
    is_key = any(mark in name for mark in "._=[") and " " not in name.split(" = ")[0]
    return f"`{name}`" if is_key else name


def row(*cells):
    """Return one line of a Markdown table."""
    return f"| {' | '.join(cells)} |"


def matrix(subjects, options):
    """Return a table with a row for each subject that some option cannot serve."""
    headings = [f"`{option.word}`" if option.word else "No dynamics" for option in options]
    lines = [row("Feature", *headings, "It needs"), "|---" * (len(options) + 2) + "|"]
    for subject in subjects:
        lacks = [missing(subject, option, options) for option in options]
        needs = dict.fromkeys(need.value for own in lacks for need in own)
        if needs:
            lines.append(row(code(subject.name), *("no" if own else "yes" for own in lacks), "; ".join(needs)))
    return "\n".join(lines)


def exclusions():
    """Return the table of the features that exclude each other."""
    lines = [row("Feature", "Does not go with", "Because"), "|---" * 3 + "|"]
    for feature in all_features():
        for reason in dict.fromkeys(feature.excludes.values()):
            others = [code(other.name) for other, own in feature.excludes.items() if own == reason]
            lines.append(row(code(feature.name), "; ".join(others), reason))
    return "\n".join(lines)


def page():
    """Return the text of the whole page."""
    sections = [
        INTRODUCTION.rstrip(),
        "## By basis\n\nWhatever is not listed works in every basis.",
        matrix([*METHODS, *all_features()], BASES),
        "## By method\n\nWhatever is not listed works with every method.",
        matrix(all_features(), METHODS),
        "## Features that exclude each other",
        exclusions(),
    ]
    return "\n\n".join(sections) + "\n"


if __name__ == "__main__":
    argparse.ArgumentParser(description=__doc__).parse_args()
    PAGE.write_text(page())
