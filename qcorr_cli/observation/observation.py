"""What a result records of its observation, by FITS keyword.

One or two recordings, aligned to the sample, and the part of them that was asked for.
"""

from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from pathlib import Path

import numpy as np

from qcorr_cli import __version__
from qcorr_cli.arrays import IntArray
from qcorr_cli.delay.station_delay import ClockPolynomial
from qcorr_cli.frequency_band import Band
from qcorr_cli.observation.course import DelayModel
from qcorr_cli.observation.inputs import Inputs
from qcorr_cli.observation.integrations import IntegrationGrid
from qcorr_cli.observation.itinerary import Itinerary
from qcorr_cli.observation.overlap import thread_pairs
from qcorr_cli.observation.streams import Stream
from qcorr_cli.recording.interface import Description, Recording
from qcorr_cli.reporter import Reporter
from qcorr_cli.request import ManualDelay, Request

Provenance = dict[str, str | int | float]


def provenance_of(sides: Inputs, request: Request, source: str | None) -> Provenance:
    """The inputs, the model and the geometry."""
    found: Provenance = {"creator": f"qcorr {__version__}"}
    for number, description in enumerate(sides.descriptions, 1):
        found[f"input{number}"] = description.name
        found[f"format{number}"] = description.format_string or description.format
        station = sides.booking.stations[number - 1].name if sides.booking else description.station
        if station:
            found[f"station{number}"] = station
    if sides.sample_rate:
        found["samprate"] = float(sides.sample_rate)
    if sides.facts.band_zero:
        found["bandzero"] = sides.facts.band_zero
    model = request.model or ManualDelay()
    terms = {
        "delay": model.delay,
        "delayrat": model.rate,
        "delayacc": model.accel,
        "fringrat": model.fringe_rate,
    }
    found |= {name: float(value) for name, value in terms.items() if value}
    for number, listed in enumerate(model.sky_freqs, 1):
        found[f"skyfreq{number}"] = ",".join(f"{float(value):.15g}" for value in listed)
    if source:
        found["source"] = source
    if geometry := request.geometry:
        if geometry.vex:
            found["vexfile"] = str(geometry.vex)
        for number, order in enumerate(geometry.channel_orders, 1):
            found[f"chorder{number}"] = ",".join(order)
        for number, position in enumerate(geometry.positions, 1):
            found[f"itrf{number}"] = ",".join(f"{value:.4f}" for value in position)
    return found


@dataclass(frozen=True)
class Observation:
    """All that is settled before any sample is counted."""

    recordings: list[Recording]
    grid: IntegrationGrid
    zeros: tuple[int, int]
    """The samples of x and of y whose time stamp is the grid's start."""
    skipped: int
    """Samples from the start of the later recording, which no option moves, to the grid's."""
    limit: int
    """The position at which --duration ends."""
    expected_length: int | None
    sides: Inputs
    delay_model: DelayModel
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
        return bool(self.delay_model.route.leg_at(self.grid.start_time).views)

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
        route = self.delay_model.route
        if isinstance(route, Itinerary):
            return route.source_at(time)
        return next((view.source.name for view in route.leg_at(time).views), None)

    def clock_statement(self, delay: float, rate: float, time: Fraction) -> str | None:
        """The `clock_early` for y's station that mends a residual delay (s) and rate (s/s).

        They are beyond the whole model, at `time` on qcorr's clock. The statement holds the
        schedule's clock and any --delay as well. None without two stations of a schedule.
        """
        route = self.delay_model.route
        if not isinstance(route, Itinerary) or len(set(self.stations)) < 2:
            return None
        position = round((time - self.grid.start_time) * self.delay_model.sample_rate)
        # A clock also moves the time at which the geometry applies.
        gain = 1 - self.delay_model.delay_polynomial(position).rate_at(position)
        return route.clock_statement(ClockPolynomial(delay / gain, rate), Fraction(time))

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
