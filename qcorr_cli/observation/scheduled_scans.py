"""Follow the chosen pairs through a schedule's scans.

For any time, `ScheduledScans` tells the source, the pairs' sky frequencies and polarizations, and
the stations' clocks. From these it builds the `ScanModel` that the delay model asks for. It also
notes data that lie outside the scans, and writes the corrected clock that `fringe` prints.
"""

from collections.abc import Callable
from fractions import Fraction

import numpy as np

from qcorr_cli import timescale
from qcorr_cli.array_helpers import IntArray, RealArray
from qcorr_cli.delay.earth_orientation import EarthOrientation, orientation_for_baseline
from qcorr_cli.delay.geometry import Source
from qcorr_cli.delay.model import ScanModel, manual_clock
from qcorr_cli.delay.mount_and_troposphere import Site
from qcorr_cli.delay.sideband_tuning import given_sky_freqs, tuning_polynomials
from qcorr_cli.delay.station_and_baseline_delays import ClockPolynomial, StationDelay
from qcorr_cli.errors import QcorrError, UsageError
from qcorr_cli.job_request import ManualDelay
from qcorr_cli.observation.common_band import BandPlanner, PairBand
from qcorr_cli.observation.pairing import polarizations_of, sky_freqs_of
from qcorr_cli.observation.station_schedule import StationSchedule
from qcorr_cli.observation.stream_properties import Stream
from qcorr_cli.schedule.clocks import Clock, clock_at, clock_statement, read_clocks
from qcorr_cli.schedule.eop import read_orientation
from qcorr_cli.schedule.scans import Scan, first_scan_of, read_source
from qcorr_cli.schedule.stations import read_site
from qcorr_cli.schedule.vex_file import abbreviated


class ScheduledScans:
    """What a schedule says of the chosen pairs, scan by scan, for one station or a baseline."""

    def __init__(
        self,
        schedule: StationSchedule,
        first_scan: Scan,
        streams_in: Callable[[Scan], list[list[Stream]]],
        pairs: IntArray,
        manual: ManualDelay | None,
        planner: BandPlanner,
    ) -> None:
        """Read the clocks, and what the (n_pairs, 2) streams hold in the data's first scan.

        `streams_in` gives each recording's streams in a scan, or refuses that scan's mode.
        """
        self._schedule, self._first_scan, self._reporter = schedule, first_scan, schedule.reporter
        self._streams_in, self._pairs, self._manual = streams_in, pairs, manual or ManualDelay()
        self._has_geometry = len(schedule.stations) == 2
        self._has_model = self._has_geometry or manual is not None
        self._streams = streams_in(first_scan)
        self.polarizations = polarizations_of(self._streams, pairs)
        """Each pair's polarization product, such as `RL`, which no later scan may change."""
        self._planner, recorded = planner, sky_freqs_of(self._streams, pairs, self._has_model)
        self.bands = planner.plan(self._streams, pairs, recorded)
        """Each pair's band in the first scan."""
        if self._manual.sky_freqs and given_sky_freqs(self._manual, len(pairs)) != recorded:
            raise UsageError(f"--sky-freq contradicts {schedule.vex.file}. Leave it out.")
        self._clocks = self._read_clocks() if self._has_geometry else []
        clock_breaks = {
            clock.valid_from or Fraction(0) for clocks in self._clocks for clock in clocks[1:]
        }
        self.changes = sorted(clock_breaks.union(schedule.shared_scans.changes))
        """The times at which the scan or a station's clock changes."""
        self._orientation: EarthOrientation | None = None
        self._bands_of_mode = {first_scan.mode_name: self.bands}
        self._has_noted_outside = False

    def scan_model(
        self,
        time: Fraction,
        reference: Fraction,
        station_delay: Callable[[Site, Source, EarthOrientation], StationDelay],
    ) -> ScanModel:
        """Build the model in force at `time`, with its times counted from `reference`."""
        vex, scan = self._schedule.vex, self._schedule.shared_scans.at(time)
        sky_freqs, common = [own.sky_freqs for own in self._bands_in(scan)], self._planner.common
        tunings = tuning_polynomials(
            sky_freqs, self._manual.fringe_rate, common.sample_rate, common.band, reference
        )
        if not self._has_geometry:
            return ScanModel.by_hand(self._manual, tunings)
        sites = [
            read_site(vex, station, scan.start, self._reporter)
            for station in self._schedule.stations
        ]
        source = read_source(vex, scan, self._reporter)
        orientation = self._earth_orientation(sites)
        delays = [station_delay(site, source, orientation) for site in sites]
        clocks = [clock_at(history, time).from_time(reference) for history in self._clocks]
        return ScanModel.geometric(source.name, delays, clocks, self._manual, tunings)

    def scan_at(self, time: Fraction) -> Scan:
        """Return the scan that a time belongs to."""
        return self._schedule.shared_scans.at(time)

    def source_at(self, time: Fraction) -> str:
        """Return the name of the source of the scan nearest to a time."""
        return self._schedule.shared_scans.at(time).source.text()

    def retunings(self) -> list[tuple[Fraction, RealArray]]:
        """Return the time of each later change of mode, with x's new (n_pairs,) sky frequencies."""
        retunings = []
        shared_scans, mode = self._schedule.shared_scans, self._first_scan.mode_name
        for time, scan in zip(shared_scans.changes, shared_scans.scans[1:], strict=True):
            if scan.start > self._first_scan.start and scan.mode_name != mode:
                mode = scan.mode_name
                try:
                    bands = self._bands_in(scan)
                except QcorrError:  # it is raised again if the data reach this scan
                    continue
                retunings.append((time, np.array([own.sky_freq for own in bands], float)))
        return retunings

    def note_use(self, time: Fraction) -> None:
        """Note it if samples of this time lie outside every scan, or beyond the first one."""
        self.note_if_outside(time)
        if self._schedule.shared_scans.at(time) is not self._first_scan:
            self._reporter.note(
                f"the data run on past scan {abbreviated(self._first_scan.name)}, and each scan is "
                "followed. An integration that holds a change of scan mixes the two."
            )

    def note_if_outside(self, time: Fraction) -> None:
        """Note the first time given that lies outside every scan, and any at which one slews."""
        scan = self._schedule.shared_scans.at(time)
        if scan.begins <= time < scan.start:
            late = dict.fromkeys(name for name, at in scan.on_source if time < at)
            self._reporter.note(
                f"{' and '.join(late)} may not yet be on {abbreviated(scan.source.text())}: scan "
                f"{abbreviated(scan.name)} has begun, but has good data only from "
                f"{timescale.iso_time(scan.start)}. Give that as --start to skip the slew."
            )
        elif scan.distance(time) and not self._has_noted_outside:
            self._has_noted_outside = True
            names = dict.fromkeys(station.name for station in self._schedule.stations)
            self._reporter.note(
                f"the data at {timescale.iso_time(round(time, 6))} are outside any scan of "
                f"{' and '.join(names)}, "
                f"{float(scan.distance(time)):.6g} s {'before' if time < scan.start else 'after'} "
                f"{abbreviated(scan.name)}. Such times take the source and mode of the nearest "
                "scan."
            )

    def clock_statement(
        self, residual: ClockPolynomial, time: Fraction, reference: Fraction
    ) -> str:
        """Return y's `clock_early`, with the delay by hand and a residual added to its clock.

        The residual counts from `time`, and the delay by hand from `reference`.
        """
        manual = manual_clock(self._manual).from_time(float(time - reference))
        first_scan = first_scan_of(self._schedule.vex, self._schedule.stations[-1])
        clock = clock_at(self._clocks[-1], time)
        return clock_statement(clock, manual + residual, time, first_scan)

    def _read_clocks(self) -> list[list[Clock]]:
        """Return each station's clocks, and note any that begin only after the first scan."""
        vex, stations = self._schedule.vex, self._schedule.stations
        histories = [read_clocks(vex, station, self._reporter) for station in stations]
        for station, clocks in zip(stations, histories, strict=True):
            if (clocks[0].valid_from or 0) >= self._first_scan.stop:
                self._reporter.note(
                    f"the first clock of {station.name} is valid only from after scan "
                    f"{abbreviated(self._first_scan.name)}, and is used all the same."
                )
        return histories

    def _earth_orientation(self, sites: list[Site]) -> EarthOrientation:
        """Return the schedule's $EOP if it serves for the first scan, else astropy's table."""
        if self._orientation is None:
            start = self._first_scan.start
            scheduled = read_orientation(self._schedule.vex, start, self._reporter)
            self._orientation = scheduled or orientation_for_baseline(sites, start, self._reporter)
        return self._orientation

    def _bands_in(self, scan: Scan) -> list[PairBand]:
        """Return the pairs' bands in a scan. Refuse a mode that does more than retune."""
        mode = scan.mode_name
        if mode not in self._bands_of_mode:
            self._schedule.setups(scan)  # a fault in the mode itself is named as such
            try:
                streams = self._streams_in(scan)
                sky_freqs = sky_freqs_of(streams, self._pairs, self._has_model)
                bands = self._planner.plan(streams, self._pairs, sky_freqs)
                is_alike = polarizations_of(streams, self._pairs) == self.polarizations
                is_alike &= list(map(_apart_from_tuning, bands)) == list(
                    map(_apart_from_tuning, self.bands)
                )
            except QcorrError:
                is_alike = False
            if not is_alike:
                raise QcorrError(
                    f"scan {abbreviated(scan.name)} changes to mode {abbreviated(mode)}, with "
                    "another format or other pairs. Take the scans before it with --duration, and "
                    f"the rest with --start {timescale.iso_time(scan.start)}."
                )
            self._bands_of_mode[mode] = bands
        return self._bands_of_mode[mode]


def _apart_from_tuning(band: PairBand) -> tuple[object, ...]:
    """Return all of a pair's band that must stay when it is retuned, its sidebands' sense too."""
    return band.sky_freqs[0] * band.sky_freqs[1] < 0, band.passband, band.conversion
