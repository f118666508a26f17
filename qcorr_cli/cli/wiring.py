"""Turn a function that takes groups of options into a Typer command."""

import dataclasses
import functools
import inspect
import os
import sys
from collections.abc import Callable
from typing import Annotated, Any

import typer

from qcorr_cli.parsing.options import Options

Recording = Annotated[
    str,
    typer.Argument(
        metavar="REC",
        help="A file, - for standard input, or a directory or quoted glob of its parts.",
        show_default=False,
    ),
]
SecondRecording = Annotated[
    str | None,
    typer.Argument(metavar="REC2", help="A second station's recording.", show_default=False),
]
Overwrite = Annotated[bool, typer.Option("--overwrite", metavar="", help="Replace existing files.")]
Quiet = Annotated[bool, typer.Option("--quiet", "-q", metavar="", help="No progress or notes.")]


def names_of(first: str, second: str | None) -> list[str]:
    return [first] if second is None else [first, second]


def _is_group(annotation: Any) -> bool:
    return inspect.isclass(annotation) and issubclass(annotation, Options)


def _parameter(group: type[Options], field: dataclasses.Field[Any]) -> inspect.Parameter:
    rules = field.metadata
    names = ["--" + field.name.replace("_", "-"), *filter(None, [rules.get("short")])]
    option = typer.Option(
        *names,
        metavar=rules["metavar"],
        help=rules["help"],
        rich_help_panel=group.panel,
        show_default=bool(field.default),
        autocompletion=(lambda: list(rules["choices"])) if "choices" in rules else None,
    )
    return inspect.Parameter(
        field.name,
        inspect.Parameter.KEYWORD_ONLY,
        default=field.default,
        annotation=Annotated[field.type, option],
    )


def with_groups(function: Callable[..., None]) -> Callable[..., None]:
    """Each parameter whose type is a group of options becomes that group's options."""
    declared = inspect.signature(function).parameters.values()
    groups = {p.name: p.annotation for p in declared if _is_group(p.annotation)}
    parameters = []
    for parameter in declared:
        if group := groups.get(parameter.name):
            parameters += [_parameter(group, field) for field in dataclasses.fields(group)]
        else:
            parameters.append(parameter.replace(kind=inspect.Parameter.KEYWORD_ONLY))

    @functools.wraps(function)
    def command(**values: Any) -> None:
        built = {
            name: group(**{f.name: values.pop(f.name) for f in dataclasses.fields(group)})
            for name, group in groups.items()
        }
        try:
            function(**values, **built)
        except BrokenPipeError:
            # The reader has what it wanted, as with `| head`. Python's last flush must not fail.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())

    command.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    command.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return command


def examples(*lines: str) -> str:
    return "\n\n".join(["Examples:", *lines])
