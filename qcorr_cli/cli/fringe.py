"""What `qcorr fringe` does."""

from qcorr_cli.cli.rows import write_rows
from qcorr_cli.cli.wiring import Given
from qcorr_cli.commands.fringe import fringe as job
from qcorr_cli.options.declarations import DrawingOptions, ReportingOptions
from qcorr_cli.options.parsing import make_request
from qcorr_cli.reporter import Reporter
from qcorr_cli.search.summary import SearchSummary


def fringe(given: Given) -> None:
    plot = given[DrawingOptions].plot
    if plot is not None:
        from qcorr_cli.output import plots

        plots.picture_type(plot)
    request, findings = (
        make_request(given.names, *given.groups),
        SearchSummary(wants_page=plot is not None),
    )

    def conclude(reporter: Reporter) -> None:
        for note in findings.advice:
            reporter.note(note)
        if plot is not None and findings.page:
            plots.save(plots.draw_page(findings.page), plot)
        elif plot is not None:
            reporter.note(f"{plot} is not written, as no pair had samples to search.")

    write_rows(
        lambda reporter: job(request, reporter, findings), given[ReportingOptions], plot, conclude
    )
