"""Turn the declaration of a command into a Typer command, and lay out its help.

Help is in plain sections, with one column of options throughout and examples to paste. Typer's own
boxes spend a third of 80 columns on frames and type names, and break the examples.
"""

import dataclasses
import importlib
import inspect
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated, Any

import typer
from typer.core import TyperCommand, TyperGroup

from qcorr_cli.cli import process_setup
from qcorr_cli.options.declarations import OptionGroup, Options

_OPTION_COLUMN_WIDTH = 22
"""The width of help's left column. The longest usual option, `--channel-order NAME,…`, fits."""


@dataclass(frozen=True)
class Invocation:
    """The arguments and options that were typed after a command's name."""

    names: list[str]
    """The positional arguments, which are all names of files."""
    groups: list[Options]
    """The options, as one instance of each group that the command declares."""

    def __getitem__(self, kind: type[OptionGroup]) -> OptionGroup:
        """Return the group of options that is of this class."""
        return next(group for group in self.groups if isinstance(group, kind))


@dataclass(frozen=True)
class Command:
    """The declaration of one command: what its help shows, and which function carries it out."""

    name: str
    summary: str
    action: str
    """The name of the function in `cli.command_actions` that takes the command's `Invocation`."""
    arguments: dict[str, str]
    """The help text of each positional argument, by name. All but the first may be left out."""
    groups: tuple[type[Options], ...]
    examples: tuple[str, ...]

    def add_to(self, app: typer.Typer) -> None:
        """Register the command with `app`. Its action is imported late, so that --help is quick."""

        def run(**values: Any) -> None:
            names = [values[name.lower()] for name in self.arguments if not name.endswith("...")]
            names += values.get("more") or []
            groups = [
                group(**{field.name: values[field.name] for field in dataclasses.fields(group)})
                for group in self.groups
            ]
            action = getattr(importlib.import_module("qcorr_cli.cli.command_actions"), self.action)
            try:
                action(Invocation([name for name in names if name is not None], groups))
            except BrokenPipeError:  # the reader has what it wanted, as with `| head`
                process_setup.redirect_to_null(sys.stdout.fileno())

        parameters = list(self._parameters())
        run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        epilog = "\n".join(["Examples:", *(f"  {line}" for line in self.examples)])
        app.command(self.name, cls=PlainCommand, help=self.summary, epilog=epilog)(run)

    def _parameters(self) -> Iterator[inspect.Parameter]:
        """Yield a parameter for each argument and option, annotated in the way that Typer reads."""
        for index, (name, text) in enumerate(self.arguments.items()):
            argument = typer.Argument(metavar=name, help=text)
            if name.endswith("..."):
                yield _keyword_parameter("more", Annotated[list[str] | None, argument], None)
            elif index:
                yield _keyword_parameter(name.lower(), Annotated[str | None, argument], None)
            else:
                yield _keyword_parameter(
                    name.lower(), Annotated[str, argument], inspect.Parameter.empty
                )
        for group in self.groups:
            for field in dataclasses.fields(group):
                annotation = Annotated[field.type, _typer_option(field, group.panel)]  # type: ignore[name-defined]
                yield _keyword_parameter(field.name, annotation, field.default)


def _keyword_parameter(name: str, annotation: Any, default: Any) -> inspect.Parameter:
    kind = inspect.Parameter.KEYWORD_ONLY
    return inspect.Parameter(name, kind, default=default, annotation=annotation)


def _typer_option(field: dataclasses.Field[Any], panel: str) -> Any:
    """Return the Typer option for a field of a group, listed under the heading `panel`."""
    metadata = field.metadata
    return typer.Option(
        "--" + field.name.replace("_", "-"),
        *filter(None, [metadata.get("short")]),
        metavar=metadata["metavar"],
        help=metadata["help"] + (f" By default, {field.default}." if field.default else ""),
        rich_help_panel=panel,
        autocompletion=(lambda: list(metadata["choices"])) if "choices" in metadata else None,
    )


class PlainCommand(TyperCommand):
    """A Typer command whose help is in plain sections."""

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        """Return the words of the usage line, with optional arguments in brackets."""
        arguments = filter(_is_argument, self.params)
        return [
            "[OPTIONS]",
            *(
                _help_label(argument) if argument.required else f"[{_help_label(argument)}]"
                for argument in arguments
            ),
        ]

    def format_help(self, ctx: Any, formatter: Any) -> None:
        """Write the command's help to click's formatter."""
        _write_help(self, ctx, formatter)


class PlainGroup(TyperGroup):
    """A Typer group of commands whose help is in plain sections."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        """Parse the arguments, or print the help and exit with 2 if there are none."""
        if not args and not ctx.resilient_parsing:
            typer.echo(ctx.get_help())
            raise typer.Exit(2)
        return super().parse_args(ctx, args)

    def format_help(self, ctx: Any, formatter: Any) -> None:
        """Write the group's help to click's formatter."""
        _write_help(self, ctx, formatter)


def _write_help(command: Any, context: Any, formatter: Any) -> None:
    """Write the usage line, the summary, a section for each heading, and the examples."""
    sections: dict[str, list[tuple[str, str]]] = {}
    for name, child in getattr(command, "commands", {}).items():
        sections.setdefault("Commands", []).append((name, child.help))
    for parameter in command.get_params(context):
        panel = getattr(parameter, "rich_help_panel", None) or "Other"
        title = "Arguments" if _is_argument(parameter) else panel
        sections.setdefault(title, []).append((_help_label(parameter), parameter.help or ""))

    formatter.width += 2  # click keeps two columns spare, and its lists keep two more
    command.format_usage(context, formatter)
    formatter.write_paragraph()
    formatter.write_text(command.help)
    for title, entries in sections.items():
        with formatter.section(typer.style(title, bold=True)):
            width = 0 if title == "Commands" else _OPTION_COLUMN_WIDTH
            formatter.write_dl(
                [(label.ljust(width), text) for label, text in entries], _OPTION_COLUMN_WIDTH
            )
    if command.epilog:
        formatter.write(f"\n{command.epilog}\n")


def _is_argument(parameter: Any) -> bool:
    return parameter.param_type_name == "argument"


def _help_label(parameter: Any) -> str:
    """Return what stands in help's left column for a parameter, as `-o, --output PATH`."""
    if _is_argument(parameter):
        return parameter.metavar
    return f"{', '.join(sorted(parameter.opts, key=len))} {parameter.metavar or ''}".strip()
