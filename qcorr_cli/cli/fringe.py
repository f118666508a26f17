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
    Search,
    Selection,
)

EXAMPLES = examples(
    "qcorr fringe a.vdif b.vdif --plot fringe.png",
    "qcorr fringe a.vdif b.vdif --max-delay 50ms --pairs 0:0 --duration 100ms",
    "qcorr fringe a.vdif b.vdif --delay 10ms --delay-rate 1us/s --sky-freq 8.4GHz",
)


def fringe(
    rec: Recording,
    rec2: SecondRecording = None,
    *,
    search: Search,
    selection: Selection,
    model: Model,
    geometry: Geometry,
    cleaning: Cleaning,
    quantizing: Quantizing,
    reading: Reading,
    reporting: Reporting,
    plot: Annotated[
        str | None,
        typer.Option(
            metavar="PATH",
            help="Draw the strongest peak's delay–rate plane: .png, .pdf or .svg.",
            rich_help_panel=Reporting.panel,
        ),
    ] = None,
    running: Running,
) -> None:
    """Search for the delay and fringe rate between two stations."""
    from qcorr_cli.cli.console import run
    from qcorr_cli.commands.fringe import Findings
    from qcorr_cli.commands.fringe import fringe as job
    from qcorr_cli.parsing.requests import make_request
    from qcorr_cli.reporter import Reporter

    if plot is not None:
        from qcorr_cli.output import plots

        plots.picture_type(plot)
    request = make_request(
        names_of(rec, rec2),
        reading,
        selection,
        quantizing,
        cleaning,
        model,
        geometry,
        running,
        search,
    )
    findings = Findings()

    def conclude(reporter: Reporter) -> None:
        for note in findings.advice:
            reporter.note(note)
        if plot is not None and findings.plane:
            plots.save(plots.draw_plane(findings.plane), plot)
        elif plot is not None:
            reporter.note(f"{plot} is not written, as no pair had samples to search.")

    run(lambda reporter: job(request, reporter, findings), reporting, plot, conclude)
