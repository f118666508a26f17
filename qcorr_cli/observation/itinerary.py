"""The route that a schedule gives: a leg for each scan, and for each change of a clock."""

from collections.abc import Callable
from fractions import Fraction

import numpy as np

from qcorr_cli import timescale
from qcorr_cli.arrays import IntArray, RealArray
from qcorr_cli.delay.earth_orientation import Orientation
from qcorr_cli.delay.geometry import Geocentric
from qcorr_cli.delay.polynomials import DelayPolynomial, SkyFreqs, given_sky_freqs, tune
from qcorr_cli.delay.station_delay import ClockPolynomial
from qcorr_cli.errors import QcorrError, UsageError
from qcorr_cli.observation.pairing import polarizations_of, sky_freqs_of
from qcorr_cli.observation.route import (
    Leg,
    Route,
    geometric_leg,
    leg_by_hand,
    orientation_for,
    polynomial_of,
)
from qcorr_cli.observation.station_setup import StationSetups
from qcorr_cli.observation.streams import Stream
from qcorr_cli.request import ManualDelay
from qcorr_cli.schedule.clocks import clock_at, clock_statement, read_clocks
from qcorr_cli.schedule.eop import read_orientation
from qcorr_cli.schedule.scans import Scan, read_source
from qcorr_cli.schedule.stations import read_site
from qcorr_cli.schedule.vex_file import brief


class Itinerary(Route):
    """Legs are made when they are reached, so a fault in a scan that has no data does no harm."""

    def __init__(
        self,
        booking: StationSetups,
        streams_in: Callable[[Scan], list[list[Stream]]],
        pairs: IntArray,
        model: ManualDelay | None,
        reference: Fraction,
        first: Scan,
    ) -> None:
        """`streams_in` gives the recordings' streams in a scan, or refuses its mode."""
        super().__init__(reference)
        self._booking, self._streams_in, self._pairs = booking, streams_in, pairs
        self._model, self._first, self._reporter = model or ManualDelay(), first, booking.reporter
        self._has_geometry = len(booking.stations) == 2
        self._has_model = self._has_geometry or model is not None
        self._streams = streams_in(first)
        self.polarizations = polarizations_of(self._streams, pairs)
        self.sky_freqs = sky_freqs_of(self._streams, pairs, self._has_model)
        if self._model.sky_freqs and given_sky_freqs(self._model, len(pairs)) != self.sky_freqs:
            raise UsageError(f"--sky-freq contradicts {booking.document.file}. Leave it out.")
        self._clocks = [
            read_clocks(booking.document, station, self._reporter)
            for station in booking.stations * self._has_geometry
        ]
        for station, own in zip(booking.stations, self._clocks, strict=False):
            if (own[0].valid_from or 0) >= first.stop:
                self._reporter.note(
                    f"the first clock of {station.name} is valid only from after scan "
                    f"{brief(first.name)}, and is used all the same."
                )
        breaks = {each.valid_from or Fraction(0) for own in self._clocks for each in own[1:]}
        self.changes = sorted(breaks.union(booking.timetable.changes))
        self._orientation: Orientation | None = None
        self._sky_freqs_of_mode = {_mode_of(first): self.sky_freqs}
        self._has_strayed = False

    def leg(self, index: int) -> Leg:
        if index not in self._legs:
            time = self.changes[index - 1] if index else min([self.reference, *self.changes]) - 1
            self._legs[index] = self._make_leg(self._booking.timetable.at(time), time)
        return self._legs[index]

    def visit(self, time: Fraction) -> None:
        self.note_if_outside(time)
        if self._booking.timetable.at(time) is not self._first:
            self._reporter.note(
                f"the data run on past scan {brief(self._first.name)}, and each scan is followed. "
                "An integration that holds a change of scan mixes the two."
            )
        super().visit(time)

    def note_if_outside(self, time: Fraction) -> None:
        """Once only."""
        scan = self._booking.timetable.at(time)
        if scan.distance(time) and not self._has_strayed:
            self._has_strayed = True
            stations = " and ".join(dict.fromkeys(each.name for each in self._booking.stations))
            self._reporter.note(
                f"the data at {timescale.iso_time(round(time, 6))} are outside any scan of "
                f"{stations}, "
                f"{float(scan.distance(time)):.6g} s {'before' if time < scan.start else 'after'} "
                f"{brief(scan.name)}. Such times take the source and mode of the nearest scan."
            )

    def source_at(self, time: Fraction) -> str:
        return self._booking.timetable.at(time).source.text()

    def retunings(self) -> list[tuple[Fraction, RealArray]]:
        """When a scan changes the mode, and x's sky frequencies from then on."""
        found = []
        timetable = self._booking.timetable
        mode = _mode_of(self._first)
        for time, scan in zip(timetable.changes, timetable.scans[1:], strict=True):
            if scan.start > self._first.start and _mode_of(scan) != mode:
                mode = _mode_of(scan)
                try:
                    found.append((time, np.array([x for x, _ in self._sky_freqs(scan)], float)))
                except QcorrError:  # said if the data reach it
                    continue
        return found

    def clock_statement(self, residual: ClockPolynomial, time: Fraction) -> str:
        """y's `clock_early`, with the model by hand and a residual counted from `time` added."""
        given = polynomial_of(self._model).from_time(float(time - self.reference))
        valid_from = min(self._booking.timetable.scans[0].start, time)
        is_version_2 = self._booking.document.is_version_2
        own = clock_at(self._clocks[-1], time)
        return clock_statement(own, given + residual, time, valid_from, is_version_2)

    def _make_leg(self, scan: Scan, time: Fraction) -> Leg:
        tunings, document = self._tunings(self._sky_freqs(scan)), self._booking.document
        if not self._has_geometry:
            return leg_by_hand(self._model, tunings)
        sites = [
            read_site(document, station, scan.start, self._reporter)
            for station in self._booking.stations
        ]
        source = read_source(document, scan, self._reporter)
        if self._orientation is None:
            start = self._first.start
            self._orientation = read_orientation(document, start, self._reporter)
            self._orientation = self._orientation or orientation_for(sites, start, self._reporter)
        views = [Geocentric(site, source, self._orientation, self.reference) for site in sites]
        clocks = [clock_at(own, time).from_time(self.reference) for own in self._clocks]
        return geometric_leg(views, clocks, self._model, tunings)

    def _tunings(self, sky_freqs: SkyFreqs) -> list[DelayPolynomial]:
        stream = self._streams[0][0]
        assert stream.sample_rate
        return tune(
            sky_freqs, self._model.fringe_rate, stream.sample_rate, stream.band, self.reference
        )

    def _sky_freqs(self, scan: Scan) -> SkyFreqs:
        """A new mode is followed if it only retunes the pairs."""
        mode = _mode_of(scan)
        if mode not in self._sky_freqs_of_mode:
            self._booking.setups(scan)  # a fault in the mode itself is named as such
            try:
                streams = self._streams_in(scan)
                sky_freqs = sky_freqs_of(streams, self._pairs, self._has_model)
                is_alike = polarizations_of(streams, self._pairs) == self.polarizations
                is_alike &= _mirrored(sky_freqs) == _mirrored(self.sky_freqs)
            except QcorrError:
                is_alike = False
            if not is_alike:
                raise QcorrError(
                    f"scan {brief(scan.name)} changes to mode {brief(mode)}, with another format "
                    "or other pairs. Take the scans before it with --duration, and the rest with "
                    f"--start {timescale.iso_time(scan.start)}."
                )
            self._sky_freqs_of_mode[mode] = sky_freqs
        return self._sky_freqs_of_mode[mode]


def _mode_of(scan: Scan) -> str:
    return scan.definition.need("mode").text()


def _mirrored(sky_freqs: SkyFreqs) -> list[bool]:
    return [x * y < 0 for x, y in sky_freqs]
