from typing import Annotated

import typer

from qcorr_cli.cli.wiring import Recording, SecondRecording, examples, names_of
from qcorr_cli.parsing.options import (
    Cleaning,
    Geometry,
    Model,
    Quantizing,
    Reading,
    Reporting,
    Running,
    Selection,
)

EXAMPLES = examples(
    "qcorr spectrum file.vdif --points 256 -o spectrum.fits",
    "qcorr spectrum a.vdif b.vdif --delay 4.29us --integration all",
)


def spectrum(
    rec: Recording,
    rec2: SecondRecording = None,
    *,
    points: Annotated[
        int,
        typer.Option(
            metavar="N", help="Across each band: 16 to 65536.", rich_help_panel=Quantizing.panel
        ),
    ] = 128,
    quantizing: Quantizing,
    selection: Selection,
    reading: Reading,
    model: Model,
    geometry: Geometry,
    cleaning: Cleaning,
    reporting: Reporting,
    running: Running,
) -> None:
    """Measure coherence and power per frequency point."""
    from qcorr_cli.cli.console import run
    from qcorr_cli.commands.spectrum import spectrum as job
    from qcorr_cli.parsing.requests import make_request

    request = make_request(
        names_of(rec, rec2), reading, selection, quantizing, cleaning, model, geometry, running
    )
    run(lambda reporter: job(request, reporter, points), reporting)
