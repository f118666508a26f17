"""What `qcorr spectrum` does."""

from qcorr_cli.cli.rows import write_rows
from qcorr_cli.cli.wiring import Given
from qcorr_cli.commands.spectrum import spectrum as job
from qcorr_cli.parsing.options import Reporting, Resolution
from qcorr_cli.parsing.requests import make_request


def spectrum(given: Given) -> None:
    request = make_request(given.names, *given.groups)
    write_rows(lambda reporter: job(request, reporter, given[Resolution].points), given[Reporting])
