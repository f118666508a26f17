"""Find the stations, formats and streams that a schedule asks `simulate --vex` to record.

The same `StationSchedule` and pairing rules serve here as when recordings are read, so
`correlate --vex` finds every channel where it was written.
"""

from fractions import Fraction
from math import ceil

from qcorr_cli.array_helpers import IntArray
from qcorr_cli.errors import QcorrError
from qcorr_cli.job_request import Geometry, ManualDelay
from qcorr_cli.notes_and_progress import Reporter
from qcorr_cli.observation.common_band import BandPlanner, CommonRate, are_one_band
from qcorr_cli.observation.pairing import match_channels
from qcorr_cli.observation.scheduled_scans import ScheduledScans
from qcorr_cli.observation.station_identification import identify_stations, require_stations
from qcorr_cli.observation.station_schedule import StationSchedule
from qcorr_cli.observation.stream_properties import Stream, scheduled_streams
from qcorr_cli.recording.formats.format_strings import StatedFormat
from qcorr_cli.sampled_band import COMPLEX, REAL
from qcorr_cli.schedule.scans import Scan
from qcorr_cli.schedule.stations import read_stations
from qcorr_cli.schedule.vex_file import VexFile


class ScheduledRecordings:
    """The recordings that a schedule asks for, one for each of the files in `names`.

    `start` is by default that of the stations' first scan. `is_complex` serves where the schedule
    leaves the kind of sample open, whereas `band_zero` overrides the schedule.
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
        self._schedule = schedule = _station_schedule(geometry, names, reporter)
        self.stations = [station.name for station in schedule.stations]
        self.start = (
            Fraction(ceil(schedule.shared_scans.scans[0].start)) if start is None else start
        )
        self._first_scan = schedule.scan_at(self.start)
        setups = schedule.setups(self._first_scan)
        stated_kinds = [setup.is_complex for setup in setups if setup.is_complex is not None]
        self._is_complex = stated_kinds[0] if stated_kinds else is_complex
        band_zeros = [band_zero, *(setup.band_zero for setup in setups), "edge"]
        self._band_zero = next(filter(None, band_zeros)) if self._is_complex else None
        self.band = COMPLEX[self._band_zero] if self._band_zero else REAL
        self.formats = self._formats_in(self._first_scan)
        """Each recording's format, with the channels of all threads. The payload size may be 0."""
        self.sample_rate = self.formats[0].sample_rate
        if self.formats[-1].sample_rate != self.sample_rate or len(set(stated_kinds)) > 1:
            raise QcorrError(
                f"{schedule.vex.file} gives {' and '.join(self.stations)} different sample rates "
                "or kinds of sample. Choose other --stations."
            )
        self.thread_ids = [list(setup.thread_ids) for setup in setups]
        """Each recording's thread ids. A list is empty where the schedule leaves them open."""
        self.streams = self._streams_in(self._first_scan)
        """Each recording's streams. Those in no pair will hold independent noise."""
        self.pairs: IntArray = match_channels(False, self.streams, self.stations, reporter)
        """The (n_pairs, 2) streams to be correlated, as `--pairs auto` will find them."""
        if len(names) == 2 and not all(
            are_one_band(self.streams[0][i], self.streams[1][j]) for i, j in self.pairs
        ):
            raise QcorrError(
                f"the channels of {' and '.join(self.stations)} only overlap, and qcorr simulates "
                "equal bands. Choose other --stations."
            )

    def scans(self, manual: ManualDelay | None) -> ScheduledScans:
        """Return what the schedule says of `pairs` in each scan, for the delay model."""
        return ScheduledScans(
            self._schedule,
            self._first_scan,
            self._streams_in,
            self.pairs,
            manual,
            BandPlanner(CommonRate(self.sample_rate, self.band)),
        )

    def _formats_in(self, scan: Scan) -> list[StatedFormat]:
        n_stations = len(self.stations)
        return self._schedule.formats(scan, [self._is_complex] * n_stations, [None] * n_stations)

    def _streams_in(self, scan: Scan) -> list[list[Stream]]:
        """Return each recording's streams in a scan. Refuse a scan that changes the format."""
        station_channels = self._schedule.channels(scan)
        if self._formats_in(scan) != self.formats:
            raise QcorrError(f"scan {scan.name} changes the format. Give a shorter --duration.")
        shared = Stream(self.sample_rate, self.band)
        return [
            scheduled_streams(channels, shared, self._band_zero) for channels in station_channels
        ]


def _station_schedule(geometry: Geometry, names: list[str], reporter: Reporter) -> StationSchedule:
    """Choose the stations by --stations or the files' names; failing both, take all in order."""
    assert geometry.vex
    vex = VexFile(geometry.vex)
    stations = read_stations(vex)
    chosen = identify_stations(stations, geometry.stations, names, [None] * len(names), reporter)
    if len(stations) == len(names) and not any(chosen):
        chosen = [*stations]
    return StationSchedule(
        vex, require_stations(chosen, stations, names), geometry.channel_orders, reporter
    )
