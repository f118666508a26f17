"""The channels that a mode gives a station: sky frequency, sideband and polarization.

How a station records in a mode: the format, and the order of its channels.
"""

import re
from dataclasses import dataclass, replace
from fractions import Fraction

from qcorr_cli.schedule.scans import Scan
from qcorr_cli.schedule.stations import Station
from qcorr_cli.schedule.vex_file import (
    FREQUENCY,
    SAMPLE_RATE,
    Definition,
    Statement,
    VexFile,
    brief,
)

MAX_CHANNELS = 4096
_POLARIZATIONS = ("R", "L", "X", "Y", "H", "V")
_HIGHEST_FREQUENCY = 1e13


@dataclass(frozen=True)
class Channel:
    """A `chan_def`, followed through $BBC to $IF."""

    name: str
    edge: Fraction
    """The sky frequency at the band's edge, in Hz; negative for a lower sideband."""
    bandwidth: Fraction
    polarization: str | None
    converter: int = 0
    label: str | None = None
    """A second name, which VEX 2 allows."""

    def sky_freq(self, band_zero: str | None) -> Fraction:
        """Of the recorded frequency 0, which in a centred complex band is the middle."""
        return self.edge + (self.bandwidth / 2 if band_zero == "centre" else 0)


def read_channels(document: VexFile, station: Definition, mode: Definition) -> dict[str, Channel]:
    """By their names in lower case, in the file's order."""
    frequencies = document.linked("FREQ", station, mode)
    converters = _by_link(document.linked("BBC", station, mode, needed=False).all("bbc_assign"))
    inputs = _by_link(document.linked("IF", station, mode, needed=False).all("if_def"))
    statements = frequencies.all("chan_def") or [frequencies.need("chan_def")]
    if len(statements) > MAX_CHANNELS:
        raise frequencies.heading.error(
            f"{station.name} has {len(statements):,} channels, and the limit is {MAX_CHANNELS:,}"
        )
    channels = {}
    for key, statement in _by_link(statements, 4).items():
        if statement.word(2) not in ("u", "l"):
            raise statement.unreadable(2, "the sideband, U or L,")
        edge, bandwidth = (
            statement.quantity(field, FREQUENCY, _HIGHEST_FREQUENCY, least)
            for field, least in ((1, 0), (3, 1))
        )
        converter = converters.get(statement.word(5)) if statement.has(5) else None
        channels[key] = Channel(
            statement.text(4),
            -edge if statement.word(2) == "l" else edge,
            bandwidth,
            _polarization(inputs.get(converter.word(2))) if converter else None,
            converter.integer(1, range(10**6)) if converter and converter.has(1) else 0,
            statement.text(7) if statement.has(7) and document.is_version_2 else None,
        )
    return channels


def _by_link(statements: list[Statement], field: int = 0) -> dict[str, Statement]:
    found: dict[str, Statement] = {}
    for statement in statements:
        earlier = found.setdefault(statement.word(field), statement)
        if earlier.fields != statement.fields:
            raise statement.error(
                f"{brief(statement.text(field))} is defined on line {earlier.line} as well",
                "Keep one.",
            )
    return found


def _polarization(if_def: Statement | None) -> str | None:
    if if_def is None:
        return None
    # VEX 2 retires the physical name. Some files leave its field empty, and some leave it out.
    for field in (2, 1):
        if if_def.has(field) and if_def.text(field).upper() in _POLARIZATIONS:
            return if_def.text(field).upper()
        if not if_def.has(field) or "hz" not in if_def.word(field):
            break
    raise if_def.unreadable(2, "a polarization (R, L, X, Y, H or V)")


_HIGHEST_RATE = 1e12
_VDIF_NAME = re.compile(
    r"(?:interlaced)?vdif(?P<kind>[lcd]{0,2})(?:_legacy)?"
    r"(?:(?:/[\d:]+)??/?(?P<frame>\d{1,7})(?:/(?P<bits>\d\d?))?)?"
)
"""VDIF5032, VDIFC, VDIF/8224/2, INTERLACEDVDIF/0:1/1032/2, as DiFX spells them."""
_BAND_ZEROS = {"real": None, "complex": "edge", "complexdsb": "centre"}
_FAMILIES = {"mark5b": "Mark5B", "mk5b": "Mark5B", "mark4": "Mark4", "mkiv": "Mark4"}


@dataclass(frozen=True)
class Thread:
    """A VDIF thread of $DATASTREAMS. None is a channel that holds nothing."""

    datastream: str
    id: int
    channels: tuple[Channel | None, ...]


@dataclass(frozen=True)
class Setup:
    """None is a fact that the schedule leaves open."""

    station: str
    mode: str
    defined: tuple[Channel, ...]
    """All of $FREQ, recorded or not."""
    channels: tuple[Channel | None, ...]
    """In the order of the recording's streams."""
    stated_rate: Fraction
    family: str | None = None
    bits: int | None = None
    is_complex: bool | None = None
    band_zero: str | None = None
    payload_bytes: int = 0
    """Schedules often have this wrong, so it is never held against a recording."""
    threads: tuple[Thread, ...] = ()
    is_order_guessed: bool = False
    has_dbbc: bool = False

    def sample_rate(self, is_complex: bool) -> Fraction:
        """Schedules count a complex sample as two, unless their rate is too low for that."""
        widest = max(channel.bandwidth for channel in self.channels if channel)
        return self.stated_rate / (2 if is_complex and self.stated_rate >= 2 * widest else 1)


def read_setup(document: VexFile, station: Station, scan: Scan) -> Setup:
    """From $DATASTREAMS, else $BITSTREAMS, else $TRACKS."""
    own, mode = station.definition, document.find("MODE", scan.definition.need("mode"))
    channels = read_channels(document, own, mode)
    datastreams, bitstreams, tracks, equipment = (
        document.linked(block, own, mode, needed=False)
        for block in ("DATASTREAMS", "BITSTREAMS", "TRACKS", "DAS")
    )
    rate = 2 * max(channel.bandwidth for channel in channels.values())
    stated = bitstreams.one("stream_sample_rate")
    if stated := stated or document.linked("FREQ", own, mode).one("sample_rate"):
        rate = stated.quantity(0, SAMPLE_RATE, _HIGHEST_RATE, least=1)
    setup = Setup(
        station.name,
        mode.name,
        tuple(channels.values()),
        _by_name(list(channels.values())),
        rate,
        is_order_guessed=len(channels) > 1,
        has_dbbc=any("dbbc" in " ".join(each.fields).lower() for each in equipment.statements),
    )
    if datastreams.all("thread"):
        return _with_threads(setup, datastreams, channels)
    if assigned := bitstreams.all("stream_def"):
        bits = [(each, 0, each.integer(3, range(64))) for each in assigned]
        return _with_bits(replace(setup, family="Mark5B", is_complex=False), bits, channels)
    return _with_tracks(setup, tracks, channels)


def _by_name(channels: list[Channel]) -> tuple[Channel, ...]:
    def natural(channel: Channel) -> str:
        return re.sub(r"\d+", lambda digits: digits[0].zfill(9), channel.name.lower())

    return tuple(sorted(channels, key=natural))


def _channel(statement: Statement, field: int, channels: dict[str, Channel]) -> Channel:
    if statement.word(field) not in channels:
        raise statement.error(f"the station's $FREQ does not define {brief(statement.text(field))}")
    return channels[statement.word(field)]


def _with_threads(setup: Setup, block: Definition, channels: dict[str, Channel]) -> Setup:
    """thread = &datastream : &thread : id : channels : rate : bits : sampling : payload bytes."""
    threads = {(each.word(0), each.word(1)): each for each in block.all("thread")}
    sizes = {key: each.integer(3, range(1, MAX_CHANNELS + 1)) for key, each in threads.items()}
    if sum(sizes.values()) > MAX_CHANNELS:
        raise block.heading.error(f"the threads have more than {MAX_CHANNELS:,} channels")
    slots: dict[tuple[str, str], list[Channel | None]] = {
        key: [None] * size for key, size in sizes.items()
    }
    for each in block.all("channel") or [block.need("channel")]:
        own = slots.get((each.word(0), each.word(1)))
        if own is None:
            raise each.error(f"thread {brief(each.text(1))} is not defined")
        index, channel = each.integer(3, range(len(own))), _channel(each, 2, channels)
        if own[index] not in (None, channel):
            raise each.error(f"place {index} of thread {brief(each.text(1))} is taken twice")
        own[index] = channel

    first = next(iter(threads.values()))
    for each in threads.values():
        if _sampling(each) != _sampling(first):
            raise each.error(
                f"the threads of {setup.station} differ in rate, bits or sampling",
                "Leave out those that the recording does not hold.",
            )
    rate, bits, sampling = _sampling(first)
    datastreams = list(dict.fromkeys(name for name, _ in threads))
    ordered = sorted(
        (
            Thread(each.text(0), each.integer(2, range(1024)), tuple(slots[key]))
            for key, each in threads.items()
        ),
        key=lambda thread: (thread.id, datastreams.index(thread.datastream.lower())),
    )
    kinds = [each.text(1) for each in block.all("datastream")] or ["VDIF"]
    return replace(
        setup,
        channels=tuple(channel for thread in ordered for channel in thread.channels),
        stated_rate=rate,
        family="VDIF" if kinds[0].lower().startswith("vdif") else kinds[0],
        bits=bits,
        is_complex=sampling != "real",
        band_zero=_BAND_ZEROS[sampling],
        payload_bytes=first.integer(7, range(1 << 27)) if first.has(7) else 0,
        threads=tuple(ordered),
        is_order_guessed=False,
    )


def _sampling(thread: Statement) -> tuple[Fraction, int, str]:
    if thread.word(6) not in _BAND_ZEROS:
        raise thread.unreadable(6, "real, complex or complexDSB")
    rate = thread.quantity(4, SAMPLE_RATE, _HIGHEST_RATE, least=1)
    return rate, thread.integer(5, range(1, 33)), thread.word(6)


def _with_tracks(setup: Setup, block: Definition, channels: dict[str, Channel]) -> Setup:
    """fanout_def = pass : &channel : sign or mag : headstack : track …"""
    stated, fanouts = block.one("track_frame_format"), block.all("fanout_def")
    name = ":".join(stated.fields).lower().replace(" ", "") if stated else ""
    if vdif := _VDIF_NAME.fullmatch(name):
        band_zero = "centre" if "d" in vdif["kind"] else "edge" if "c" in vdif["kind"] else None
        setup = replace(
            setup,
            family="VDIF",
            bits=int(vdif["bits"] or 0) or None,
            is_complex=True if band_zero else None,
            band_zero=band_zero,
            payload_bytes=max(int(vdif["frame"] or 0) - (16 if "l" in vdif["kind"] else 32), 0),
        )
    elif family := next((_FAMILIES[key] for key in _FAMILIES if name.startswith(key)), None):
        setup = replace(setup, family=family, is_complex=False)
    elif name.startswith("vdif"):
        setup = replace(setup, family="VDIF")
    if not fanouts:
        return setup
    if setup.family in ("Mark5B", "Mark4"):
        # Tracks count from 2 in each headstack of 32.
        places = [
            (each, 1, 32 * (each.integer(3, range(1, 5)) - 1) + each.integer(4, range(66)) - 2)
            for each in fanouts
        ]
        return _with_bits(setup, places, channels)
    recorded = _by_name(list({_channel(each, 1, channels) for each in fanouts}))
    bits = setup.bits or 1 + any(_is_magnitude(each, 2) for each in fanouts)
    return replace(setup, channels=recorded, bits=bits, is_order_guessed=len(recorded) > 1)


def _is_magnitude(statement: Statement, field: int) -> bool:
    if statement.word(field) not in ("sign", "mag"):
        raise statement.unreadable(field, "sign or mag")
    return statement.word(field) == "mag"


def _with_bits(
    setup: Setup, assigned: list[tuple[Statement, int, int]], channels: dict[str, Channel]
) -> Setup:
    """Each statement comes with the field that names its channel, and with its place on disk."""
    signs: dict[Channel, int] = {}
    magnitudes: dict[Channel, int] = {}
    taken: dict[int, Statement] = {}
    for statement, field, place in assigned:
        if taken.setdefault(place, statement).fields != statement.fields:
            raise statement.error(f"that bit is taken on line {taken[place].line} as well")
        own = magnitudes if _is_magnitude(statement, field + 1) else signs
        own.setdefault(_channel(statement, field, channels), place)
    first = assigned[0][0]
    if magnitudes and set(magnitudes) != set(signs):
        raise first.error(f"not every channel of {setup.station} has both a sign and a mag bit")
    bits = 2 if magnitudes else 1
    ordered: list[Channel | None]
    if setup.family == "Mark4":
        ordered = [
            *sorted(signs, key=lambda each: (signs[each] // 32, signs[each] % 2, signs[each]))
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
