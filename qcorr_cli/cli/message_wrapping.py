"""Print messages on standard error: one line each for scripts, and wrapped on a terminal."""

import os
import re
import sys

from qcorr_cli.cli import process_setup
from qcorr_cli.output.number_formatting import printable

_PREFIX, _INDENT = "qcorr: ", "    "
_MAX_WIDTH, _MIN_WIDTH = 79, 40
_TO_PASTE = re.compile(
    r"(?P<statement>clock_early *=.*;)|(?<=: )(?P<options>(?:qcorr |--[a-z]).*[^.])$"
)
"""The pattern of text that a user may paste.

That is a VEX statement, or the options that follow a colon and end a message with no full stop.
"""
_WORD = re.compile(r"`[^`]*`\S*|--[a-z-]+ (?![a-z]+\b(?!\S*\d)|--)\S+|\S+")
"""The pattern of what stays on one line: a quoted command, an option with its value, or a word."""


def print_message(text: str) -> None:
    """Print `qcorr: text`, with control characters as escapes."""
    line = _PREFIX + printable(text)
    if sys.stderr.isatty():
        columns = os.get_terminal_size(sys.stderr.fileno()).columns or _MAX_WIDTH + 1
        line = wrap_message(line, max(min(columns - 1, _MAX_WIDTH), _MIN_WIDTH))
    process_setup.print_to_stderr(line)


def wrap_message(text: str, width: int) -> str:
    """Return `text` in lines of up to `width` columns. Text to paste stands apart, still valid."""
    match = _TO_PASTE.search(text)
    if not match:
        return text if len(text) <= width else "\n".join(_fill_lines(_split_words(text), width, ""))
    lines = _fill_lines(_split_words(text[: match.start()]), width, "")
    if match["statement"]:
        lines.append(_INDENT + match["statement"])
    else:
        options = re.split(r" (?=--[a-z])", match["options"])
        lines.append(" \\\n".join(_fill_lines(options, width - 2, _INDENT)))
    return "\n".join(
        lines + _fill_lines(_split_words(text[match.end() :].lstrip(" .")), width, _INDENT)
    )


def _split_words(text: str) -> list[str]:
    """Return the words of a message. Spaces after the prefix are an indent, and are kept."""
    head = re.match(rf"{_PREFIX} *\S+|", text)
    assert head
    return list(filter(None, [head[0], *_WORD.findall(text[head.end() :])]))


def _fill_lines(words: list[str], width: int, first_indent: str) -> list[str]:
    """Return the words joined into lines. Unlike `textwrap`, this takes words that hold spaces."""
    lines: list[str] = []
    for word in words:
        if lines and len(lines[-1]) + 1 + len(word) <= width:
            lines[-1] += f" {word}"
        else:
            lines.append((_INDENT if lines else first_indent) + word)
    return lines
