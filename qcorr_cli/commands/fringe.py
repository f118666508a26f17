"""Run `qcorr fringe`, which searches each pair in delay and fringe rate and measures its peak."""

from collections.abc import Iterator

from qcorr_cli.correlator.configuration import method_provenance
from qcorr_cli.correlator.pipeline import expected_rows, runner_for
from qcorr_cli.job_request import Request
from qcorr_cli.notes_and_progress import Reporter
from qcorr_cli.observation.observation_setup import observe
from qcorr_cli.output.columns import FRINGE, Result, RowBatch, with_extras
from qcorr_cli.search.fringe_page_contents import fringe_page
from qcorr_cli.search.fringe_rows import fringe_rows
from qcorr_cli.search.fringe_search import FringeSearcher
from qcorr_cli.search.search_summary import SearchSummary, summarize_search
from qcorr_cli.search.search_window import DEFAULT_MAX_DELAY, longest_integration

__all__ = ["SearchSummary", "fringe"]


def fringe(request: Request, reporter: Reporter, summary: SearchSummary) -> Result:
    """Return the result of `qcorr fringe`, whose rows are computed as they are read.

    `summary` is filled in along the way, and is complete once the last row has been read.
    """
    observation = observe(request, reporter, request.search.max_delay or DEFAULT_MAX_DELAY)
    searcher, grid = FringeSearcher(observation, reporter), observation.grid
    search_window, rate = searcher.search_window, observation.delay_model.sample_rate
    half_widths = (
        search_window.max_shift / rate,
        search_window.frequency_range(longest_integration(observation)) * rate,
    )

    def row_batches() -> Iterator[RowBatch]:
        with runner_for(observation, searcher.config, reporter) as runner:
            for result in searcher.search(runner):
                batch = fringe_rows(result, grid)
                summary.remember(result, batch)
                yield batch
            summary.advice = summarize_search(summary, observation, half_widths)
            if summary.wants_page and summary.best:
                summary.page = fringe_page(
                    summary.best, searcher, observation, runner, summary.advice
                )

    extras = [*grid.pair_labels, *["residual_delay", "residual_rate"] * observation.has_geometry]
    provenance = observation.provenance() | method_provenance(searcher.config.method, request)
    provenance |= {"maxdelay": half_widths[0]} | (
        {"combined": True} if request.search.combine else {}
    )
    return Result(
        "fringe",
        with_extras(FRINGE, extras),
        row_batches(),
        provenance,
        grid.start_ns,
        observation.paths,
        expected_rows(observation, 1),
    )
