"""Read from $SCHED the scans that some stations share, and from $SOURCE what they observe."""

import re
from bisect import bisect_right
from dataclasses import dataclass
from fractions import Fraction
from itertools import pairwise
from math import pi

from qcorr_cli import timescale
from qcorr_cli.delay.geometry import Source
from qcorr_cli.errors import QcorrError
from qcorr_cli.notes_and_progress import Reporter
from qcorr_cli.schedule.stations import Station
from qcorr_cli.schedule.vex_file import TIME, Definition, Statement, VexFile, abbreviated

_MAX_SCAN_SECONDS = 30 * timescale.SECONDS_PER_DAY
_SEXAGESIMAL = re.compile(r"([+-]?)(\d{1,3})[hd°](\d\d?)[m'](\d\d?(?:\.\d{0,20})?)(?:s|\"|'')?")
_MOVING_TYPES = ("bsp", "tle", "earth_satellite", "ephemeris", "spacecraft")
"""The values of `source_type` that mark a source within the solar system."""
_ORBIT_KEYS = ("bsp_file_name", "tle1", "semi-major_axis", "datum", "vector")
"""The statements that give a source an orbit."""


@dataclass(frozen=True)
class Scan:
    """The part of a scan in which all the chosen stations record."""

    definition: Definition
    start: Fraction
    stop: Fraction
    begins: Fraction
    """The scan's own start, from which the antennas may still be slewing."""
    on_source: tuple[tuple[str, Fraction], ...]
    """Each station's name, and the time from which its data are good."""

    @property
    def name(self) -> str:
        """The scan's name in $SCHED."""
        return self.definition.name

    @property
    def mode_name(self) -> str:
        """The name of the scan's entry in $MODE."""
        return self.definition.need("mode").text()

    @property
    def source(self) -> Statement:
        """The statement that names the scan's source.

        Among several, it is the first that VEX 2 marks for correlation, and if possible for
        pointing.
        """
        sources = self.definition.all("source") or [self.definition.need("source")]
        return min(sources, key=lambda source: [source.fields[i : i + 1] == ("0",) for i in (2, 1)])

    def distance(self, time: Fraction) -> Fraction:
        """Return the seconds from `time` to the scan, which are 0 within it."""
        return max(self.start - time, time - self.stop, Fraction(0))


class SharedScans:
    """The scans that some stations share, in order.

    A scan holds from the time that it begins, even if an antenna still slews. Time between two
    belongs to the nearer.
    """

    def __init__(self, vex: VexFile, stations: list[Station]) -> None:
        names = list(dict.fromkeys(station.name for station in stations))
        parts = (_shared_part(scan, stations) for scan in vex.block("SCHED"))
        self.scans = sorted(filter(None, parts), key=lambda scan: scan.start)
        if not self.scans:
            raise QcorrError(
                f"{vex.file} has no scan with {' and '.join(names)}. Check --stations."
            )
        self.changes = [
            (end + max(later.begins, end)) / 2
            for earlier, later in pairwise(self.scans)
            for end in [min(earlier.stop, later.start)]
        ]
        """The time from which each scan after the first applies."""

    def at(self, time: Fraction) -> Scan:
        """Return the scan that a time belongs to."""
        return self.scans[bisect_right(self.changes, time)]


def _shared_part(scan: Definition, stations: list[Station]) -> Scan | None:
    """Return the part of a scan in which all the stations record, or None if there is none."""
    entries = {entry.word(): entry for entry in scan.all("station")}
    if any(station.name.lower() not in entries for station in stations):
        return None
    start = scan.need("start").epoch()
    starts, stops = (
        [
            entries[station.name.lower()].quantity(field, TIME, _MAX_SCAN_SECONDS)
            for station in stations
        ]
        for field in (1, 2)
    )
    if max(starts) >= min(stops):
        return None
    on_source = tuple((own.name, start + at) for own, at in zip(stations, starts, strict=True))
    return Scan(scan, start + max(starts), start + min(stops), start, on_source)


def first_scan_of(vex: VexFile, station: Station) -> Fraction:
    """Return the time at which a station's first scan begins, whichever others take part."""
    name = station.name.lower()
    own = [
        scan for scan in vex.block("SCHED") if any(e.word() == name for e in scan.all("station"))
    ]
    return min(scan.need("start").epoch() for scan in own or vex.block("SCHED"))


def middle_of_schedule(vex: VexFile) -> Fraction:
    """Return a time within the schedule, to settle a date that headers give only in part."""
    scans = vex.block("SCHED")
    return scans[len(scans) // 2].need("start").epoch()


def read_source(vex: VexFile, scan: Scan, reporter: Reporter) -> Source:
    """Return the source at which a scan is correlated. Refuse one that is near, or not in J2000."""
    source = vex.find("SOURCE", scan.source)
    name, kind = abbreviated(source.name), source.one("source_type")
    if (kind and kind.word() in _MOVING_TYPES) or any(map(source.all, _ORBIT_KEYS)):
        raise source.heading.error(
            f"source {name} of scan {abbreviated(scan.name)} is a spacecraft or another near "
            "body, and qcorr's model is of distant sources",
            "Give the delay by hand, with --delay and --delay-rate.",
        )
    frame = source.one("ref_coord_frame")
    if frame and not frame.word().startswith(("j2000", "icr")):
        raise frame.error(f"source {name} is in {abbreviated(frame.text())}", "Give it in J2000.")
    rates = source.all("ra_rate") + source.all("dec_rate")
    if any(re.match(r"[-+0.]*[1-9]", rate.word()) for rate in rates):
        reporter.note(f"the proper motion of {name} is left out.")
    if len(scan.definition.all("source")) > 1:
        reporter.note(f"of the sources in scan {abbreviated(scan.name)}, {name} is followed.")
    hours = _sexagesimal(source.need("ra"), "h", 24, "03h19m48.16s")
    degrees = _sexagesimal(source.need("dec"), "d°", 90, "41d30'42.1\"")
    return Source(source.name, hours * pi / 12, degrees * pi / 180)


def _sexagesimal(statement: Statement, units: str, maximum: int, example: str) -> float:
    """Read an angle in hours or degrees, whose first part ends in one of the letters in `units`."""
    word = statement.word().replace(" ", "")
    match = _SEXAGESIMAL.fullmatch(word)
    if match and len(statement.fields) == 1 and word[match.end(2)] in units:
        whole, minutes, seconds = map(float, match.groups()[1:])
        value = whole + minutes / 60 + seconds / 3600
        if value <= maximum and minutes < 60 and seconds <= 60:
            return -value if match[1] == "-" else value
    raise statement.unreadable(0, f"an angle such as {example}")
