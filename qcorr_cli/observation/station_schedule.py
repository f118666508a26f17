"""Apply a schedule to the chosen stations: their scans, their formats, and each stream's channel.

`qcorr_cli.schedule` reads what the file says. This module reconciles that with --channel-order and
with the recordings, and refuses a recording that contradicts it. `simulate` uses it too, for
recordings that do not exist yet.
"""

from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction

from qcorr_cli import timescale
from qcorr_cli.errors import QcorrError, UsageError
from qcorr_cli.job_request import ReadingSettings
from qcorr_cli.notes_and_progress import Reporter
from qcorr_cli.recording.formats.format_strings import FrameLayout, StatedFormat
from qcorr_cli.recording.formats.registry import VDIF, format_named
from qcorr_cli.recording.recording_interface import RecordingDescription
from qcorr_cli.schedule.channels import Channel
from qcorr_cli.schedule.modes import StationSetup, read_setup
from qcorr_cli.schedule.scans import Scan, SharedScans
from qcorr_cli.schedule.stations import Station
from qcorr_cli.schedule.vex_file import VexFile, abbreviated
from qcorr_cli.unit_formatting import hertz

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

    `orders` are the lists of channel names that --channel-order gives, and `recordings` describe
    the recordings if those exist yet. Wherever a method returns a list, it has an entry for each
    station.
    """

    def __init__(
        self,
        vex: VexFile,
        stations: list[Station],
        orders: tuple[tuple[str, ...], ...],
        reporter: Reporter,
        recordings: Sequence[RecordingDescription] = (),
    ) -> None:
        if len(orders) > len(stations):
            raise UsageError("--channel-order is given twice for one recording. Give it once.")
        self.vex, self.stations, self._orders = vex, stations, orders
        self._recordings: Sequence[RecordingDescription | None] = recordings or [None] * len(
            stations
        )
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
            self._setups[mode] = [
                read_setup(self.vex, station, scan, recording)
                for station, recording in zip(self.stations, self._recordings, strict=True)
            ]
        return self._setups[mode]

    def orders(self, setups: list[StationSetup]) -> list[tuple[str, ...]]:
        """Return each station's --channel-order, which is empty where the schedule decides.

        A single order serves the stations whose order is a guess. If none is, it serves those with
        $THREADS, or else all of them.
        """
        orders = [() if order == ("auto",) else order for order in self._orders] or [()]
        if len(orders) == len(setups):
            return orders
        certainty = [(not own.is_order_guessed, own.ordered_by != "THREADS") for own in setups]
        return [orders[0] if own == min(certainty) else () for own in certainty]

    def channels(self, scan: Scan) -> list[Channels]:
        """Return the channel in each stream of each recording, during a scan.

        A recording that does not exist yet gets all the channels that its station records.
        """
        setups = self.setups(scan)
        return [
            self._padded_to_frame(
                _channels_named(setup, order) if order else setup.channels, setup, recording, order
            )
            for setup, recording, order in zip(
                setups, self._recordings, self.orders(setups), strict=True
            )
        ]

    def check_formats(
        self, scan: Scan, reading: ReadingSettings, is_provisional: bool = False
    ) -> None:
        """Refuse a recording that is not what its station was to record in a scan.

        Where the user's --format or --sample-rate accounts for that, a note is enough. After a
        provisional opening the rate and the bits are not compared: the rate may rest on a few
        frames, and Mark5B's bits were only a guess.
        """
        for index, (recording, setup) in enumerate(
            zip(self._recordings, self.setups(scan), strict=True)
        ):
            assert recording
            has_format = given_format(reading, index, recording) is not None
            for scheduled, recorded, is_rate in _differences(recording, setup, is_provisional):
                mode = abbreviated(setup.mode)
                problem = f"mode {mode} gives {setup.station} {scheduled}, not {recorded}"
                if not (has_format or (is_rate and reading.sample_rate)):
                    raise QcorrError(
                        f"{recording.name} contradicts {self.vex.file}: {problem}. Check "
                        "--stations and the schedule, or overrule it with "
                        f"{'--sample-rate' if is_rate else '--format'}."
                    )
                option = "--format" if has_format else "--sample-rate"
                self.reporter.note(f"{option} overrules {self.vex.file}, whose {problem}.")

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
        """Note which order of channels was assumed, and what is not known of them."""
        setups, file = self.setups(scan), self.vex.file
        stations_of: dict[str, list[str]] = {}
        for setup, recording, order in zip(
            setups, self._recordings, self.orders(setups), strict=True
        ):
            if setup.is_order_guessed and not order:
                stations_of.setdefault(_assumed_order(setup), []).append(setup.station)
            if recording and not order and list(setup.thread_ids) not in ([], recording.thread_ids):
                self.reporter.note(
                    f"the threads of {recording.name} are not those that {file} gives "
                    f"{setup.station}; assumed its channels in the same order. See --channel-order."
                )
            named = zip(setup.channel_names, setup.channels, strict=True)
            if not order and (
                undefined := [name for name, channel in named if name and not channel]
            ):
                self.reporter.note(
                    f"{setup.station} records {name_list(undefined)}, which the $FREQ of {file} "
                    "does not define, and which is left out."
                )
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
    # A recorded channel that $FREQ leaves out counts as an empty stream.
    known: dict[str, Channel | None] = {(name or "-").lower(): None for name in setup.channel_names}
    known["-"] = None
    known |= {channel.label.lower(): channel for channel in setup.defined if channel.label}
    known |= {channel.name.lower(): channel for channel in setup.defined}
    channels = []
    for name in order:
        if (key := name.lstrip("&").lower()) not in known:
            raise UsageError(
                f"--channel-order names {abbreviated(name)}, but the channels of {setup.station} "
                f"are {name_list([channel.name for channel in setup.defined])}. Choose among them, "
                "or give - for a stream that holds none."
            )
        if known[key] and known[key] in channels:
            raise UsageError(
                f"--channel-order names {abbreviated(name)} twice. Name each stream once."
            )
        channels.append(known[key])
    return channels


def _assumed_order(setup: StationSetup) -> str:
    """Return the end of a note that gives the assumed order, and a DBBC's if that differs."""
    channels = [channel for channel in setup.channels if channel]
    text = f"assumed {name_list([name or '-' for name in setup.channel_names])}."
    # A DBBC records its converters' upper sidebands first, and an inverted IF makes those lower.
    as_dbbc = sorted(
        channels, key=lambda own: ((own.edge < 0) != own.is_if_inverted, own.converter)
    )
    is_whole = len(channels) == len(setup.channel_names) <= 2 * _MAX_LISTED
    if setup.has_dbbc and as_dbbc != channels and is_whole:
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


def given_format(
    reading: ReadingSettings, index: int, recording: RecordingDescription
) -> StatedFormat | None:
    """Return the --format of one of the recordings. A single one is for those of its family."""
    stated = (reading.formats[index : index + 1] or reading.formats or [None])[0]
    return stated if stated and stated.shape.family == recording.format else None


def _differences(
    recording: RecordingDescription, setup: StationSetup, is_provisional: bool
) -> list[tuple[str, str, bool]]:
    """Return in words what was scheduled and what was recorded instead, and True for a rate."""
    coding, kinds = recording.coding, ("real samples", "complex samples")
    facts = [(abbreviated(setup.family or recording.format), recording.format, False)]
    if setup.is_complex is not None:
        facts.append((kinds[setup.is_complex], kinds[coding.is_complex], False))
    if setup.bits and not is_provisional:
        facts.append((f"{min(setup.bits, 8)} bits a sample", f"{coding.bits} bits a sample", False))
    if recording.sample_rate and not is_provisional:
        rate = stated_format(setup, coding.is_complex, 0, recording.sample_rate).sample_rate
        facts.append(
            (f"a rate of {hertz(rate)}", f"a rate of {hertz(recording.sample_rate)}", True)
        )
    return [fact for fact in facts if fact[0] != fact[1]]
