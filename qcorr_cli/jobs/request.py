"""Everything that a user asks of `correlate`, `spectrum` or `fringe`."""

from dataclasses import dataclass

from qcorr_cli.options import Model, Quantizing, Reading, Running, Selection


@dataclass(frozen=True)
class Request:
    names: list[str]
    reading: Reading
    selection: Selection
    estimating: Quantizing
    model: Model
    running: Running
