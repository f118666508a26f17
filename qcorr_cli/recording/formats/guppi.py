"""GUPPI raw: blocks of one size, each behind a header of 80-byte cards."""

import re
from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import pairwise

from qcorr_cli import timescale
from qcorr_cli.errors import QcorrError
from qcorr_cli.recording.blocks.cells import CellLayout
from qcorr_cli.recording.blocks.index import MAX_SLAB_BYTES, DataBlock, fill
from qcorr_cli.recording.blocks.keys import (
    HeaderValues,
    last_sample,
    polarization_names,
    settle_rate,
    stated_bands,
)
from qcorr_cli.recording.blocks.packing import (
    CellPacking,
    make_packing,
    settle_sign,
    some_cells,
    telling_slabs,
)
from qcorr_cli.recording.blocks.recording import SlabRecording, describe
from qcorr_cli.recording.blocks.walk import (
    Walk,
    earliest,
    first_slabs,
    in_time_order,
    not_one_recording,
)
from qcorr_cli.recording.containers.sources import Bytes, Files, Pipe
from qcorr_cli.recording.interface import Hints, StatedBand

MAX_CARDS = 2560
"""A little more than the 2,304 of the status buffer from which recorders copy their headers."""
_CARD = 80
_DIRECT_IO_BYTES = 512
_MOST = 1 << 62
_N_STAMPS = 4
"""Blocks read to learn the step between them. A choice: three steps outlast one lost block."""
_UNIX_MJD = 40587
_CARDS = re.compile(rb"(?:(?!END     )[ -~]{80}){1,%d}END {5}" % MAX_CARDS)
_SHAPE_KEYS = ("BLOCSIZE", "OBSNCHAN", "NPOL", "NBITS", "OVERLAP", "TBIN")
"""Blocks of one recording agree in these."""
_VLA_BACKENDS = ("VUPPI", "YUPPI")
"""These carry the codes of the VDIF that they were made from."""


def is_guppi(head: bytes) -> bool:
    """Whether these bytes begin with cards, as far as they go."""
    if not re.match(rb"[\w -]{8}= [ -~]{70}[\w -]{8}[ -~]{72}", head):
        return False
    return b"BLOCSIZE=" in head or b"END     " not in head


def _values(head: bytes) -> tuple[dict[str, str], int] | None:
    """The values without their quotes and comments, and the header's size without padding."""
    if not (match := _CARDS.match(head)):
        return None
    text = match[0].decode()
    cards = (text[at : at + _CARD] for at in range(0, len(text) - 8, _CARD))
    values = {card[:8].rstrip(): card[9:].strip() for card in cards if card[8] == "="}
    for key, value in values.items():
        bare = value[1:].partition("'")[0] if value[:1] == "'" else value.partition("/")[0]
        values[key] = bare.strip()
    return values, len(text) - 8 + _CARD


def _keys_at(
    source: Bytes, offset: int, most_bytes: int, name: str
) -> tuple[HeaderValues, int] | None:
    """The keys, and the header's size with its padding."""
    if not (found := _values(source.read(offset, most_bytes))):
        return None
    keys, size = HeaderValues(name, "GUPPI", found[0]), found[1]
    return keys, size + (-size % _DIRECT_IO_BYTES if keys.stated("DIRECTIO") else 0)


def _first_keys(source: Bytes, name: str) -> tuple[HeaderValues, int]:
    for n_cards in (50, 200, MAX_CARDS + 1):
        fill(source, n_cards * _CARD)
        if found := _keys_at(source, 0, n_cards * _CARD, name):
            return found
    raise QcorrError(
        f"{name} begins as GUPPI does, but its first header has no END card within the limit of "
        f"{MAX_CARDS:,} cards of plain text. Mend the header, or cut that block off."
    )


@dataclass(frozen=True)
class _Headers:
    """A block begins at sample (PKTIDX − `first_index`) × `index_samples`."""

    first: HeaderValues
    marker: tuple[int, bytes]
    header_bytes: int
    block_bytes: int
    block_samples: int
    sample_bits: int
    first_index: int = 0
    index_samples: Fraction = Fraction(1)

    @property
    def most_bytes(self) -> int:
        """Recorders add a few cards as they go."""
        return 2 * self.header_bytes

    @property
    def stride(self) -> int:
        return self.header_bytes + self.block_bytes

    def is_alike(self, keys: HeaderValues) -> bool:
        return all(keys.text(key) == self.first.text(key) for key in _SHAPE_KEYS)

    def slab_at(self, source: Bytes, offset: int) -> DataBlock | None:
        found = _keys_at(source, offset, self.most_bytes, self.first.name)
        if not found or not self.is_alike(found[0]):
            return None
        index, offset = found[0].stated("PKTIDX"), offset + found[1]
        exact = ((index or 0) - self.first_index) * self.index_samples
        is_sound = index is not None and exact % 1 == 0
        origin, end = int(exact), offset + self.block_bytes
        is_sound &= origin * self.sample_bits % 8 == 0
        fault = None if is_sound else "bad_time"
        return DataBlock(offset, end, origin, origin, origin + self.block_samples, fault)


def _channel_width(keys: HeaderValues, n_channels: int) -> Fraction:
    """In MHz, and negative for a lower sideband; 0 if unknown."""
    own = keys.stated("CHAN_BW") or Fraction(0)
    shared = (keys.stated("OBSBW") or Fraction(0)) / n_channels
    return (own or shared) if (keys.stated("NANTS") or 1) > 1 else (shared or own)


def _layout(keys: HeaderValues, block_bytes: int, hints: Hints) -> tuple[CellLayout, list[str]]:
    """NPOL counts polarizations to some writers, and their real and imaginary parts to others."""
    name, notes = keys.name, []
    bits, n_channels = keys.whole("NBITS", 1, 64, 8), keys.whole("OBSNCHAN", 1, _MOST)
    n_inputs, n_parts = keys.whole("NPOL", 1, 4), 2
    if n_inputs == 3:
        raise keys.wrong("NPOL", "1, 2 or 4")
    if keys.text("DATATYPE").upper() not in ("", "INTEGER"):
        raise keys.wrong("DATATYPE", "INTEGER")
    if n_channels == 1 and n_inputs < 4:
        cycles = abs(_channel_width(keys, 1) * 10**6 * (keys.stated("TBIN") or 0))
        n_parts = 2 if abs(cycles - 1) < 0.01 else 1
        if n_parts == 1 and abs(cycles - 0.5) > 0.01:
            notes.append(
                f"{name}: its one channel is read as real, as baseband reads it. If it is complex, "
                "mend OBSBW to be 1 / TBIN."
            )
    n_polarizations = min(n_inputs, 2)
    if n_inputs == n_parts == 2 and hints.order in ("FT", "TF"):
        n_polarizations = 1
    elif n_inputs == n_parts == 2 and keys.values.get("SRC_NAME") == "unset":
        notes.append(
            f"{name}: NPOL 2 is read as two polarizations. If it means the two parts of one, as "
            "when baseband writes it, give --order FT."
        )
    order = "TFP" if keys.text("PKTFMT") == "SIMPLE" else "FTP"
    layout = CellLayout(bits, n_parts, n_polarizations, n_channels, order)
    n_samples, rest = divmod(8 * block_bytes, layout.sample_bits)
    layout = replace(layout, heap=n_samples)
    layout.check(name)
    if rest:
        raise keys.wrong("BLOCSIZE", f"whole samples of {layout.sample_bits} bits")
    return layout, notes


def _index_unit(source: Bytes, headers: _Headers, step: int) -> tuple[int, Fraction, list[str]]:
    """The first block's PKTIDX, how many samples it counts, and notes.

    It counts packets of PKTSIZE bytes, or PIPERBLK to a block, or samples: whichever the first
    blocks bear out. If none, the least step between them is one block, as rawspec has it.
    """
    keys = headers.first
    keys.whole("PKTIDX", -_MOST, _MOST)
    stated = []
    if (per_block := keys.stated("PIPERBLK") or 0) > 0:
        stated.append(Fraction(per_block))
    if (packet_bytes := keys.stated("PKTSIZE") or 0) > 0:
        stated.append(Fraction(step * headers.sample_bits, 8) / packet_bytes)
    stamps: list[int] = []
    for slab in first_slabs(source, replace(headers, sample_bits=8), 0):
        stamps += [] if slab.fault else [slab.origin]
        steps = [later - stamp for stamp, later in pairwise(stamps)]
        if len(stamps) == _N_STAMPS or (steps and steps[0] in stated):
            break
    if not stamps:
        raise keys.wrong("PKTIDX", "a whole number")
    notes, forward = [], [size for size in steps if size > 0]
    unit = next((size for size in [*stated, Fraction(step)] if size in forward), None)
    if len(steps) > 1 and not any(steps):
        raise QcorrError(
            f"{keys.name}: PKTIDX is the same in its first blocks, so their times are unknown. "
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
                f"{keys.name}: took a step of {unit} in PKTIDX as one block, which neither PKTSIZE "
                "nor PIPERBLK confirms. If that is wrong, mend PIPERBLK in the headers."
            )
    return earliest(stamps, unit), step / unit, notes


def _index_zero(keys: HeaderValues) -> Fraction:
    """The time at which PKTIDX was 0."""
    if keys.stated("PIPERBLK") and (unix_time := keys.stated("SYNCTIME")):
        days, seconds = divmod(unix_time, timescale.DAY)
        return keys.midnight("SYNCTIME", _UNIX_MJD + days) + seconds
    midnight = keys.midnight("STT_IMJD", keys.whole("STT_IMJD", 0, _MOST))
    return midnight + keys.number("STT_SMJD") + keys.number("STT_OFFS", 0)


def _time_of(part: Files, name: str) -> tuple[Fraction, Fraction] | None:
    found = _keys_at(part, 0, (MAX_CARDS + 1) * _CARD, name)
    return found and (_index_zero(found[0]), found[0].number("PKTIDX"))


def _check_parts(source: Files, headers: _Headers) -> None:
    name = headers.first.name
    for at in source.bounds[1:-1]:
        if found := _keys_at(source, at, headers.most_bytes, name):
            is_same_scan = _index_zero(found[0]) == _index_zero(headers.first)
            if not (is_same_scan and headers.is_alike(found[0])):
                raise not_one_recording(name, source, at)


def _bands(keys: HeaderValues, layout: CellLayout, n_antennas: int) -> list[StatedBand]:
    n_channels = layout.n_channels // n_antennas
    hands = polarization_names(keys.text("FD_POLN"), layout.n_polarizations)
    return stated_bands(
        keys.stated("OBSFREQ"),
        _channel_width(keys, n_channels),
        n_channels,
        layout.n_parts == 2,
        [hand for hand in hands for _ in range(n_antennas)],
    )


def _packing(
    source: Bytes, keys: HeaderValues, layout: CellLayout, slabs: list[DataBlock], hints: Hints
) -> tuple[CellPacking, list[str]]:
    """Below 8 bits there are two codings, and the order within a byte goes with each.

    Breakthrough Listen and rawspec begin at the highest bits, with two's complement at 4 bits and
    falling levels at 2. dspsr begins at the lowest, with offset binary.
    """
    name, bits = keys.name, layout.bits
    cells = some_cells(source, layout, slabs)
    is_vla = keys.text("BACKEND").upper() in _VLA_BACKENDS
    is_signed, notes = settle_sign(cells, layout, bits > 2 and not is_vla, hints, name)
    is_falling = bits == 2 and not (is_signed or is_vla or hints.unsigned)
    if bits < 8 and (is_signed or is_falling):
        layout = replace(layout, high_first=True)
        cells = some_cells(source, layout, slabs)
    packing, scale_notes = make_packing(cells, layout, is_signed, name)
    if is_falling:
        packing = replace(packing, coding=replace(packing.coding, level_of_code=(3, 2, 1, 0)))
        notes.append(
            f"{name}: its 2-bit codes are read as Breakthrough Listen writes them. For dspsr's, "
            "which rise and begin at a byte's lowest bits, give --unsigned."
        )
    return packing, notes + scale_notes


def open_guppi(source: Files | Pipe, hints: Hints, name: str) -> SlabRecording:
    """Open what `is_guppi` has recognized."""
    source = in_time_order(source, lambda part: _time_of(part, name), name)
    keys, header_bytes = _first_keys(source, name)
    block_bytes = keys.whole("BLOCSIZE", 1, MAX_SLAB_BYTES)
    layout, notes = _layout(keys, block_bytes, hints)
    step = layout.heap - keys.whole("OVERLAP", 0, layout.heap - 1, 0)
    n_antennas = keys.whole("NANTS", 0, layout.n_channels, 1) or 1
    n_channels, rest = divmod(layout.n_channels, n_antennas)
    if rest:
        raise keys.wrong("NANTS", "a divisor of OBSNCHAN")
    if n_antennas > 1:
        notes.append(
            f"{name}: each polarization holds {n_antennas} antennas of {n_channels} channel(s), "
            f"one after another. --pairs 0:{n_channels} pairs the first two antennas."
        )
    band_rate = abs(_channel_width(keys, n_channels)) * 10**6 * 2 / layout.n_parts
    rate = settle_rate(keys, "TBIN", Fraction(1), band_rate, hints.sample_rate)

    marker = 0, source.read(0, 9)
    headers = _Headers(keys, marker, header_bytes, block_bytes, layout.heap, layout.sample_bits)
    if isinstance(source, Files):
        _check_parts(source, headers)
    first_index, index_samples, index_notes = _index_unit(source, headers, step)
    headers = replace(headers, first_index=first_index, index_samples=index_samples)
    epoch = _index_zero(keys) + int(first_index * index_samples) / rate
    walk = Walk(name, "GUPPI", source, headers, step, last_sample(name, epoch, rate))
    slabs = walk.landmarks()
    if isinstance(source, Pipe):
        slabs = telling_slabs(source, layout, walk.findings(0))
    packing, coding_notes = _packing(source, keys, layout, slabs, hints)
    description = replace(
        describe(name, "GUPPI", source, packing.coding, rate, epoch, slabs),
        two_polarizations=layout.n_polarizations == 2,
        station=keys.values.get("TELESCOP") or None,
        bands=_bands(keys, layout, n_antennas),
        band_zero="centre" if layout.n_parts == 2 else None,
        notes=notes + index_notes + coding_notes,
    )
    return SlabRecording(description, source, packing, walk.findings)
