"""Read how a station records in a mode: its channels, their order, and the format.

$FREQ, $BBC and $IF give each channel's sky frequency, sideband and polarization. $DATASTREAMS,
$BITSTREAMS or $TRACKS give the format, and which stream of the recording holds which channel.
`read_setup` gathers all of it into a `StationSetup`.
"""

import re
from dataclasses import dataclass, replace
from fractions import Fraction

from qcorr_cli.recording.formats.registry import FORMATS, VDIF, format_named
from qcorr_cli.schedule.scans import Scan
from qcorr_cli.schedule.stations import Station
from qcorr_cli.schedule.vex_file import (
    FREQUENCY,
    SAMPLE_RATE,
    Definition,
    Statement,
    VexFile,
    abbreviated,
)

MAX_CHANNELS = 4096
"""The most channels that a station may have in one mode."""
_POLARIZATIONS = ("R", "L", "X", "Y", "H", "V")
_MAX_FREQUENCY_HZ = 1e13
_MAX_SAMPLE_RATE_HZ = 1e12
_VDIF_NAME = re.compile(
    r"(?:interlaced)?vdif(?P<kind>[lcd]{0,2})(?:_legacy)?"
    r"(?:(?:/[\d:]+)??/?(?P<frame>\d{1,7})(?:/(?P<bits>\d\d?))?)?"
)
"""The names of VDIF as DiFX spells them: VDIF5032, VDIFC, VDIF/8224/2, INTERLACEDVDIF/0:1/1032/2.
"""
_BAND_ZEROS = {"real": None, "complex": "edge", "complexdsb": "centre"}
"""The value of --band-zero that each of VEX 2's kinds of sampling implies."""
_FAMILIES = {word: entry.name for entry in FORMATS for word in entry.schedule_names}
"""The formats other than VDIF, by how their `track_frame_format` begins."""


@dataclass(frozen=True)
class Channel:
    """One `chan_def`, followed through $BBC to $IF for its polarization."""

    name: str
    edge: Fraction
    """The sky frequency at the band's edge, in Hz. It is negative for a lower sideband."""
    bandwidth: Fraction
    """The channel's width in Hz."""
    polarization: str | None
    converter: int = 0
    """The number of the channel's baseband converter, or 0 if it is unknown."""
    label: str | None = None
    """The channel's second name, which VEX 2 allows."""

    def sky_freq(self, band_zero: str | None) -> Fraction:
        """Return the sky frequency of the recorded 0 Hz, which a centred band has in its middle."""
        return self.edge + (self.bandwidth / 2 if band_zero == "centre" else 0)


def read_channels(vex: VexFile, station: Definition, mode: Definition) -> dict[str, Channel]:
    """Return a station's channels in a mode, by their names in lower case, in the file's order."""
    frequencies = vex.linked("FREQ", station, mode)
    converters = _by_link(vex.linked("BBC", station, mode, needed=False).all("bbc_assign"))
    inputs = _by_link(vex.linked("IF", station, mode, needed=False).all("if_def"))
    statements = frequencies.all("chan_def") or [frequencies.need("chan_def")]
    if len(statements) > MAX_CHANNELS:
        raise frequencies.heading.error(
            f"{station.name} has {len(statements):,} channels, and the limit is {MAX_CHANNELS:,}"
        )
    channels = {}
    for link, statement in _by_link(statements, 4).items():
        if statement.word(2) not in ("u", "l"):
            raise statement.unreadable(2, "the sideband, U or L,")
        edge, bandwidth = (
            statement.quantity(field, FREQUENCY, _MAX_FREQUENCY_HZ, minimum)
            for field, minimum in ((1, 0), (3, 1))
        )
        converter = converters.get(statement.word(5)) if statement.has(5) else None
        channels[link] = Channel(
            statement.text(4),
            -edge if statement.word(2) == "l" else edge,
            bandwidth,
            _polarization(inputs.get(converter.word(2))) if converter else None,
            converter.integer(1, range(10**6)) if converter and converter.has(1) else 0,
            statement.text(7) if statement.has(7) and vex.is_version_2 else None,
        )
    return channels


def _by_link(statements: list[Statement], field: int = 0) -> dict[str, Statement]:
    """Index statements by the link in one of their fields, and refuse two that conflict."""
    by_link: dict[str, Statement] = {}
    for statement in statements:
        earlier = by_link.setdefault(statement.word(field), statement)
        if earlier.fields != statement.fields:
            raise statement.error(
                f"{abbreviated(statement.text(field))} is defined on line {earlier.line} as well",
                "Keep one.",
            )
    return by_link


def _polarization(if_def: Statement | None) -> str | None:
    """Return the polarization that an `if_def` gives, or None without one."""
    if if_def is None:
        return None
    # VEX 2 retires the physical name. Some files leave its field empty, and some leave it out.
    for field in (2, 1):
        if if_def.has(field) and if_def.text(field).upper() in _POLARIZATIONS:
            return if_def.text(field).upper()
        if not if_def.has(field) or "hz" not in if_def.word(field):
            break
    raise if_def.unreadable(2, "a polarization (R, L, X, Y, H or V)")


@dataclass(frozen=True)
class Thread:
    """One VDIF thread of $DATASTREAMS."""

    datastream: str
    id: int
    channels: tuple[Channel | None, ...]
    """The channel at each place in the thread's frames, with None for an empty place."""


@dataclass(frozen=True)
class StationSetup:
    """How one station records in one mode. A field is None where the schedule leaves it open."""

    station: str
    mode: str
    defined: tuple[Channel, ...]
    """All the station's channels in $FREQ, whether it records them or not."""
    channels: tuple[Channel | None, ...]
    """The channel in each of the recording's streams, with None for an empty stream."""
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
    threads: tuple[Thread, ...] = ()
    is_order_guessed: bool = False
    """True if the schedule does not fix the order, so that `channels` are sorted by name."""
    has_dbbc: bool = False
    """True if $DAS mentions a DBBC, which usually records its channels in another order."""

    def sample_rate(self, is_complex: bool) -> Fraction:
        """Return the rate of real or of complex samples, in Hz.

        Schedules count a complex sample as two, unless their rate is too low for that.
        """
        widest = max(channel.bandwidth for channel in self.channels if channel)
        return self.stated_rate / (2 if is_complex and self.stated_rate >= 2 * widest else 1)


def read_setup(vex: VexFile, station: Station, scan: Scan) -> StationSetup:
    """Read a station's setup in a scan, from $DATASTREAMS, else $BITSTREAMS, else $TRACKS."""
    definition, mode = station.definition, vex.find("MODE", scan.definition.need("mode"))
    channels = read_channels(vex, definition, mode)
    datastreams, bitstreams, tracks, equipment = (
        vex.linked(block, definition, mode, needed=False)
        for block in ("DATASTREAMS", "BITSTREAMS", "TRACKS", "DAS")
    )
    rate = 2 * max(channel.bandwidth for channel in channels.values())
    stated = bitstreams.one("stream_sample_rate")
    if stated := stated or vex.linked("FREQ", definition, mode).one("sample_rate"):
        rate = stated.quantity(0, SAMPLE_RATE, _MAX_SAMPLE_RATE_HZ, minimum=1)
    setup = StationSetup(
        station.name,
        mode.name,
        tuple(channels.values()),
        _by_name(list(channels.values())),
        rate,
        is_order_guessed=len(channels) > 1,
        has_dbbc=any(
            "dbbc" in " ".join(statement.fields).lower() for statement in equipment.statements
        ),
    )
    if datastreams.all("thread"):
        return _with_threads(setup, datastreams, channels)
    if assigned := bitstreams.all("stream_def"):
        bits = [(statement, 0, statement.integer(3, range(64))) for statement in assigned]
        return _with_bit_streams(replace(setup, family="Mark5B", is_complex=False), bits, channels)
    return _with_tracks(setup, tracks, channels)


def _by_name(channels: list[Channel]) -> tuple[Channel, ...]:
    """Sort channels by name, with CH2 before CH10."""

    def natural(channel: Channel) -> str:
        return re.sub(r"\d+", lambda digits: digits[0].zfill(9), channel.name.lower())

    return tuple(sorted(channels, key=natural))


def _channel(statement: Statement, field: int, channels: dict[str, Channel]) -> Channel:
    """Return the channel that a statement names in one of its fields."""
    if statement.word(field) not in channels:
        raise statement.error(
            f"the station's $FREQ does not define {abbreviated(statement.text(field))}"
        )
    return channels[statement.word(field)]


def _with_threads(
    setup: StationSetup, block: Definition, channels: dict[str, Channel]
) -> StationSetup:
    """Complete a setup from $DATASTREAMS, whose threads are defined as follows.

    thread = &datastream : &thread : id : channels : rate : bits : sampling : payload bytes
    """
    threads = {
        (statement.word(0), statement.word(1)): statement for statement in block.all("thread")
    }
    sizes = {
        key: statement.integer(3, range(1, MAX_CHANNELS + 1)) for key, statement in threads.items()
    }
    if sum(sizes.values()) > MAX_CHANNELS:
        raise block.heading.error(f"the threads have more than {MAX_CHANNELS:,} channels")
    slots: dict[tuple[str, str], list[Channel | None]] = {
        key: [None] * size for key, size in sizes.items()
    }
    for statement in block.all("channel") or [block.need("channel")]:
        places = slots.get((statement.word(0), statement.word(1)))
        if places is None:
            raise statement.error(f"thread {abbreviated(statement.text(1))} is not defined")
        index, channel = statement.integer(3, range(len(places))), _channel(statement, 2, channels)
        if places[index] not in (None, channel):
            raise statement.error(
                f"place {index} of thread {abbreviated(statement.text(1))} is taken twice"
            )
        places[index] = channel

    first = next(iter(threads.values()))
    for statement in threads.values():
        if _sampling(statement) != _sampling(first):
            raise statement.error(
                f"the threads of {setup.station} differ in rate, bits or sampling",
                "Leave out those that the recording does not hold.",
            )
    rate, bits, sampling = _sampling(first)
    datastreams = list(dict.fromkeys(name for name, _ in threads))
    ordered = sorted(
        (
            Thread(statement.text(0), statement.integer(2, range(1024)), tuple(slots[key]))
            for key, statement in threads.items()
        ),
        key=lambda thread: (thread.id, datastreams.index(thread.datastream.lower())),
    )
    kinds = [statement.text(1) for statement in block.all("datastream")] or [VDIF.name]
    return replace(
        setup,
        channels=tuple(channel for thread in ordered for channel in thread.channels),
        stated_rate=rate,
        family=VDIF.name if kinds[0].lower().startswith("vdif") else kinds[0],
        bits=bits,
        is_complex=sampling != "real",
        band_zero=_BAND_ZEROS[sampling],
        payload_bytes=first.integer(7, range(1 << 27)) if first.has(7) else 0,
        threads=tuple(ordered),
        is_order_guessed=False,
    )


def _sampling(thread: Statement) -> tuple[Fraction, int, str]:
    """Return a thread's sample rate in Hz, its bits per sample, and its kind of sampling."""
    if thread.word(6) not in _BAND_ZEROS:
        raise thread.unreadable(6, "real, complex or complexDSB")
    rate = thread.quantity(4, SAMPLE_RATE, _MAX_SAMPLE_RATE_HZ, minimum=1)
    return rate, thread.integer(5, range(1, 33)), thread.word(6)


def _with_tracks(
    setup: StationSetup, block: Definition, channels: dict[str, Channel]
) -> StationSetup:
    """Complete a setup from $TRACKS, whose tracks are assigned as follows.

    fanout_def = pass : &channel : sign or mag : headstack : track …
    """
    stated, fanouts = block.one("track_frame_format"), block.all("fanout_def")
    name = ":".join(stated.fields).lower().replace(" ", "") if stated else ""
    if vdif := _VDIF_NAME.fullmatch(name):
        band_zero = "centre" if "d" in vdif["kind"] else "edge" if "c" in vdif["kind"] else None
        setup = replace(
            setup,
            family=VDIF.name,
            bits=int(vdif["bits"] or 0) or None,
            is_complex=True if band_zero else None,
            band_zero=band_zero,
            payload_bytes=max(int(vdif["frame"] or 0) - (16 if "l" in vdif["kind"] else 32), 0),
        )
    elif family := next(
        (_FAMILIES[prefix] for prefix in _FAMILIES if name.startswith(prefix)), None
    ):
        setup = replace(setup, family=family, is_complex=False)
    elif name.startswith("vdif"):
        setup = replace(setup, family=VDIF.name)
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
        return _with_bit_streams(setup, places, channels)
    recorded = _by_name(list({_channel(fanout, 1, channels) for fanout in fanouts}))
    bits = setup.bits or 1 + any(_is_magnitude(fanout, 2) for fanout in fanouts)
    return replace(setup, channels=recorded, bits=bits, is_order_guessed=len(recorded) > 1)


def _is_magnitude(statement: Statement, field: int) -> bool:
    if statement.word(field) not in ("sign", "mag"):
        raise statement.unreadable(field, "sign or mag")
    return statement.word(field) == "mag"


def _with_bit_streams(
    setup: StationSetup, assigned: list[tuple[Statement, int, int]], channels: dict[str, Channel]
) -> StationSetup:
    """Complete a Mark5B or Mark4 setup from the places of its channels' sign and magnitude bits.

    In `assigned`, each statement comes with the field that names its channel, and with its bit's
    place on disk.
    """
    signs: dict[Channel, int] = {}
    magnitudes: dict[Channel, int] = {}
    taken: dict[int, Statement] = {}
    for statement, field, place in assigned:
        if taken.setdefault(place, statement).fields != statement.fields:
            raise statement.error(f"that bit is taken on line {taken[place].line} as well")
        places = magnitudes if _is_magnitude(statement, field + 1) else signs
        places.setdefault(_channel(statement, field, channels), place)
    first = assigned[0][0]
    if magnitudes and set(magnitudes) != set(signs):
        raise first.error(f"not every channel of {setup.station} has both a sign and a mag bit")
    bits = 2 if magnitudes else 1
    ordered: list[Channel | None]
    if format_named(setup.family).orders_even_tracks_first:
        ordered = [
            *sorted(
                signs,
                key=lambda channel: (signs[channel] // 32, signs[channel] % 2, signs[channel]),
            )
        ]
    else:
        if any(place != signs[channel] + 1 for channel, place in magnitudes.items()):
            raise first.error(f"the mag bits of {setup.station} do not each follow their sign bit")
        ordered = [*sorted(signs, key=signs.__getitem__)]
        if len(ordered) & (len(ordered) - 1):
            # Mark5B records a power of two of bits, so the unused ones keep their places.
            by_place = {place // bits: channel for channel, place in signs.items()}
            ordered = [by_place.get(index) for index in range(1 << max(by_place).bit_length())]
    return replace(setup, channels=tuple(ordered), bits=bits, is_order_guessed=False)
