"""Messages on standard error: one line each for scripts, and folded to fit on a terminal."""

import os
import re
import sys

from qcorr_cli.cli import process
from qcorr_cli.output.csv_tables import printable

_PREFIX, _INDENT = "qcorr: ", "    "
_WIDEST, _NARROWEST = 79, 40
_TO_PASTE = re.compile(
    r"(?P<statement>clock_early *=.*;)|(?<=: )(?P<options>(?:qcorr |--[a-z]).*[^.])$"
)
"""A VEX statement, or the options that follow a colon and end a message with no full stop."""
_WORD = re.compile(r"`[^`]*`\S*|--[a-z-]+ (?![a-z]+\b(?!\S*\d)|--)\S+|\S+")
"""What stays on one line: a quoted command, an option with its value, or a word."""


def say(text: str) -> None:
    """Print `qcorr: text`, with control characters as escapes."""
    line = _PREFIX + printable(text)
    if sys.stderr.isatty():
        columns = os.get_terminal_size(sys.stderr.fileno()).columns or _WIDEST + 1
        line = fold(line, max(min(columns - 1, _WIDEST), _NARROWEST))
    process.tell(line)


def fold(text: str, width: int) -> str:
    """Lines of up to `width` columns. What is to be pasted stands apart, and stays valid."""
    match = _TO_PASTE.search(text)
    if not match:
        return text if len(text) <= width else "\n".join(_fill(_prose(text), width, ""))
    lines = _fill(_prose(text[: match.start()]), width, "")
    if match["statement"]:
        lines.append(_INDENT + match["statement"])
    else:
        options = re.split(r" (?=--[a-z])", match["options"])
        lines.append(" \\\n".join(_fill(options, width - 2, _INDENT)))
    return "\n".join(lines + _fill(_prose(text[match.end() :].lstrip(" .")), width, _INDENT))


def _prose(text: str) -> list[str]:
    """Its words. Spaces after the prefix are an indent, and stay."""
    head = re.match(rf"{_PREFIX} *\S+|", text)
    assert head
    return list(filter(None, [head[0], *_WORD.findall(text[head.end() :])]))


def _fill(words: list[str], width: int, first_indent: str) -> list[str]:
    """Unlike `textwrap`, this takes words that hold spaces."""
    lines: list[str] = []
    for word in words:
        if lines and len(lines[-1]) + 1 + len(word) <= width:
            lines[-1] += f" {word}"
        else:
            lines.append((_INDENT if lines else first_indent) + word)
    return lines
