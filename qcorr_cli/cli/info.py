from typing import Annotated

import typer

from qcorr_cli.cli.wiring import Quiet, Recording, examples
from qcorr_cli.parsing.options import Reading, Schedule, Stretch

EXAMPLES = examples(
    "qcorr info file.vdif",
    "qcorr info file.m5b --format Mark5B-512-8-2 --json",
    "qcorr info file.vdif --duration all",
)


def info(
    rec: Recording,
    *,
    as_json: Annotated[
        bool, typer.Option("--json", metavar="", help="Print JSON, for scripts.")
    ] = False,
    quiet: Quiet = False,
    stretch: Stretch,
    reading: Reading,
    schedule: Schedule,
) -> None:
    """Say what a recording holds, and what is wrong with it."""
    import json

    from qcorr_cli.cli.console import working
    from qcorr_cli.commands.info import info as job
    from qcorr_cli.output.report import describe_recording
    from qcorr_cli.output.sink import Sink
    from qcorr_cli.parsing.requests import make_request

    with working(quiet) as console:
        report = job(make_request([rec], reading, stretch, schedule), console)
    text = json.dumps(report, indent=2) if as_json else describe_recording(report)
    Sink(None).append(f"{text}\n".encode())
