"""`qcorr fringe`: search each pair for delay and fringe rate, then measure along what was found."""

from collections.abc import Iterator

from qcorr_cli.correlator.configuration import method_provenance
from qcorr_cli.correlator.pipeline import expected_rows, runner_for
from qcorr_cli.observation.alignment import observe
from qcorr_cli.output.columns import FRINGE, Result, RowBatch, with_extras
from qcorr_cli.reporter import Reporter
from qcorr_cli.request import Request
from qcorr_cli.search.fringe_rows import fringe_rows
from qcorr_cli.search.fringe_search import Searcher
from qcorr_cli.search.page_contents import fringe_page
from qcorr_cli.search.search_window import DEFAULT_DELAY, longest_integration
from qcorr_cli.search.summary import SearchSummary, summarize_search

__all__ = ["SearchSummary", "fringe"]


def fringe(request: Request, reporter: Reporter, findings: SearchSummary) -> Result:
    """`findings` is complete once the last row has been taken."""
    observation = observe(request, reporter, request.search.max_delay or DEFAULT_DELAY)
    searcher, grid = Searcher(observation, reporter), observation.grid
    extent, rate = searcher.extent, observation.delay_model.sample_rate
    searched = (
        extent.max_shift / rate,
        extent.frequency_range(longest_integration(observation)) * rate,
    )

    def batches() -> Iterator[RowBatch]:
        with runner_for(observation, reporter) as runner:
            for row in searcher.rows(runner):
                batch = fringe_rows(row, grid)
                findings.remember(row, batch)
                yield batch
            findings.advice = summarize_search(findings, observation, searched)
            if findings.wants_page and findings.best:
                findings.page = fringe_page(
                    findings.best, searcher, observation, runner, findings.advice
                )

    extras = [*grid.pair_labels, *["residual_delay", "residual_rate"] * observation.has_geometry]
    provenance = observation.provenance() | method_provenance(searcher.config.method, request)
    provenance |= {"maxdelay": searched[0]} | ({"combined": True} if request.search.combine else {})
    return Result(
        "fringe",
        with_extras(FRINGE, extras),
        batches(),
        provenance,
        grid.start_ns,
        observation.paths,
        expected_rows(observation, 1),
    )
