from pathlib import Path
from typing import Annotated

import typer

from qcorr_cli.cli.wiring import Overwrite, Quiet, examples
from qcorr_cli.errors import UsageError

EXAMPLES = examples("qcorr plot rho.csv -o rho.png", "qcorr plot spectrum.fits -o spectrum.pdf")


def plot(
    result: Annotated[
        str, typer.Argument(metavar="RESULT", help="CSV, ECSV or FITS; - for standard input.")
    ],
    output: Annotated[
        str | None,
        typer.Option(
            "--output",
            "-o",
            metavar="PATH",
            help="A .png, .pdf or .svg; RESULT as .png by default.",
        ),
    ] = None,
    overwrite: Overwrite = False,
    quiet: Quiet = False,
) -> None:
    """Draw a result of correlate, spectrum or fringe."""
    from qcorr_cli.cli.console import Console
    from qcorr_cli.output import plots
    from qcorr_cli.output.reading import read_result
    from qcorr_cli.output.sink import check_destinations

    if result == "-" and output is None:
        raise UsageError("a result from standard input has no name. Give -o, as -o rho.png.")
    stored = read_result(result)
    name = str(Path(result).with_suffix(".png")) if output is None else output
    check_destinations([name], overwrite, [Path(result)])
    plots.save(plots.draw_result(stored, result), name)
    if output is None:
        Console(quiet).say(f"wrote {name}")
