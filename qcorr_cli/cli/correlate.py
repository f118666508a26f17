"""What `qcorr correlate` does."""

from qcorr_cli.cli.rows import write_rows
from qcorr_cli.cli.wiring import Given
from qcorr_cli.commands.correlate import correlate as job
from qcorr_cli.parsing.options import Reporting, Saving
from qcorr_cli.parsing.requests import make_request


def correlate(given: Given) -> None:
    request, save_counts = make_request(given.names, *given.groups), given[Saving].save_counts
    write_rows(lambda reporter: job(request, reporter, save_counts), given[Reporting], save_counts)
