"""Apply a schedule to the chosen stations: their scans, their formats, and each stream's channel.

`qcorr_cli.schedule` reads what the file says. This module reconciles that with --channel-order and
with the recordings, and refuses a recording that contradicts it. `simulate` uses it too, for
recordings that do not exist yet.
"""

from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction
from pathlib import Path

from qcorr_cli import timescale
from qcorr_cli.errors import QcorrError, UsageError
from qcorr_cli.frequency_formatting import hertz
from qcorr_cli.notes_and_progress import Reporter
from qcorr_cli.recording.formats.format_strings import FrameLayout, StatedFormat
from qcorr_cli.recording.formats.registry import VDIF, format_named
from qcorr_cli.recording.recording_interface import RecordingDescription
from qcorr_cli.schedule.modes import Channel, StationSetup, Thread, read_setup
from qcorr_cli.schedule.scans import Scan, SharedScans
from qcorr_cli.schedule.stations import Station
from qcorr_cli.schedule.vex_file import VexFile, abbreviated

Channels = Sequence[Channel | None]
"""The channel in each stream of one recording, with None for a stream that holds none."""
_MAX_LISTED = 16
"""The most names that a message lists in full."""
DEFAULT_BITS = 2
"""The bits per sample that are assumed where a schedule gives none."""


class EachNoteOnce(Reporter):
    """A reporter that drops repeated notes, since the schedule is consulted again at every scan."""

    def __init__(self, reporter: Reporter) -> None:
        self._reporter = reporter
        self._said: set[str] = set()

    def note(self, text: str) -> None:
        """Pass a note on, unless it has been given before."""
        if text not in self._said:
            self._said.add(text)
            self._reporter.note(text)


def name_list(names: Sequence[str], separator: str = ",") -> str:
    """Join names for a message, leaving out the middle of a long list."""
    shown = [*names[: _MAX_LISTED - 2], "…", names[-1]] if len(names) > _MAX_LISTED else names
    return separator.join(map(abbreviated, shown))


class StationSchedule:
    """The part of a schedule that concerns the chosen stations, one for each recording.

    `orders` are the lists of channel names that --channel-order gives. Wherever a method returns a
    list, it has an entry for each station.
    """

    def __init__(
        self,
        vex: VexFile,
        stations: list[Station],
        orders: tuple[tuple[str, ...], ...],
        reporter: Reporter,
    ) -> None:
        if len(orders) > len(stations):
            raise UsageError("--channel-order is given twice for one recording. Give it once.")
        self.vex, self.stations, self._orders = vex, stations, orders
        self.reporter = EachNoteOnce(reporter)
        self.shared_scans = SharedScans(vex, stations)
        self._setups: dict[str, list[StationSetup]] = {}

    def scan_at(self, time: Fraction) -> Scan:
        """Return the scan nearest to a time. Refuse data that are over a day from every scan."""
        scan = self.shared_scans.at(time)
        if scan.distance(time) > timescale.SECONDS_PER_DAY:
            raise QcorrError(
                f"the date of the data, {timescale.iso_time(int(time))}, contradicts "
                f"{self.vex.file}: they are outside every scan, and the nearest starts at "
                f"{timescale.iso_time(scan.start)}. Give the schedule of their own experiment."
            )
        return scan

    def setups(self, scan: Scan) -> list[StationSetup]:
        """Return each station's setup in a scan."""
        mode = scan.mode_name
        if mode not in self._setups:
            self._setups[mode] = [read_setup(self.vex, station, scan) for station in self.stations]
        return self._setups[mode]

    def orders(self, setups: list[StationSetup]) -> list[tuple[str, ...]]:
        """Return each station's --channel-order, which is empty where the schedule decides.

        A single order serves the stations whose order is a guess, or all of them if none is.
        """
        orders = [() if order == ("auto",) else order for order in self._orders] or [()]
        if len(orders) == len(setups):
            return orders
        any_guess = any(setup.is_order_guessed for setup in setups)
        return [orders[0] if setup.is_order_guessed or not any_guess else () for setup in setups]

    def channels(
        self, scan: Scan, descriptions: Sequence[RecordingDescription | None]
    ) -> list[Channels]:
        """Return the channel in each stream of each recording, during a scan.

        A recording that does not exist yet has None for its description, and gets all the channels
        that its station records.
        """
        setups = self.setups(scan)
        return [
            self._padded_to_frame(
                self._recorded_order(setup, description, order), setup, description, order
            )
            for setup, description, order in zip(
                setups, descriptions, self.orders(setups), strict=True
            )
        ]

    def formats(
        self, scan: Scan, are_complex: Sequence[bool], shown_rates: Sequence[Fraction | None]
    ) -> list[StatedFormat]:
        """Return the format in which each station records a scan.

        A schedule may leave open whether samples are complex, so the caller says so for each
        station. `shown_rates` are the sample rates that the recordings show, where any do.
        """
        setups = self.setups(scan)
        per_station = zip(setups, are_complex, self.orders(setups), shown_rates, strict=True)
        return [
            stated_format(setup, is_complex, len(order), shown_rate)
            for setup, is_complex, order, shown_rate in per_station
        ]

    def note_guesses(self, scan: Scan) -> None:
        """Note which order of channels was assumed, and which polarizations are unknown."""
        setups, file = self.setups(scan), self.vex.file
        stations_of: dict[str, list[str]] = {}
        for setup, order in zip(setups, self.orders(setups), strict=True):
            if setup.is_order_guessed and not order:
                stations_of.setdefault(_assumed_order(setup), []).append(setup.station)
            if unknown := [
                channel.name for channel in setup.channels if channel and not channel.polarization
            ]:
                self.reporter.note(
                    f"{file} does not lead from {name_list(unknown)} of {setup.station} through "
                    "$BBC to $IF, so their polarization is unknown."
                )
        for text, names in stations_of.items():
            stations = " and ".join(dict.fromkeys(names))
            self.reporter.note(f"{file} does not fix the order of channels at {stations}; {text}")

    def _recorded_order(
        self, setup: StationSetup, recording: RecordingDescription | None, order: Sequence[str]
    ) -> Channels:
        """Return the channels by --channel-order, else by thread id, else in the setup's order."""
        if order:
            return _channels_named(setup, order)
        if recording and (threads := _recorded_threads(setup, recording)):
            return [channel for thread in threads for channel in thread.channels]
        if recording and setup.threads and recording.n_streams == len(setup.channels):
            self.reporter.note(
                f"the threads of {recording.name} are not those that {self.vex.file} gives "
                f"{setup.station}; assumed its channels in the same order. See --channel-order."
            )
        return setup.channels

    def _padded_to_frame(
        self,
        channels: Channels,
        setup: StationSetup,
        recording: RecordingDescription | None,
        order: Sequence[str],
    ) -> Channels:
        """Return one entry for each recorded stream, or refuse a number that does not fit.

        A frame holds a power of two of channels, so its last ones may be empty.
        """
        if recording is None or recording.n_streams == len(channels):
            return channels
        if (
            len(recording.thread_ids) == 1
            and recording.n_streams == 1 << (len(channels) - 1).bit_length()
        ):
            return [*channels, *[None] * (recording.n_streams - len(channels))]
        if order:
            raise UsageError(
                f"--channel-order lists {len(order)} channel(s), but {recording.name} has "
                f"{recording.n_streams} stream(s). Name each, with - for one that holds nothing."
            )
        raise QcorrError(
            f"{recording.name} contradicts {self.vex.file}: it has {recording.n_streams} "
            f"stream(s), and mode {abbreviated(setup.mode)} gives {setup.station} {len(channels)} "
            "channel(s). Check --stations, or name the recorded ones with --channel-order."
        )


def _channels_named(setup: StationSetup, order: Sequence[str]) -> Channels:
    """Return the channels that --channel-order names, by name or by VEX 2's label."""
    known: dict[str, Channel | None] = {"-": None}
    known |= {channel.label.lower(): channel for channel in setup.defined if channel.label}
    known |= {channel.name.lower(): channel for channel in setup.defined}
    channels = []
    for name in order:
        if (key := name.lstrip("&").lower()) not in known:
            raise UsageError(
                f"--channel-order names {abbreviated(name)}, but the channels of {setup.station} "
                f"are {name_list([channel.name for channel in setup.defined])}. Choose among them."
            )
        if known[key] and known[key] in channels:
            raise UsageError(
                f"--channel-order names {abbreviated(name)} twice. Name each stream once."
            )
        channels.append(known[key])
    return channels


def _recorded_threads(setup: StationSetup, recording: RecordingDescription) -> list[Thread] | None:
    """Return the schedule's threads that have the recording's ids, or None if that is unclear.

    Where several datastreams use the same ids, the file's name may tell which this is.
    """
    candidates = [
        thread
        for thread in setup.threads
        if thread.id in recording.thread_ids and len(thread.channels) == recording.coding.n_channels
    ]
    words = Path(recording.name).name.lower().replace(".", "_").split("_")
    for threads in (
        candidates,
        [thread for thread in candidates if thread.datastream.lower() in words],
    ):
        if [thread.id for thread in threads] == recording.thread_ids:
            return threads
    return None


def _assumed_order(setup: StationSetup) -> str:
    """Return the end of a note that gives the assumed order, and a DBBC's if that differs."""
    channels = [channel for channel in setup.channels if channel]
    text = f"assumed {name_list([channel.name for channel in channels])}."
    as_dbbc = sorted(channels, key=lambda channel: (channel.edge < 0, channel.converter))
    if setup.has_dbbc and as_dbbc != channels and len(channels) <= 2 * _MAX_LISTED:
        order = ",".join(abbreviated(channel.name) for channel in as_dbbc)
        return f"{text} A DBBC usually records --channel-order {order}"
    return f"{text} See --channel-order."


def stated_format(
    setup: StationSetup, is_complex: bool, n_channels: int = 0, shown_rate: Fraction | None = None
) -> StatedFormat:
    """Return the format and sample rate that a station's setup implies.

    `n_channels` is the length of --channel-order if that is given, and `shown_rate` is the rate
    that the recording itself shows.
    """
    traits = format_named(setup.family or VDIF.name)
    shape = FrameLayout(
        traits.name,
        traits.fixed_payload_bytes or setup.payload_bytes,
        n_channels or len(setup.channels),
        setup.bits or DEFAULT_BITS,
        is_complex,
    )
    if traits.max_sample_bits:
        shape = replace(shape, n_channels=1 << (shape.n_channels - 1).bit_length())
    # Complex samples may also be counted once, and oversampled.
    rate = setup.stated_rate if shown_rate == setup.stated_rate else setup.sample_rate(is_complex)
    return StatedFormat(shape, rate)


def check_format(
    recording: RecordingDescription, setup: StationSetup, file: str, is_provisional: bool = False
) -> None:
    """Refuse a recording that is not what its station was to record, by the schedule `file`.

    After a provisional opening the rate and the bits are not compared: the rate may rest on a few
    frames, and Mark5B's bits were only a guess.
    """
    coding, kinds = recording.coding, ("real samples", "complex samples")
    comparisons = [(setup.family and abbreviated(setup.family), recording.format)]
    if setup.is_complex is not None:
        comparisons.append((kinds[setup.is_complex], kinds[coding.is_complex]))
    if setup.bits and not is_provisional:
        comparisons.append((f"{min(setup.bits, 8)} bits a sample", f"{coding.bits} bits a sample"))
    if recording.sample_rate and not is_provisional:
        rate = stated_format(setup, coding.is_complex, 0, recording.sample_rate).sample_rate
        comparisons.append(
            (f"a rate of {hertz(rate)}", f"a rate of {hertz(recording.sample_rate)}")
        )
    for scheduled, recorded in comparisons:
        if scheduled and scheduled != recorded:
            raise QcorrError(
                f"{recording.name} contradicts {file}: mode {abbreviated(setup.mode)} gives "
                f"{setup.station} {scheduled}, not {recorded}. Check --stations, any --format or "
                "--sample-rate, and the schedule."
            )
