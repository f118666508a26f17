"""What `qcorr correlate` does."""

from qcorr_cli.cli.rows import write_rows
from qcorr_cli.cli.wiring import Given
from qcorr_cli.commands.correlate import correlate as job
from qcorr_cli.options.declarations import ReportingOptions, SavingOptions
from qcorr_cli.options.parsing import make_request


def correlate(given: Given) -> None:
    request, save_counts = (
        make_request(given.names, *given.groups),
        given[SavingOptions].save_counts,
    )
    write_rows(
        lambda reporter: job(request, reporter, save_counts), given[ReportingOptions], save_counts
    )
