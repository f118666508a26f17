"""Run the fringe search of one baseline from its first row to its verdict and its page."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from qcorr_cli.execution.task_runner import Runner
from qcorr_cli.job_request import Request
from qcorr_cli.notes_and_progress import Reporter
from qcorr_cli.observation.observation_setup import observe
from qcorr_cli.output.columns import RowBatch
from qcorr_cli.search.fringe_page_contents import fringe_page
from qcorr_cli.search.fringe_rows import fringe_rows
from qcorr_cli.search.fringe_search import FringeSearcher
from qcorr_cli.search.miswiring import find_miswiring
from qcorr_cli.search.search_summary import SearchSummary, summarize_search
from qcorr_cli.search.search_window import DEFAULT_MAX_DELAY, longest_integration


class BaselineSearch:
    """The search of one recording or two, which fills in its `summary` as the rows are read."""

    def __init__(
        self, request: Request, reporter: Reporter, summary: SearchSummary, as_given: Request
    ) -> None:
        """Set up the search. `as_given` is the user's own request, to which advice must fit."""
        self._as_given = as_given
        self.observation = observe(request, reporter, request.search.max_delay or DEFAULT_MAX_DELAY)
        self.searcher, self.summary = FringeSearcher(self.observation, reporter), summary
        window, rate = self.searcher.search_window, self.observation.delay_model.sample_rate
        self.half_widths = (
            window.max_shift / rate,
            window.frequency_range(longest_integration(self.observation)) * rate,
        )
        """The range that is searched on either side of the model, in seconds and in Hz."""

    def rows(self, runner: Runner) -> Iterator[RowBatch]:
        """Yield each integration's rows, and then complete the summary."""
        observation, summary = self.observation, self.summary
        for result in self.searcher.search(runner):
            batch = fringe_rows(result, observation.grid)
            if observation.spans_scans(result.integration.positions):
                # The phase starts afresh with each scan, and that would pass for a rate.
                batch["residual_rate"] = batch["own_rate"] = np.nan * batch["residual_rate"]
            summary.remember(result, batch, observation)
            yield batch
        summary.drop_chance_detections(observation.request.search.combine)
        searched = np.flatnonzero(summary.best[0].usable).tolist() if summary.best else []
        missing = [pair for pair in searched if pair not in summary.detections]
        miswiring = find_miswiring(observation, missing, runner, self._as_given)
        summarize_search(summary, observation, self.half_widths, miswiring)
        if summary.wants_page and summary.best:
            page = fringe_page(summary.best, self.searcher, observation, runner, summary.advice)
            summary.page = page if summary.detections else replace(page, is_detected=False)
        summary.best = None  # it holds the integration's index and spectra, and a network has many
