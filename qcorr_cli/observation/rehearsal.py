"""An observation that is yet to be recorded: what `simulate` needs of a geometry."""

from fractions import Fraction
from math import ceil

from qcorr_cli.arrays import IntArray
from qcorr_cli.delay.polynomials import given_sky_freqs, tune
from qcorr_cli.errors import QcorrError
from qcorr_cli.frequency_band import COMPLEX, REAL, Band
from qcorr_cli.observation.course import DelayModel
from qcorr_cli.observation.inputs import stated_format
from qcorr_cli.observation.itinerary import Itinerary
from qcorr_cli.observation.pairing import match_channels
from qcorr_cli.observation.route import route_by_positions
from qcorr_cli.observation.station_setup import StationSetups, identify, require
from qcorr_cli.observation.streams import Stream, scheduled_streams
from qcorr_cli.reporter import Reporter
from qcorr_cli.request import Geometry, ManualDelay
from qcorr_cli.schedule.scans import Scan
from qcorr_cli.schedule.stations import read_stations
from qcorr_cli.schedule.vex_file import VexFile


def delay_model_by_positions(
    geometry: Geometry,
    model: ManualDelay,
    n_pairs: int,
    sample_rate: Fraction,
    band: Band,
    time: Fraction,
    reporter: Reporter,
) -> DelayModel:
    """From --position and --source. Position 0 is at `time`, on qcorr's clock."""
    tunings = tune(given_sky_freqs(model, n_pairs), model.fringe_rate, sample_rate, band, time)
    return DelayModel(route_by_positions(geometry, model, tunings, time, reporter), sample_rate)


class Rehearsal:
    """The recordings that a schedule asks for, one for each of `names`.

    `start` is by default that of the stations' first scan. `is_complex` serves where the schedule
    leaves that open, and `band_zero` overrides it.
    """

    def __init__(
        self,
        geometry: Geometry,
        names: list[str],
        reporter: Reporter,
        start: Fraction | None = None,
        is_complex: bool = False,
        band_zero: str | None = None,
    ) -> None:
        assert geometry.vex
        document = VexFile(geometry.vex)
        known = read_stations(document)
        chosen = identify(known, geometry.stations, names, [None] * len(names), reporter)
        if len(known) == len(names) and not any(chosen):
            chosen = [*known]
        stations = require(chosen, known, names)
        self._booking = booking = StationSetups(
            document, stations, geometry.channel_orders, reporter
        )
        self.stations = [station.name for station in stations]
        self.start = Fraction(ceil(booking.timetable.scans[0].start)) if start is None else start
        self._scan = booking.scan_at(self.start)
        setups = booking.setups(self._scan)
        stated = [each.is_complex for each in setups if each.is_complex is not None]
        self._is_complex = is_complex = stated[0] if stated else is_complex
        zeros = [band_zero, *(each.band_zero for each in setups), "edge"]
        self.band_zero = next(filter(None, zeros)) if is_complex else None
        self.band = COMPLEX[self.band_zero] if self.band_zero else REAL
        self.formats = [
            stated_format(setup, is_complex, len(order))
            for setup, order in zip(setups, booking.orders(setups), strict=True)
        ]
        """Of each recording, with the channels of all threads. The payload size may be 0."""
        self.sample_rate = self.formats[0].sample_rate
        if self.formats[-1].sample_rate != self.sample_rate or len(set(stated)) > 1:
            raise QcorrError(
                f"{document.file} gives {' and '.join(self.stations)} different sample rates or "
                "kinds of sample. Choose other --stations."
            )
        self.thread_ids = [[thread.id for thread in setup.threads] for setup in setups]
        """Of each recording; none where the schedule leaves them open."""
        self.streams = self._streams_in(self._scan)
        """Of each recording. Those in no pair hold noise of their own."""
        self.pairs: IntArray = match_channels(False, self.streams, self.stations, reporter)
        """(n_pairs, 2) streams, as `--pairs auto` will find them."""

    def delay_model(self, model: ManualDelay | None, time: Fraction) -> DelayModel:
        """A track for each of `pairs`. Position 0 is at `time`, that of the first sample."""
        route = Itinerary(self._booking, self._streams_in, self.pairs, model, time, self._scan)
        return DelayModel(route, self.sample_rate)

    def _streams_in(self, scan: Scan) -> list[list[Stream]]:
        setups = self._booking.setups(scan)
        channels = self._booking.channels(scan, [None] * len(setups))
        formats = [
            stated_format(setup, self._is_complex, len(own))
            for setup, own in zip(setups, channels, strict=True)
        ]
        if formats != self.formats:
            raise QcorrError(f"scan {scan.name} changes the format. Give a shorter --duration.")
        plain = Stream(self.sample_rate, self.band)
        return [scheduled_streams(own, plain, self.band_zero) for own in channels]
