"""Run `qcorr fringe`, which searches each integration for the delay and fringe rate."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from qcorr_cli.correlator.configuration import method_provenance
from qcorr_cli.correlator.pipeline import expected_rows, runner_for
from qcorr_cli.errors import QcorrError
from qcorr_cli.execution.task_runner import start_runner
from qcorr_cli.job_request import Request
from qcorr_cli.notes_and_progress import Reporter
from qcorr_cli.observation.observation import Provenance
from qcorr_cli.output.columns import FRINGE, Result, RowBatch, with_extras
from qcorr_cli.output.plot_data import FringePage, NetworkPage
from qcorr_cli.recording.containers.file_grouping import paths_of
from qcorr_cli.search.baseline_search import BaselineSearch
from qcorr_cli.search.network import Network, with_reference_first
from qcorr_cli.search.network_report import report_on
from qcorr_cli.search.search_summary import SearchSummary


@dataclass
class Conclusion:
    """What a fringe test shows beyond its rows. It is complete once the last row has been read."""

    wants_pages: bool = False
    """True if each baseline's page is wanted."""
    notes: list[str] = field(default_factory=list)
    """The notes that give the answer and what to do next."""
    pages: list[FringePage] = field(default_factory=list)
    network: NetworkPage | None = None
    """The report on the stations, if there are three or more."""
    is_incomplete: bool = False
    """True if a station or a baseline had to be left out."""

    @property
    def closing_lines(self) -> list[str]:
        """The table of the stations and their $CLOCK block, which follow the notes as they are."""
        return [*self.network.table, *self.network.clock_block] if self.network else []


def fringe(request: Request, reporter: Reporter, conclusion: Conclusion) -> Result:
    """Return the result of `qcorr fringe`, whose rows are computed as they are read."""
    if len(request.names) > 2:
        return _of_network(request, reporter, conclusion)
    summary = SearchSummary(conclusion.wants_pages)
    search = BaselineSearch(with_reference_first(request), reporter, summary, request)
    observation = search.observation

    def row_batches() -> Iterator[RowBatch]:
        with runner_for(observation, search.searcher.config, reporter) as runner:
            yield from search.rows(runner)
        conclusion.notes, conclusion.pages = summary.advice, [summary.page] if summary.page else []

    return Result(
        "fringe",
        with_extras(FRINGE, _extra_columns([search])),
        row_batches(),
        observation.provenance() | _search_provenance(search),
        observation.grid.start_ns,
        observation.paths,
        expected_rows(observation, 1),
    )


def _of_network(request: Request, reporter: Reporter, conclusion: Conclusion) -> Result:
    """Return the result for three or more stations, whose rows come baseline by baseline."""
    network = Network.of(request, reporter, conclusion.wants_pages)
    searches = list(network.searches.values())
    observations = [search.observation for search in searches]
    paths = list(dict.fromkeys(path for own in observations for path in own.paths))

    def row_batches() -> Iterator[RowBatch]:
        is_large = any(search.searcher.config.is_worth_processes for search in searches)
        with start_runner(request.running, paths, is_large, reporter) as runner:
            yield from network.rows(runner)
        conclusion.network = report_on(network)
        conclusion.notes = conclusion.network.notes
        conclusion.pages = [search.summary.page for search in searches if search.summary.page]
        conclusion.is_incomplete = bool(network.failures) or any(
            own.error for own in network.participants
        )

    shared = ("creator", "source", "vexfile")
    provenance = {
        key: value for key, value in observations[0].provenance().items() if key in shared
    }
    for number, own in enumerate(network.participants, 1):
        provenance |= {f"input{number}": request.names[own.index], f"statn{number}": own.name}
    return Result(
        "fringe",
        with_extras(FRINGE, [*_extra_columns(searches), "station_x", "station_y"]),
        row_batches(),
        provenance | _search_provenance(searches[0]),
        min(own.grid.start_ns for own in observations),
        _all_paths(request),
        sum(expected_rows(own, 1) or 0 for own in observations),
    )


def _all_paths(request: Request) -> list[Path]:
    """Return the files of all the recordings, even of those that are left out as unreadable."""
    paths = []
    for name in request.names:
        with suppress(QcorrError):
            paths += paths_of(name)
    return paths


def _extra_columns(searches: list[BaselineSearch]) -> list[str]:
    first = searches[0].observation
    extras = [name for name in first.grid.pair_labels if name != "bandwidth"]
    extras += ["residual_delay", "residual_rate"] * first.has_geometry
    return extras + ["bandwidth"] * any(search.observation.grid.cuts for search in searches)


def _search_provenance(search: BaselineSearch) -> Provenance:
    request = search.observation.request
    provenance = method_provenance(search.searcher.config.method, request)
    provenance["maxdelay"] = search.half_widths[0]
    return provenance | ({"combined": True} if request.search.combine else {})
