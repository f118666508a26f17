"""Help as plain sections, with one column of options throughout and examples to paste.

Typer's own boxes spend a third of 80 columns on frames and type names, and break the examples.
"""

from typing import Any

import typer
from typer.core import TyperCommand, TyperGroup

_TERM_WIDTH = 22
"""That of the longest usual option with its value, `--channel-order NAME,…`."""


def _is_argument(parameter: Any) -> bool:
    return parameter.param_type_name == "argument"


def _term(parameter: Any) -> str:
    if _is_argument(parameter):
        return parameter.metavar
    return f"{', '.join(sorted(parameter.opts, key=len))} {parameter.metavar or ''}".strip()


def _write_help(command: Any, context: Any, formatter: Any) -> None:
    sections: dict[str, list[tuple[str, str]]] = {}
    for name, child in getattr(command, "commands", {}).items():
        sections.setdefault("Commands", []).append((name, child.help))
    for parameter in command.get_params(context):
        panel = getattr(parameter, "rich_help_panel", None) or "Other"
        title = "Arguments" if _is_argument(parameter) else panel
        sections.setdefault(title, []).append((_term(parameter), parameter.help or ""))

    formatter.width += 2  # click keeps two columns spare, and its lists keep two more
    command.format_usage(context, formatter)
    formatter.write_paragraph()
    formatter.write_text(command.help)
    for title, rows in sections.items():
        with formatter.section(typer.style(title, bold=True)):
            width = 0 if title == "Commands" else _TERM_WIDTH
            formatter.write_dl([(term.ljust(width), text) for term, text in rows], _TERM_WIDTH)
    if command.epilog:
        formatter.write(f"\n{command.epilog}\n")


class PlainCommand(TyperCommand):
    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        arguments = filter(_is_argument, self.params)
        return ["[OPTIONS]", *(_term(a) if a.required else f"[{_term(a)}]" for a in arguments)]

    def format_help(self, ctx: Any, formatter: Any) -> None:
        _write_help(self, ctx, formatter)


class PlainGroup(TyperGroup):
    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        if not args and not ctx.resilient_parsing:
            typer.echo(ctx.get_help())
            raise typer.Exit(2)
        return super().parse_args(ctx, args)

    def format_help(self, ctx: Any, formatter: Any) -> None:
        _write_help(self, ctx, formatter)
