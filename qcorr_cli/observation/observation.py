"""One or two recordings, aligned to the sample, and the part of them that was asked for."""

from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from pathlib import Path

import numpy as np

from qcorr_cli.arrays import IntArray
from qcorr_cli.delay.band import Band
from qcorr_cli.delay.polynomial import Polynomial
from qcorr_cli.observation.course import Course
from qcorr_cli.observation.grid import Grid
from qcorr_cli.observation.itinerary import Itinerary
from qcorr_cli.observation.overlap import thread_pairs
from qcorr_cli.observation.provenance import Provenance, provenance_of
from qcorr_cli.observation.sides import Sides
from qcorr_cli.observation.streams import Stream
from qcorr_cli.recording.base import Description, Recording
from qcorr_cli.reporter import Reporter
from qcorr_cli.request import Request


@dataclass(frozen=True)
class Observation:
    """All that is settled before any sample is counted."""

    recordings: list[Recording]
    grid: Grid
    zeros: tuple[int, int]
    """The samples of x and of y whose time stamp is the grid's start."""
    skipped: int
    """Samples from the start of the later recording, which no option moves, to the grid's."""
    limit: int
    """The position at which --duration ends."""
    expected_length: int | None
    sides: Sides
    course: Course
    """The delay and phase of y; none at all unless `has_model`."""
    has_model: bool
    request: Request

    @property
    def band(self) -> Band:
        """Of x and y alike.

        A complex one may have to be measured or noted, so ask only if it matters, and before
        any span is planned. The same goes for `streams`.
        """
        return self.sides.facts.band

    @property
    def streams(self) -> list[list[Stream]]:
        """Of each recording."""
        return self.sides.facts.streams

    @property
    def has_geometry(self) -> bool:
        """Whether the model follows a source from two stations."""
        return bool(self.course.route.leg_at(self.grid.start_time).views)

    @property
    def stations(self) -> tuple[str, str]:
        """Of x and y: by the schedule, else by the headers, else the files' names."""
        if booking := self.sides.booking:
            return booking.stations[0].name, booking.stations[-1].name
        x, y = (side.station or Path(side.name).stem for side in (self.x, self.y))
        return x, y

    @property
    def source(self) -> str | None:
        """Its name at the start."""
        return self.source_at(self.grid.start_time)

    def source_at(self, time: Fraction) -> str | None:
        """From --source, the name is the position in degrees."""
        route = self.course.route
        if isinstance(route, Itinerary):
            return route.source_at(time)
        return next((view.source.name for view in route.leg_at(time).views), None)

    def clock_statement(self, delay: float, rate: float, time: Fraction) -> str | None:
        """The `clock_early` for y's station that mends a residual delay (s) and rate (s/s).

        They are beyond the whole model, at `time` on qcorr's clock. The statement holds the
        schedule's clock and any --delay as well. None without two stations of a schedule.
        """
        route = self.course.route
        if not isinstance(route, Itinerary) or len(set(self.stations)) < 2:
            return None
        position = round((time - self.grid.start_time) * self.course.sample_rate)
        # A clock also moves the time at which the geometry applies.
        gain = 1 - self.course.delay_track(position).rate_at(position)
        return route.clock_statement(Polynomial(delay / gain, rate), Fraction(time))

    @property
    def x(self) -> Description:
        return self.recordings[0].description

    @property
    def y(self) -> Description:
        return self.recordings[-1].description

    @property
    def paths(self) -> list[Path]:
        return [path for recording in self.recordings for path in recording.description.paths]

    @property
    def is_piped(self) -> bool:
        return not (self.x.paths and self.y.paths)

    @property
    def thread_pairs(self) -> IntArray:
        return thread_pairs(self.grid.pairs, self.x, self.y)

    def threads(self) -> list[list[int]]:
        """The threads in use, for each recording."""
        sides = self.thread_pairs.T if len(self.recordings) == 2 else [self.thread_pairs]
        return [np.unique(side).tolist() for side in sides]

    @cached_property
    def bytes_per_sample(self) -> float:
        widths = [recording.description.coding.sample_bits for recording in self.recordings]
        return (
            sum(len(used) * width for used, width in zip(self.threads(), widths, strict=True)) / 8
        )

    def report_progress(self, position: float, reporter: Reporter) -> None:
        per_sample, expected = self.bytes_per_sample, self.expected_length
        reporter.progress(int(position * per_sample), expected and int(expected * per_sample))

    def provenance(self) -> Provenance:
        return provenance_of(self.sides, self.request, self.source)
