"""Turn a command's declaration into a Typer command."""

import dataclasses
import importlib
import inspect
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated, Any, TypeVar

import typer

from qcorr_cli.cli import process
from qcorr_cli.cli.help import PlainCommand
from qcorr_cli.options.declarations import Options

Group = TypeVar("Group", bound=Options)


@dataclass(frozen=True)
class Given:
    """What was typed after a command's name."""

    names: list[str]
    groups: list[Options]

    def __getitem__(self, kind: type[Group]) -> Group:
        return next(group for group in self.groups if isinstance(group, kind))


@dataclass(frozen=True)
class Command:
    name: str
    summary: str
    action: str
    """`module.function` in this package, which takes a `Given`."""
    arguments: dict[str, str]
    """The help of each. All but the first may be left out."""
    groups: tuple[type[Options], ...]
    examples: tuple[str, ...]

    def add_to(self, app: typer.Typer) -> None:
        """The action's module is imported only if it runs, so that --help is quick."""

        def run(**values: Any) -> None:
            names = [values[name.lower()] for name in self.arguments]
            groups = [
                group(**{field.name: values[field.name] for field in dataclasses.fields(group)})
                for group in self.groups
            ]
            module, function = self.action.split(".")
            action = getattr(importlib.import_module(f"{__package__}.{module}"), function)
            try:
                action(Given([name for name in names if name is not None], groups))
            except BrokenPipeError:  # the reader has what it wanted, as with `| head`
                process.discard(sys.stdout.fileno())

        parameters = list(self._parameters())
        run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        epilog = "\n".join(["Examples:", *(f"  {line}" for line in self.examples)])
        app.command(self.name, cls=PlainCommand, help=self.summary, epilog=epilog)(run)

    def _parameters(self) -> Iterator[inspect.Parameter]:
        for index, (name, text) in enumerate(self.arguments.items()):
            argument = typer.Argument(metavar=name, help=text)
            if index:
                yield _parameter(name.lower(), Annotated[str | None, argument], None)
            else:
                yield _parameter(name.lower(), Annotated[str, argument], inspect.Parameter.empty)
        for group in self.groups:
            for field in dataclasses.fields(group):
                annotation = Annotated[field.type, _option(field, group.panel)]  # type: ignore[name-defined]
                yield _parameter(field.name, annotation, field.default)


def _parameter(name: str, annotation: Any, default: Any) -> inspect.Parameter:
    kind = inspect.Parameter.KEYWORD_ONLY
    return inspect.Parameter(name, kind, default=default, annotation=annotation)


def _option(field: dataclasses.Field[Any], panel: str) -> Any:
    rules = field.metadata
    return typer.Option(
        "--" + field.name.replace("_", "-"),
        *filter(None, [rules.get("short")]),
        metavar=rules["metavar"],
        help=rules["help"] + (f" [{field.default}]" if field.default else ""),
        rich_help_panel=panel,
        autocompletion=(lambda: list(rules["choices"])) if "choices" in rules else None,
    )
