"""Open GUPPI raw recordings, which are blocks of one size behind headers of 80-byte cards."""

import re
from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import pairwise

from qcorr_cli import timescale
from qcorr_cli.errors import QcorrError
from qcorr_cli.recording.blocks.array_unpacking import ArrayLayout, ArrayPacking
from qcorr_cli.recording.blocks.block_finding_and_ordering import (
    MAX_BLOCK_BYTES,
    BlockFinder,
    DataBlock,
    first_blocks,
    first_sound_stamp,
    not_one_recording,
    parts_in_time_order,
)
from qcorr_cli.recording.blocks.block_recording import BlockRecording, describe_blocks
from qcorr_cli.recording.blocks.coding_detection import (
    first_blocks_with_data,
    make_packing,
    settle_sign,
    some_raw_samples,
)
from qcorr_cli.recording.blocks.layout_detection import detect_layout
from qcorr_cli.recording.containers.byte_sources import ByteSource, Files
from qcorr_cli.recording.containers.pipes import Pipe
from qcorr_cli.recording.formats.dada_guppi_headers import (
    HeaderValues,
    assumed_start,
    last_sample,
    polarization_names,
    rate_from_interval,
    stated_bands,
)
from qcorr_cli.recording.recording_interface import ReadingHints, StatedBand

MAX_CARDS = 2560
"""The most cards in a header: a little over the 2,304 of the status buffer that recorders copy."""
_CARD_BYTES = 80
_DIRECT_IO_BYTES = 512
"""The multiple to which a header is padded if it sets DIRECTIO, and by most writers the data."""
_MAX_INTEGER = 1 << 62
"""The bound on a header's whole numbers where the format sets none."""
_N_STAMPS = 4
"""The blocks read to learn the step between them, chosen since three steps outlast a lost block."""
_UNIX_MJD = 40587
_CARDS = re.compile(rb"(?:(?!END     )[ -~]{80}){1,%d}END {5}" % MAX_CARDS)
_LAYOUT_KEYWORDS = ("BLOCSIZE", "OBSNCHAN", "NPOL", "NBITS", "OVERLAP", "TBIN")
"""The keywords in which all blocks of one recording agree."""
_VLA_BACKENDS = ("VUPPI", "YUPPI")
"""The back ends whose blocks carry the codes of the VDIF that they were made from."""


def recognizes(head: bytes) -> bool:
    """Return True if these bytes begin with GUPPI cards, as far as they go."""
    if not re.match(rb"[\w -]{8}= [ -~]{70}[\w -]{8}[ -~]{72}", head):
        return False
    return b"BLOCSIZE=" in head or b"END     " not in head


def _values(head: bytes) -> tuple[dict[str, str], int] | None:
    """Return the values without quotes and comments, and the header's size without padding."""
    if not (match := _CARDS.match(head)):
        return None
    text = match[0].decode()
    cards = (text[at : at + _CARD_BYTES] for at in range(0, len(text) - 8, _CARD_BYTES))
    values = {card[:8].rstrip(): card[9:].strip() for card in cards if card[8] == "="}
    for key, value in values.items():
        bare = value[1:].partition("'")[0] if value[:1] == "'" else value.partition("/")[0]
        values[key] = bare.strip()
    return values, len(text) - 8 + _CARD_BYTES


def _header_at(
    source: ByteSource, offset: int, max_bytes: int, name: str
) -> tuple[HeaderValues, int] | None:
    """Return the keywords of the header at `offset` and its padded size, or None if there is
    none."""
    if not (header := _values(source.read(offset, max_bytes))):
        return None
    keywords, size = HeaderValues(name, "GUPPI", header[0]), header[1]
    return keywords, size + (-size % _DIRECT_IO_BYTES if keywords.stated("DIRECTIO") else 0)


def _read_first_header(source: ByteSource, name: str) -> tuple[HeaderValues, int]:
    for n_cards in (50, 200, MAX_CARDS + 1):
        source.wait_for(n_cards * _CARD_BYTES)
        if header := _header_at(source, 0, n_cards * _CARD_BYTES, name):
            return header
    raise QcorrError(
        f"{name} begins as GUPPI does, but its first header has no END card within the limit of "
        f"{MAX_CARDS:,} cards of plain text. Mend the header, or cut that block off."
    )


@dataclass(frozen=True)
class _GuppiHeaders:
    """The `BlockHeaders` of one GUPPI recording.

    A block begins at sample (PKTIDX − `first_index`) × `index_samples`.
    """

    first: HeaderValues
    marker: tuple[int, bytes]
    header_bytes: int
    block_bytes: int
    block_samples: int
    sample_bits: int
    first_index: int = 0
    index_samples: Fraction = Fraction(1)
    padding: int = 0
    """The bytes between a block's data and the next header."""

    @property
    def max_bytes(self) -> int:
        """The longest header that is expected, since recorders add a few cards as they go."""
        return 2 * self.header_bytes

    @property
    def stride(self) -> int:
        """The usual number of bytes from one header to the next."""
        return self.header_bytes + self.block_bytes + self.padding

    def is_alike(self, keywords: HeaderValues) -> bool:
        """Return True if a header gives the same layout and sampling as the first."""
        return all(keywords.text(key) == self.first.text(key) for key in _LAYOUT_KEYWORDS)

    def block_at(self, source: ByteSource, offset: int) -> DataBlock | None:
        """Return the block whose header begins at `offset`, or None if none of this recording
        does."""
        header = _header_at(source, offset, self.max_bytes, self.first.name)
        if not header or not self.is_alike(header[0]):
            return None
        index, offset = header[0].stated("PKTIDX"), offset + header[1]
        exact = ((index or 0) - self.first_index) * self.index_samples
        is_sound = index is not None and exact % 1 == 0
        origin, end = int(exact), offset + self.block_bytes
        if not (isinstance(source, Files) and source.ends_a_file(end)):
            end += self.padding
        is_sound &= origin * self.sample_bits % 8 == 0
        fault = None if is_sound else "bad_time"
        return DataBlock(offset, end, origin, origin, origin + self.block_samples, fault)


def _data_padding(source: ByteSource, headers: _GuppiHeaders) -> int:
    """Return the bytes with which DIRECTIO pads each block's data, as the first block shows."""
    if not headers.first.stated("DIRECTIO"):
        return 0
    end, marker = headers.stride, headers.marker[1]
    source.wait_for(end + len(marker))
    return 0 if source.read(end, len(marker)) == marker else -headers.block_bytes % _DIRECT_IO_BYTES


def _is_from_vdif(keywords: HeaderValues) -> bool:
    """Return True for the VLA's blocks, which interleave the bytes of two VDIF threads."""
    return keywords.text("BACKEND").upper() in _VLA_BACKENDS or keywords.text("PKTFMT") == "VDIF"


def _channel_width(keywords: HeaderValues, n_channels: int) -> Fraction:
    """Return a channel's width in MHz, which is negative for a lower sideband and 0 if unknown."""
    stated = keywords.stated("CHAN_BW") or Fraction(0)
    shared = (keywords.stated("OBSBW") or Fraction(0)) / n_channels
    return (stated or shared) if (keywords.stated("NANTS") or 1) > 1 else (shared or stated)


def _layout(
    keywords: HeaderValues, block_bytes: int, hints: ReadingHints
) -> tuple[ArrayLayout, list[str]]:
    """Return the layout of a block, and notes.

    NPOL counts polarizations to some writers, and their real and imaginary parts to others.
    """
    name, notes = keywords.name, []
    bits, n_channels = (
        keywords.whole("NBITS", 1, 64, 8),
        keywords.whole("OBSNCHAN", 1, _MAX_INTEGER),
    )
    n_inputs, n_parts = keywords.whole("NPOL", 1, 4), 2
    if n_inputs == 3:
        raise keywords.wrong("NPOL", "1, 2 or 4")
    if keywords.text("DATATYPE").upper() not in ("", "INTEGER"):
        raise keywords.wrong("DATATYPE", "INTEGER")
    cycles = abs(_channel_width(keywords, n_channels) * 10**6 * (keywords.stated("TBIN") or 0))
    if _is_from_vdif(keywords) and abs(cycles - 0.5) < 0.01:
        n_parts = 1
    elif n_channels == 1 and (n_inputs < 4 or keywords.text("PKTFMT") == "VDIF"):
        n_parts = 2 if abs(cycles - 1) < 0.01 else 1
        if n_parts == 1 and abs(cycles - 0.5) > 0.01:
            notes.append(
                f"{name}: its one channel is read as real, as baseband reads it. If it is complex, "
                "mend OBSBW to be 1 / TBIN."
            )
    n_polarizations = min(n_inputs, 2)
    if n_inputs == n_parts == 2 and hints.order in ("FT", "TF"):
        n_polarizations = 1
    elif n_inputs == n_parts == 2 and keywords.values.get("SRC_NAME") == "unset":
        notes.append(
            f"{name}: NPOL 2 is read as two polarizations. If it means the two parts of one, as "
            "when baseband writes it, give --order FT."
        )
    order = "TFP" if keywords.text("PKTFMT") == "SIMPLE" else "FTP"
    layout = ArrayLayout(bits, n_parts, n_polarizations, n_channels, order)
    n_samples, rest = divmod(8 * block_bytes, layout.sample_bits)
    layout = replace(layout, heap=n_samples)
    layout.check(name)
    if rest:
        raise keywords.wrong("BLOCSIZE", f"whole samples of {layout.sample_bits} bits")
    return layout, notes


def _index_unit(
    source: ByteSource, headers: _GuppiHeaders, step: int
) -> tuple[int, Fraction, list[str]]:
    """Return the first block's PKTIDX, the samples in one unit of PKTIDX, and notes.

    It counts packets of PKTSIZE bytes, or PIPERBLK to a block, or samples: whichever the first
    blocks bear out. If none, the least step between them is one block, as rawspec has it.
    """
    keywords = headers.first
    keywords.whole("PKTIDX", -_MAX_INTEGER, _MAX_INTEGER)
    stated = []
    if (per_block := keywords.stated("PIPERBLK") or 0) > 0:
        stated.append(Fraction(per_block))
    if (packet_bytes := keywords.stated("PKTSIZE") or 0) > 0:
        sizes = [packet_bytes]
        if _is_from_vdif(
            keywords
        ):  # a packet may be that of one thread, with or without its header
            sizes += [2 * size for size in (packet_bytes, packet_bytes - 32) if size > 0]
        stated += [Fraction(step * headers.sample_bits, 8) / size for size in sizes]
    stamps: list[int] = []
    for block in first_blocks(source, replace(headers, sample_bits=8), 0):
        stamps += [] if block.fault else [block.origin]
        steps = [later - stamp for stamp, later in pairwise(stamps)]
        if len(stamps) == _N_STAMPS or (steps and steps[0] in stated):
            break
    if not stamps:
        raise keywords.wrong("PKTIDX", "a whole number")
    notes, forward = [], [size for size in steps if size > 0]
    unit = next((size for size in [*stated, Fraction(step)] if size in forward), None)
    if len(steps) > 1 and not any(steps):
        raise QcorrError(
            f"{keywords.name}: PKTIDX is the same in its first blocks, so their times are unknown. "
            "Mend the headers."
        )
    if (
        unit is None
        and stated
        and (not forward or (len(forward) == 1 and not forward[0] % stated[0]))
    ):
        unit = stated[0]
    elif unit is None:
        unit = Fraction(min(forward, default=step))
        if forward or stamps[0]:
            notes.append(
                f"{keywords.name}: took a step of {unit} in PKTIDX as one block, which "
                "neither PKTSIZE nor PIPERBLK confirms. If that is wrong, mend PIPERBLK in the "
                "headers."
            )
    return first_sound_stamp(stamps, unit), step / unit, notes


def _index_zero(keywords: HeaderValues) -> Fraction | None:
    """Return the time at which PKTIDX was 0, or None if the header has no date."""
    if keywords.stated("PIPERBLK") and (unix_time := keywords.stated("SYNCTIME")):
        days, seconds = divmod(unix_time, timescale.SECONDS_PER_DAY)
        return keywords.midnight("SYNCTIME", _UNIX_MJD + days) + seconds
    if keywords.text("STT_IMJD") in ("", "0"):
        return None
    midnight = keywords.midnight("STT_IMJD", keywords.whole("STT_IMJD", 0, _MAX_INTEGER))
    return midnight + keywords.number("STT_SMJD") + keywords.number("STT_OFFS", 0)


def _time_of(part: Files, name: str) -> tuple[Fraction, Fraction] | None:
    """Return a value by which a file sorts in time, or None if it begins with no header."""
    header = _header_at(part, 0, (MAX_CARDS + 1) * _CARD_BYTES, name)
    return header and (_index_zero(header[0]) or Fraction(0), header[0].number("PKTIDX"))


def _check_parts(source: Files, headers: _GuppiHeaders) -> None:
    """Refuse a file whose first header is of another scan or layout than the recording's."""
    name = headers.first.name
    for at in source.bounds[1:-1]:
        if header := _header_at(source, at, headers.max_bytes, name):
            is_same_scan = _index_zero(header[0]) == _index_zero(headers.first)
            if not (is_same_scan and headers.is_alike(header[0])):
                raise not_one_recording(name, source, at)


def _bands(keywords: HeaderValues, layout: ArrayLayout, n_antennas: int) -> list[StatedBand]:
    n_channels = layout.n_channels // n_antennas
    hands = polarization_names(keywords.text("FD_POLN"), layout.n_polarizations)
    return stated_bands(
        keywords.stated("OBSFREQ"),
        _channel_width(keywords, n_channels),
        n_channels,
        layout.n_parts == 2,
        [hand for hand in hands for _ in range(n_antennas)],
    )


def _packing(
    source: ByteSource,
    keywords: HeaderValues,
    layout: ArrayLayout,
    blocks: list[DataBlock],
    hints: ReadingHints,
) -> tuple[ArrayPacking, list[str]]:
    """Return the packing that the samples of these blocks show, and notes.

    Below 8 bits there are two codings, and the order within a byte goes with each. Breakthrough
    Listen and rawspec begin at the highest bits, with two's complement at 4 bits and falling levels
    at 2. dspsr begins at the lowest, with offset binary.
    """
    name, bits = keywords.name, layout.bits
    raw_samples = some_raw_samples(source, layout, blocks)
    is_vla = _is_from_vdif(keywords)
    is_signed, notes = settle_sign(raw_samples, layout, bits > 2 and not is_vla, hints, name)
    is_falling = bits == 2 and not (is_signed or is_vla or hints.unsigned)
    layouts = [replace(layout, high_first=bits < 8 and (is_signed or is_falling))]
    is_open = (layout.n_channels, layout.n_polarizations) == (1, 2) and layout.stream_bits < 8
    if is_open and (is_vla or layout.n_parts == 1):
        by_bytes = replace(layout, order="FPT", heap=8 // layout.stream_bits)
        layouts.insert(0 if keywords.text("PKTFMT") == "VDIF" else 1, by_bytes)
    layout, also_possible = detect_layout(source, blocks, layouts, is_signed)
    if also_possible or layout != layouts[0]:
        held = (
            "successive times of one polarization"
            if layout.order == "FPT"
            else "both polarizations"
        )
        reason = "though the samples do not show it" if also_possible else "as the samples show"
        notes.append(f"{name}: each byte is taken to hold {held}, {reason}.")
    is_falling &= layout.high_first
    raw_samples = some_raw_samples(source, layout, blocks)
    packing, scale_notes = make_packing(raw_samples, layout, is_signed, name)
    if is_falling:
        packing = replace(packing, coding=replace(packing.coding, level_of_code=(3, 2, 1, 0)))
        notes.append(
            f"{name}: its 2-bit codes are read as Breakthrough Listen writes them. For dspsr's, "
            "which rise and begin at a byte's lowest bits, give --unsigned."
        )
    return packing, notes + scale_notes


def open_blocks(source: Files | Pipe, hints: ReadingHints, name: str) -> BlockRecording:
    """Open a recording that `recognizes` has accepted as GUPPI."""
    source = parts_in_time_order(source, lambda part: _time_of(part, name), name)
    keywords, header_bytes = _read_first_header(source, name)
    block_bytes = keywords.whole("BLOCSIZE", 1, MAX_BLOCK_BYTES)
    layout, notes = _layout(keywords, block_bytes, hints)
    step = layout.heap - keywords.whole("OVERLAP", 0, layout.heap - 1, 0)
    n_antennas = keywords.whole("NANTS", 0, layout.n_channels, 1) or 1
    n_channels, rest = divmod(layout.n_channels, n_antennas)
    if rest:
        raise keywords.wrong("NANTS", "a divisor of OBSNCHAN")
    if n_antennas > 1:
        notes.append(
            f"{name}: each polarization holds {n_antennas} antennas of {n_channels} channel(s), "
            f"one after another. --pairs 0:{n_channels} pairs the first two antennas."
        )
    band_rate = abs(_channel_width(keywords, n_channels)) * 10**6 * 2 / layout.n_parts
    rate = rate_from_interval(keywords, "TBIN", Fraction(1), band_rate, hints.sample_rate)

    marker = 0, source.read(0, 9)
    headers = _GuppiHeaders(
        keywords, marker, header_bytes, block_bytes, layout.heap, layout.sample_bits
    )
    headers = replace(headers, padding=_data_padding(source, headers))
    if isinstance(source, Files):
        _check_parts(source, headers)
    first_index, index_samples, index_notes = _index_unit(source, headers, step)
    headers = replace(headers, first_index=first_index, index_samples=index_samples)
    if (index_zero := _index_zero(keywords)) is None:
        index_zero, time_notes = assumed_start(keywords, "no STT_IMJD", hints.ref_time)
        notes += time_notes
    epoch = index_zero + int(first_index * index_samples) / rate
    finder = BlockFinder(name, "GUPPI", source, headers, step, last_sample(name, epoch, rate))
    blocks = finder.landmarks()
    if isinstance(source, Pipe):
        blocks = first_blocks_with_data(source, layout, finder.findings(0))
    packing, coding_notes = _packing(source, keywords, layout, blocks, hints)
    description = replace(
        describe_blocks(name, "GUPPI", source, packing.coding, rate, epoch, blocks),
        two_polarizations=layout.n_polarizations == 2,
        station=keywords.values.get("TELESCOP") or None,
        bands=_bands(keywords, layout, n_antennas),
        band_zero="centre" if layout.n_parts == 2 else None,
        notes=notes + index_notes + coding_notes,
    )
    return BlockRecording(description, source, packing, finder.findings)
