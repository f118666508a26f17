from typing import Annotated

import typer

from qcorr_cli.cli.wiring import Overwrite, Quiet, examples, names_of
from qcorr_cli.parsing.options import Framing, Model, Simulating

EXAMPLES = examples(
    "qcorr simulate dual.vdif --rho 0.1,0.9 --threads 2",
    "qcorr simulate a.vdif b.m5b --rho 0.05 --delay 4.29us --fringe-rate 12Hz",
)


def simulate(
    out: Annotated[
        str,
        typer.Argument(
            metavar="OUT", help="VDIF; Mark5B if it ends in .m5b; - for standard output."
        ),
    ],
    out2: Annotated[
        str | None, typer.Argument(metavar="[OUT2]", help="A second station's.")
    ] = None,
    *,
    signal: Simulating,
    framing: Framing,
    model: Model,
    overwrite: Overwrite = False,
    quiet: Quiet = False,
) -> None:
    """Write recordings with a known answer."""
    from qcorr_cli.cli.console import working
    from qcorr_cli.commands.simulate import simulate as job
    from qcorr_cli.output.sink import check_destinations

    check_destinations([out, out2], overwrite, [])
    with working(quiet) as console:
        job(names_of(out, out2), signal, framing, model, console)
