"""What `qcorr plot` does."""

from pathlib import Path

from qcorr_cli.cli.console import Console
from qcorr_cli.cli.wiring import Given
from qcorr_cli.errors import UsageError
from qcorr_cli.options.declarations import BehaviourOptions, PictureOptions
from qcorr_cli.output import plots
from qcorr_cli.output.destination import check_destinations
from qcorr_cli.output.result_reader import read_result


def plot(given: Given) -> None:
    (result,), output, manners = given.names, given[PictureOptions].output, given[BehaviourOptions]
    if result == "-" and output is None:
        raise UsageError("a result from standard input has no name. Give -o, as -o rho.png.")
    stored = read_result(result)
    name = str(Path(result).with_suffix(".png")) if output is None else output
    check_destinations([name], manners.overwrite, [Path(result)])
    plots.save(plots.draw_result(stored, result), name)
    if output is None:
        Console(manners.quiet).say(f"wrote {name}")
