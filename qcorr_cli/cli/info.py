"""What `qcorr info` does."""

import json

import typer

from qcorr_cli.cli import process
from qcorr_cli.cli.console import working
from qcorr_cli.cli.rows import FLAGGED_EXIT_CODE
from qcorr_cli.cli.wiring import Given
from qcorr_cli.commands.info import info as job
from qcorr_cli.options.declarations import DescribingOptions
from qcorr_cli.options.parsing import make_request
from qcorr_cli.output.destination import Sink
from qcorr_cli.output.info_report import describe_recording


def info(given: Given) -> None:
    request, describing = make_request(given.names, *given.groups), given[DescribingOptions]
    process.require_standard_output()
    with working(describing.quiet) as console:
        report = job(request, console)
    text = json.dumps(report, indent=2) if describing.json else describe_recording(report)
    Sink(None).append(f"{text}\n".encode())
    if describing.strict and not report["ok"]:
        raise typer.Exit(FLAGGED_EXIT_CODE)
