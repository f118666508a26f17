"""What a schedule holds for the chosen stations, and which channel each recorded stream is.

Which of a schedule's stations made each recording.
"""

import re
from collections.abc import Sequence
from fractions import Fraction
from pathlib import Path, PurePath

from qcorr_cli import timescale
from qcorr_cli.errors import QcorrError, UsageError
from qcorr_cli.recording.interface import Description
from qcorr_cli.reporter import Reporter
from qcorr_cli.schedule.modes import Channel, Setup, Thread, read_setup
from qcorr_cli.schedule.scans import Scan, Timetable
from qcorr_cli.schedule.stations import Station, stations_called
from qcorr_cli.schedule.vex_file import VexFile, brief

Channels = Sequence[Channel | None]
"""Of one recording, stream by stream. None is a stream that holds no channel."""
_MOST_LISTED = 16


class EachNoteOnce(Reporter):
    """The schedule is consulted again at every scan, and would repeat itself."""

    def __init__(self, reporter: Reporter) -> None:
        self._reporter = reporter
        self._said: set[str] = set()

    def note(self, text: str) -> None:
        if text not in self._said:
            self._said.add(text)
            self._reporter.note(text)


def listed(names: Sequence[str], separator: str = ",") -> str:
    """A list for a message, with a long one's middle left out."""
    shown = [*names[: _MOST_LISTED - 2], "…", names[-1]] if len(names) > _MOST_LISTED else names
    return separator.join(map(brief, shown))


class StationSetups:
    """One station per recording. `orders` are those of --channel-order."""

    def __init__(
        self,
        document: VexFile,
        stations: list[Station],
        orders: tuple[tuple[str, ...], ...],
        reporter: Reporter,
    ) -> None:
        if len(orders) > len(stations):
            raise UsageError("--channel-order is given twice for one recording. Give it once.")
        self.document, self.stations, self._orders = document, stations, orders
        self.reporter = EachNoteOnce(reporter)
        self.timetable = Timetable(document, stations)
        self._setups: dict[str, list[Setup]] = {}

    def scan_at(self, time: Fraction) -> Scan:
        """The nearest. One more than a day away contradicts the recordings' date."""
        scan = self.timetable.at(time)
        if scan.distance(time) > timescale.DAY:
            raise QcorrError(
                f"the date of the data, {timescale.iso_time(int(time))}, contradicts "
                f"{self.document.file}: they are outside every scan, and the nearest starts at "
                f"{timescale.iso_time(scan.start)}. Give the schedule of their own experiment."
            )
        return scan

    def setups(self, scan: Scan) -> list[Setup]:
        """Each station's."""
        mode = scan.definition.need("mode").text()
        if mode not in self._setups:
            self._setups[mode] = [read_setup(self.document, each, scan) for each in self.stations]
        return self._setups[mode]

    def orders(self, setups: list[Setup]) -> list[tuple[str, ...]]:
        """Each station's --channel-order. A single one is for those whose order is a guess."""
        orders = [() if order == ("auto",) else order for order in self._orders] or [()]
        if len(orders) == len(setups):
            return orders
        any_guess = any(setup.is_order_guessed for setup in setups)
        return [orders[0] if each.is_order_guessed or not any_guess else () for each in setups]

    def channels(self, scan: Scan, found: Sequence[Description | None]) -> list[Channels]:
        """Of each recording; where there is none yet, of all that the station records."""
        setups = self.setups(scan)
        return [
            self._fitted(self._arranged(setup, description, order), setup, description, order)
            for setup, description, order in zip(setups, found, self.orders(setups), strict=True)
        ]

    def note_guesses(self, scan: Scan) -> None:
        """Say which order of channels was assumed, and which polarizations are unknown."""
        setups, file = self.setups(scan), self.document.file
        stations_of: dict[str, list[str]] = {}
        for setup, order in zip(setups, self.orders(setups), strict=True):
            if setup.is_order_guessed and not order:
                stations_of.setdefault(_assumed_order(setup), []).append(setup.station)
            if unknown := [each.name for each in setup.channels if each and not each.polarization]:
                self.reporter.note(
                    f"{file} does not lead from {listed(unknown)} of {setup.station} through $BBC "
                    "to $IF, so their polarization is unknown."
                )
        for text, names in stations_of.items():
            stations = " and ".join(dict.fromkeys(names))
            self.reporter.note(f"{file} does not fix the order of channels at {stations}; {text}")

    def _arranged(self, setup: Setup, found: Description | None, order: Sequence[str]) -> Channels:
        if order:
            return _named(setup, order)
        if found and (threads := _recorded_threads(setup, found)):
            return [channel for thread in threads for channel in thread.channels]
        if found and setup.threads and found.n_streams == len(setup.channels):
            self.reporter.note(
                f"the threads of {found.name} are not those that {self.document.file} gives "
                f"{setup.station}; assumed its channels in the same order. See --channel-order."
            )
        return setup.channels

    def _fitted(
        self, channels: Channels, setup: Setup, found: Description | None, order: Sequence[str]
    ) -> Channels:
        """A frame holds a power of two of channels, so its last ones may be empty."""
        if found is None or found.n_streams == len(channels):
            return channels
        if len(found.thread_ids) == 1 and found.n_streams == 1 << (len(channels) - 1).bit_length():
            return [*channels, *[None] * (found.n_streams - len(channels))]
        if order:
            raise UsageError(
                f"--channel-order lists {len(order)} channel(s), but {found.name} has "
                f"{found.n_streams} stream(s). Name each, with - for one that holds nothing."
            )
        raise QcorrError(
            f"{found.name} contradicts {self.document.file}: it has {found.n_streams} stream(s), "
            f"and mode {brief(setup.mode)} gives {setup.station} {len(channels)} channel(s). Check "
            "--stations, or name the recorded ones with --channel-order."
        )


def _named(setup: Setup, order: Sequence[str]) -> Channels:
    known: dict[str, Channel | None] = {"-": None}
    known |= {each.label.lower(): each for each in setup.defined if each.label}
    known |= {each.name.lower(): each for each in setup.defined}
    channels = []
    for name in order:
        if (key := name.lstrip("&").lower()) not in known:
            raise UsageError(
                f"--channel-order names {brief(name)}, but the channels of {setup.station} are "
                f"{listed([each.name for each in setup.defined])}. Choose among them."
            )
        if known[key] and known[key] in channels:
            raise UsageError(f"--channel-order names {brief(name)} twice. Name each stream once.")
        channels.append(known[key])
    return channels


def _recorded_threads(setup: Setup, found: Description) -> list[Thread] | None:
    """The schedule's threads with the recording's ids, if that is plain.

    Where several datastreams use the same ids, the file's name may tell which this is.
    """
    own = [
        thread
        for thread in setup.threads
        if thread.id in found.thread_ids and len(thread.channels) == found.coding.n_channels
    ]
    words = Path(found.name).name.lower().replace(".", "_").split("_")
    for threads in (own, [each for each in own if each.datastream.lower() in words]):
        if [thread.id for thread in threads] == found.thread_ids:
            return threads
    return None


def _assumed_order(setup: Setup) -> str:
    channels = [each for each in setup.channels if each]
    text = f"assumed {listed([each.name for each in channels])}."
    as_dbbc = sorted(channels, key=lambda each: (each.edge < 0, each.converter))
    if setup.has_dbbc and as_dbbc != channels and len(channels) <= 2 * _MOST_LISTED:
        order = ",".join(brief(each.name) for each in as_dbbc)
        return f"{text} A DBBC usually records --channel-order {order}"
    return f"{text} See --channel-order."


def identify(
    stations: list[Station],
    given: Sequence[str],
    names: Sequence[str],
    header_ids: Sequence[str | None],
    reporter: Reporter,
) -> list[Station | None]:
    """From --stations, else the id in the headers, else the file's name; None if none tells."""
    by_header = [_only(stations_called(stations, id or "")) for id in header_ids]
    by_name = [_in_path(stations, name) for name in names]
    if given:
        chosen: list[Station | None] = [*_given(stations, given, len(names))]
    elif len(set(by_header)) < len(set(by_name)) and all(by_name):
        chosen = by_name  # two recorders left at one id
    else:
        chosen = [header or name for header, name in zip(by_header, by_name, strict=True)]
    for name, own, header, path in zip(names, chosen, by_header, by_name, strict=True):
        if own and header and own != header:
            reporter.note(f"{name} is taken as {own.name}, though its headers say {header.name}.")
        elif own and path and own != path:
            reporter.note(f"{name} is taken as {own.name}, though its name says {path.name}.")
    return chosen


def require(
    chosen: list[Station | None], stations: list[Station], names: Sequence[str]
) -> list[Station]:
    """Refuse a recording whose station is unknown."""
    for name, station in zip(names, chosen, strict=True):
        if station is None:
            raise UsageError(
                f"nothing tells which station made {'standard input' if name == '-' else name}. "
                f"Give --stations, with one per recording of {_choices(stations)}."
            )
    return [station for station in chosen if station]


def _given(stations: list[Station], given: Sequence[str], n_recordings: int) -> list[Station]:
    if len(given) != n_recordings:
        raise UsageError(
            f"--stations names {len(given)} station(s) for {n_recordings} recording(s). "
            "Give one each, in their order."
        )
    chosen = []
    for name in given:
        if (station := _only(stations_called(stations, name))) is None:
            raise UsageError(
                f"--stations names {brief(name)}, which is not one station of the schedule. "
                f"Choose from {_choices(stations)}."
            )
        chosen.append(station)
    return chosen


def _in_path(stations: list[Station], name: str) -> Station | None:
    """The one station that a word of the name calls, as in n17c3_ef_no0002; else of its folder."""
    path = PurePath(name)
    for part in (path.stem, path.name, path.parent.name):
        words = re.findall(r"[^\W_]+", part)
        if found := {each for word in words for each in stations_called(stations, word)}:
            return _only(list(found))
    return None


def _only(found: list[Station]) -> Station | None:
    return found[0] if len(found) == 1 else None


def _choices(stations: list[Station]) -> str:
    return ", ".join(brief(station.name) for station in stations[:64])
