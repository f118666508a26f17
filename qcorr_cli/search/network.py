"""Set up the baselines of a fringe test of many stations, and run them one after another.

Each is an ordinary search of two recordings. One that fails is reported, and the others go on.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import combinations
from pathlib import Path

import numpy as np

from qcorr_cli import interrupts
from qcorr_cli.errors import QcorrError, UsageError
from qcorr_cli.execution.task_runner import Runner
from qcorr_cli.job_request import Request
from qcorr_cli.notes_and_progress import Reporter
from qcorr_cli.observation.input_opening import is_pipe, open_inputs
from qcorr_cli.observation.station_identification import identify_stations
from qcorr_cli.observation.station_schedule import EachNoteOnce
from qcorr_cli.output.columns import RowBatch
from qcorr_cli.schedule.stations import Station, read_stations, stations_called
from qcorr_cli.schedule.vex_file import VexFile, abbreviated, read_vex
from qcorr_cli.search.baseline_search import BaselineSearch
from qcorr_cli.search.search_summary import SearchSummary
from qcorr_cli.search.station_clocks import Baseline

MAX_STATIONS = 32


@dataclass(frozen=True)
class Participant:
    """One recording of a fringe test."""

    index: int
    """Its place among the request's recordings."""
    name: str
    """The name of its station, or of its file if nothing tells the station."""
    station: Station | None
    error: QcorrError | None = None
    """The reason why it cannot be read, if there is one."""


def request_of(request: Request, chosen: list[int], stations: tuple[str, ...]) -> Request:
    """Return the request for some of the recordings alone, which are of these stations."""
    assert request.geometry
    n = len(request.names)

    def own(values: tuple) -> tuple:
        return tuple(values[index] for index in chosen) if len(values) == n else values

    orders = own(request.geometry.channel_orders)
    return replace(
        request,
        names=own(request.names),
        reading=replace(request.reading, formats=own(request.reading.formats)),
        geometry=replace(request.geometry, stations=stations, channel_orders=orders),
    )


def with_reference_first(request: Request) -> Request:
    """Return a request of two recordings, in the order that makes its --reference x."""
    if request.search.reference is None:
        return request
    if not (request.geometry and request.geometry.vex):
        raise UsageError("--reference names a station of a schedule. Give --vex.")
    if any(map(is_pipe, request.names)):
        raise UsageError(
            "--reference cannot look into a pipe. Name that station's recording first."
        )
    vex = read_vex(request.geometry.vex)
    participants = _participants(request, vex)
    for error in (own.error for own in participants if own.error):
        raise error
    if participants[0].index and request.model:
        raise UsageError(
            "--delay and the like correct the second recording. Name the reference first."
        )
    stations = tuple(own.name for own in participants)
    return request_of(request, [own.index for own in participants], stations)


def _participants(request: Request, vex: VexFile) -> list[Participant]:
    """Identify and try each recording, and return them with the reference first."""
    assert request.geometry
    stations, names, given = read_stations(vex), request.names, request.geometry.stations
    by_name = identify_stations(stations, given, names, [None] * len(names), Reporter())

    def tried(index: int, station: Station | None) -> Participant:
        alone = request_of(request, [index], (station.name,) if station else ())
        try:
            schedule = open_inputs(alone, Reporter()).schedule
        except QcorrError as error:
            interrupts.check()
            known = by_name[index]
            return Participant(
                index, known.name if known else Path(names[index]).name, known, error
            )
        assert schedule
        return Participant(index, schedule.stations[0].name, schedule.stations[0])

    participants = [tried(index, own if given else None) for index, own in enumerate(by_name)]
    if len({own.name for own in participants}) < len(names) and all(by_name):
        participants = list(map(tried, range(len(names)), by_name))  # recorders left at one id
    for first, second in combinations(participants, 2):
        if first.name == second.name and not (first.error or second.error):
            raise UsageError(
                f"{names[first.index]} and {names[second.index]} are both taken as {first.name}. "
                "Give one recording for each station, or name them with --stations."
            )
    if (reference := request.search.reference) is not None:
        wanted = {station.name for station in stations_called(stations, reference)}
        if not any(own.name in wanted for own in participants):
            raise UsageError(
                f"--reference {abbreviated(reference)} is not among the recordings' stations. "
                f"Choose from {', '.join(abbreviated(own.name) for own in participants)}."
            )
        participants.sort(key=lambda own: own.name not in wanted)
    return participants


def _check_options(request: Request) -> None:
    """Refuse options that make no sense for three or more recordings."""
    n, geometry = len(request.names), request.geometry
    if n > MAX_STATIONS:
        raise UsageError(f"{n} recordings are named, and the limit is {MAX_STATIONS}. Name fewer.")
    if not (geometry and geometry.vex):
        raise UsageError(
            "three or more recordings need a schedule. Give --vex; or, for the parts of one "
            "recording, quote their pattern."
        )
    if request.model:
        raise UsageError(
            "--delay and the like are for one baseline. Put the clocks in the schedule."
        )
    if any(map(is_pipe, request.names)):
        raise UsageError("a network reads its recordings several times. Name files, not pipes.")
    for option, values in (
        ("--format", request.reading.formats),
        ("--channel-order", geometry.channel_orders),
    ):
        if len(values) not in (0, n):
            raise UsageError(
                f"{option} is given {len(values)} time(s) for {n} recordings. Give one for each, "
                "with `auto` for any that needs none."
            )


class _NetworkReporter(EachNoteOnce):
    """A reporter that shows the progress of all the baselines as one."""

    def __init__(self, reporter: Reporter) -> None:
        super().__init__(reporter)
        self.n_done = self.n_total = 0

    def progress(self, done: int, total: int | None) -> None:
        """Report the bytes done in the baseline under way."""
        self._reporter.progress(self.n_done + done, self.n_total)


@dataclass
class Network:
    """The stations and baselines of a fringe test. Station 0 is the reference."""

    vex: VexFile
    participants: list[Participant]
    reporter: _NetworkReporter
    searches: dict[Baseline, BaselineSearch] = field(default_factory=dict)
    failures: dict[Baseline, QcorrError] = field(default_factory=dict)
    """The error of each baseline that could not be set up, or that stopped."""

    @classmethod
    def of(cls, request: Request, reporter: Reporter, wants_pages: bool) -> "Network":
        """Set up all the baselines that can be searched. Refuse a test that has none."""
        _check_options(request)
        assert request.geometry and request.geometry.vex
        vex = read_vex(request.geometry.vex)
        participants = _participants(request, vex)
        network = cls(vex, participants, _NetworkReporter(reporter))
        reference, readable = participants[0], [own for own in participants if not own.error]
        if reference.error and len(readable) > 1:
            raise QcorrError(
                f"the reference {reference.name} cannot be read: {reference.error} Or give "
                f"--reference {readable[0].name}."
            )
        for own in participants[1:]:
            if own.error and readable:
                reporter.note(f"{own.name} is left out: {own.error}")
        for (i, x), (j, y) in combinations(enumerate(participants), 2):
            if not (x.error or y.error) and (i == 0 or request.search.all_baselines):
                own_request = request_of(request, [x.index, y.index], (x.name, y.name))
                try:
                    network.searches[i, j] = BaselineSearch(
                        own_request, network.reporter, SearchSummary(wants_pages), request
                    )
                except QcorrError as error:
                    network.failures[i, j] = error
        if not network.searches:
            raise next(
                filter(None, [*network.failures.values(), *(own.error for own in participants)])
            )
        for baseline, failure in network.failures.items():
            network._give_up(baseline, failure)
        return network

    def name_of(self, stations: tuple[int, ...]) -> str:
        """Return the name of a baseline or a triangle, as `Ef-Mc`."""
        return "-".join(self.participants[station].name for station in stations)

    def _give_up(self, baseline: Baseline, error: QcorrError) -> None:
        interrupts.check()
        self.failures[baseline] = error
        self.reporter.note(f"{self.name_of(baseline)} is given up: {error}")

    def rows(self, runner: Runner) -> Iterator[RowBatch]:
        """Yield the rows of one baseline after another."""
        sizes = {
            own: int(
                (search.observation.expected_length or 0) * search.observation.bytes_per_sample
            )
            for own, search in self.searches.items()
        }
        self.reporter.n_total, n_batches = sum(sizes.values()), 0
        for baseline, search in self.searches.items():
            observation = search.observation
            width = observation.band.width * observation.delay_model.sample_rate
            constants = dict(zip(("station_x", "station_y"), observation.stations, strict=True))
            try:
                for batch in search.rows(runner):
                    added = {"bandwidth": width} | constants
                    yield {
                        name: np.full(len(batch["n"]), own) for name, own in added.items()
                    } | batch
                    n_batches += 1
            except QcorrError as error:
                self._give_up(baseline, error)
            self.reporter.n_done += sizes[baseline]
        if not n_batches:
            raise QcorrError("no baseline could be searched. The notes above say why.")
