"""What `qcorr spectrum` does."""

from qcorr_cli.cli.rows import write_rows
from qcorr_cli.cli.wiring import Given
from qcorr_cli.commands.spectrum import spectrum as job
from qcorr_cli.options.declarations import ReportingOptions, ResolutionOptions
from qcorr_cli.options.parsing import make_request


def spectrum(given: Given) -> None:
    request = make_request(given.names, *given.groups)
    write_rows(
        lambda reporter: job(request, reporter, given[ResolutionOptions].points),
        given[ReportingOptions],
    )
