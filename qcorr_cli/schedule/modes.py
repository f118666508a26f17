"""Read how a station records in a mode: the format, and which stream holds which channel.

That comes from $DATASTREAMS, $THREADS, $BITSTREAMS or $TRACKS. `read_setup` gathers it, with the
channels of $FREQ, into a `StationSetup`.
"""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from fractions import Fraction

from qcorr_cli.recording.formats.registry import FORMATS, VDIF, format_named
from qcorr_cli.recording.recording_interface import RecordingDescription
from qcorr_cli.schedule.channels import Channel, read_channels
from qcorr_cli.schedule.scans import Scan
from qcorr_cli.schedule.stations import Station
from qcorr_cli.schedule.threads import (
    BAND_ZEROS,
    MAX_SAMPLE_RATE_HZ,
    Thread,
    read_datastreams,
    read_jive_threads,
    recorded_threads,
)
from qcorr_cli.schedule.vex_file import SAMPLE_RATE, Definition, Statement, VexFile, abbreviated

_VDIF_NAME = re.compile(
    r"(?:interlaced)?vdif(?P<kind>[lcd]{0,2})(?:_legacy)?"
    r"(?:(?:/[\d:]+)??/?(?P<frame>\d{1,7})(?:/(?P<bits>\d\d?))?)?"
)
"""The names of VDIF as DiFX spells them: VDIF5032, VDIFC, VDIF/8224/2, INTERLACEDVDIF/0:1/1032/2.
"""
_FAMILIES = {word: entry.name for entry in FORMATS for word in entry.schedule_names}
"""The formats other than VDIF, by how their `track_frame_format` begins."""


@dataclass(frozen=True)
class StationSetup:
    """How one station records in one mode. A field is None where the schedule leaves it open."""

    station: str
    mode: str
    defined: tuple[Channel, ...]
    """All the station's channels in $FREQ, whether it records them or not."""
    channel_names: tuple[str | None, ...]
    """The name of the channel in each of the recording's streams, or None for an empty stream."""
    stated_rate: Fraction
    """The sample rate in Hz as the schedule counts it; `sample_rate` gives the true one."""
    family: str | None = None
    """The name of the format, such as `VDIF` or `Mark5B`."""
    bits: int | None = None
    is_complex: bool | None = None
    band_zero: str | None = None
    payload_bytes: int = 0
    """The size of a frame's data, or 0 if it is not given.

    Schedules often have this wrong, so it is never held against a recording.
    """
    thread_ids: tuple[int, ...] = ()
    ordered_by: str | None = None
    """The block that fixes the order, or None if the channels are only sorted by name."""
    has_dbbc: bool = False
    """True if $DAS mentions a DBBC, which usually records its channels in another order."""

    @property
    def channels(self) -> tuple[Channel | None, ...]:
        """The channel in each stream, with None for an empty stream or one that $FREQ lacks."""
        by_name = {channel.name.lower(): channel for channel in self.defined}
        return tuple(by_name.get(name.lower()) if name else None for name in self.channel_names)

    @property
    def is_order_guessed(self) -> bool:
        """True if there are several channels, and the schedule does not fix their order."""
        return not self.ordered_by and len(self.channel_names) > 1

    def sample_rate(self, is_complex: bool) -> Fraction:
        """Return the rate of real or of complex samples, in Hz.

        Schedules count a complex sample as two, unless their rate is too low for that.
        """
        widest = max(channel.bandwidth for channel in self.channels if channel)
        return self.stated_rate / (2 if is_complex and self.stated_rate >= 2 * widest else 1)


def read_setup(
    vex: VexFile, station: Station, scan: Scan, recording: RecordingDescription | None = None
) -> StationSetup:
    """Read a station's setup in a scan. Of its threads, take only those of a `recording`."""
    definition, mode = station.definition, vex.find("MODE", scan.definition.need("mode"))
    channels = tuple(read_channels(vex, definition, mode).values())
    datastreams, threads, bitstreams, tracks, equipment = (
        vex.linked(block, definition, mode, needed=False)
        for block in ("DATASTREAMS", "THREADS", "BITSTREAMS", "TRACKS", "DAS")
    )
    rate = bitstreams.value("stream_sample_rate", _sample_rate)
    rate = rate or vex.linked("FREQ", definition, mode).value("sample_rate", _sample_rate)
    setup = StationSetup(
        station.name,
        mode.name,
        channels,
        _by_name(channel.name for channel in channels),
        rate or 2 * max(channel.bandwidth for channel in channels),
        has_dbbc=any(
            "dbbc" in " ".join(statement.fields).lower() for statement in equipment.statements
        ),
    )
    assigned = bitstreams.all("stream_def")
    if datastreams.all("thread"):
        kinds = [statement.text(1) for statement in datastreams.all("datastream")] or [VDIF.name]
        family = VDIF.name if kinds[0].lower().startswith("vdif") else kinds[0]
        setup = replace(setup, family=family, ordered_by="DATASTREAMS")
        setup = _with_threads(setup, read_datastreams(datastreams), recording)
    elif threads.all("thread") and (recording.format == VDIF.name if recording else not assigned):
        # $TRACKS may still say that the samples are complex.
        setup = replace(_with_format(setup, tracks), family=VDIF.name, ordered_by="THREADS")
        setup = _with_threads(setup, read_jive_threads(threads), recording)
    elif assigned:
        setup = replace(setup, family="Mark5B", is_complex=False, ordered_by="BITSTREAMS")
        bits = [(statement, 0, statement.integer(3, range(64))) for statement in assigned]
        setup = _with_bit_streams(setup, bits)
    else:
        setup = _with_tracks(_with_format(setup, tracks), tracks.all("fanout_def"))
    if not any(setup.channels):
        raise mode.heading.error(f"$FREQ defines none of the channels that {station.name} records")
    return setup


def _sample_rate(statement: Statement) -> Fraction:
    return statement.quantity(0, SAMPLE_RATE, MAX_SAMPLE_RATE_HZ, minimum=1)


def _by_name(names: Iterable[str]) -> tuple[str, ...]:
    """Sort the distinct names of channels, with CH2 before CH10."""

    def natural(name: str) -> str:
        return re.sub(r"\d+", lambda digits: digits[0].zfill(9), name.lower())

    return tuple(sorted({name.lower(): name for name in names}.values(), key=natural))


def _with_threads(
    setup: StationSetup, threads: list[Thread], recording: RecordingDescription | None
) -> StationSetup:
    """Complete a setup from the threads that a recording holds, or else from all of them."""
    threads = (recording and recorded_threads(threads, recording)) or threads
    first = threads[0]
    for thread in threads:
        if (thread.rate, thread.bits, thread.sampling) != (first.rate, first.bits, first.sampling):
            raise thread.statement.error(
                f"the threads of {setup.station} differ in rate, bits or sampling",
                "Leave out those that the recording does not hold.",
            )
    if first.sampling:
        is_complex = first.sampling != "real"
        setup = replace(setup, is_complex=is_complex, band_zero=BAND_ZEROS[first.sampling])
    return replace(
        setup,
        channel_names=tuple(name for thread in threads for name in thread.channel_names),
        stated_rate=first.rate or setup.stated_rate,
        bits=first.bits or setup.bits,
        payload_bytes=first.payload_bytes,
        thread_ids=tuple(thread.id for thread in threads),
    )


def _with_format(setup: StationSetup, tracks: Definition) -> StationSetup:
    """Return a setup with what `track_frame_format` says, if $TRACKS has one."""
    name = tracks.value("track_frame_format", lambda line: ":".join(line.fields).lower()) or ""
    name = name.replace(" ", "")
    if vdif := _VDIF_NAME.fullmatch(name):
        band_zero = "centre" if "d" in vdif["kind"] else "edge" if "c" in vdif["kind"] else None
        return replace(
            setup,
            family=VDIF.name,
            bits=int(vdif["bits"] or 0) or None,
            is_complex=True if band_zero else None,
            band_zero=band_zero,
            payload_bytes=max(int(vdif["frame"] or 0) - (16 if "l" in vdif["kind"] else 32), 0),
        )
    if family := next((_FAMILIES[prefix] for prefix in _FAMILIES if name.startswith(prefix)), None):
        return replace(setup, family=family, is_complex=False)
    return replace(setup, family=VDIF.name) if name.startswith("vdif") else setup


def _with_tracks(setup: StationSetup, fanouts: list[Statement]) -> StationSetup:
    """Complete a setup from $TRACKS, whose tracks are assigned as follows.

    fanout_def = pass : &channel : sign or mag : headstack : track …
    """
    if not fanouts:
        return setup
    if format_named(setup.family).has_numbered_tracks:
        # Tracks count from 2 in each headstack of 32.
        places = [
            (
                fanout,
                1,
                32 * (fanout.integer(3, range(1, 5)) - 1) + fanout.integer(4, range(66)) - 2,
            )
            for fanout in fanouts
        ]
        return _with_bit_streams(replace(setup, ordered_by="TRACKS"), places)
    bits = setup.bits or 1 + any(_is_magnitude(fanout, 2) for fanout in fanouts)
    return replace(setup, channel_names=_by_name(fanout.text(1) for fanout in fanouts), bits=bits)


def _is_magnitude(statement: Statement, field: int) -> bool:
    if statement.word(field) not in ("sign", "mag"):
        raise statement.unreadable(field, "sign or mag")
    return statement.word(field) == "mag"


def _with_bit_streams(
    setup: StationSetup, assigned: list[tuple[Statement, int, int]]
) -> StationSetup:
    """Complete a Mark5B or Mark4 setup from the places of its channels' sign and magnitude bits.

    In `assigned`, each statement comes with the field that names its channel, and with its bit's
    place on disk.
    """
    signs: dict[str, int] = {}
    magnitudes: dict[str, int] = {}
    spellings: dict[str, str] = {}
    taken: dict[int, Statement] = {}
    for statement, field, place in assigned:
        if taken.setdefault(place, statement).fields != statement.fields:
            raise statement.error(f"that bit is taken on line {taken[place].line} as well")
        places = magnitudes if _is_magnitude(statement, field + 1) else signs
        places.setdefault(spellings.setdefault(statement.word(field), statement.text(field)), place)
    first = assigned[0][0]
    if magnitudes and (lone := signs.keys() ^ magnitudes.keys()):
        name = min(lone)
        statement, missing = taken[(signs | magnitudes)[name]], "mag" if name in signs else "sign"
        raise statement.error(f"{abbreviated(name)} of {setup.station} lacks a {missing} bit")
    bits = 2 if magnitudes else 1
    ordered: list[str | None]
    if format_named(setup.family).orders_even_tracks_first:
        ordered = [
            *sorted(signs, key=lambda name: (signs[name] // 32, signs[name] % 2, signs[name]))
        ]
    else:
        if any(place != signs[name] + 1 for name, place in magnitudes.items()):
            raise first.error(f"the mag bits of {setup.station} do not each follow their sign bit")
        ordered = [*sorted(signs, key=signs.__getitem__)]
        if len(ordered) & (len(ordered) - 1):
            # Mark5B records a power of two of bits, so the unused ones keep their places.
            by_place = {place // bits: name for name, place in signs.items()}
            ordered = [by_place.get(index) for index in range(1 << max(by_place).bit_length())]
    return replace(setup, channel_names=tuple(ordered), bits=bits)
