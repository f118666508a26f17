from typing import Annotated

import typer

from qcorr_cli.cli.wiring import Recording, SecondRecording, examples, names_of
from qcorr_cli.parsing.options import (
    Cleaning,
    Estimating,
    Folding,
    Geometry,
    Model,
    Reading,
    Reporting,
    Running,
    Selection,
)

EXAMPLES = examples(
    "qcorr correlate file.vdif --bits 2 --estimator mle",
    "qcorr correlate a.vdif b.m5b --format Mark5B-512-8-2 -o rho.fits",
    "qcorr correlate a.vdif b.vdif --delay 4.29us --fringe-rate 12Hz",
    "qcorr correlate counts.fits --integration 10s --estimator vanvleck",
)


def correlate(
    rec: Recording,
    rec2: SecondRecording = None,
    *,
    estimating: Estimating,
    selection: Selection,
    reading: Reading,
    model: Model,
    geometry: Geometry,
    cleaning: Cleaning,
    folding: Folding,
    reporting: Reporting,
    save_counts: Annotated[
        str | None,
        typer.Option(
            metavar="PATH",
            help="Keep the count tables in a FITS file, which can be correlated again.",
            rich_help_panel=Reporting.panel,
        ),
    ] = None,
    running: Running,
) -> None:
    """Measure ρ, with errors, per channel and integration."""
    from qcorr_cli.cli.console import run
    from qcorr_cli.commands.correlate import correlate as job
    from qcorr_cli.parsing.requests import make_request

    request = make_request(
        names_of(rec, rec2),
        reading,
        selection,
        estimating,
        cleaning,
        model,
        geometry,
        running,
        folding,
    )
    run(lambda reporter: job(request, reporter, save_counts), reporting, save_counts)
