"""Open DADA recordings, whose parts each begin with a header of keywords in plain text."""

import re
from bisect import bisect_right
from codecs import BOM_UTF8
from collections.abc import Iterator
from dataclasses import dataclass, replace
from decimal import Decimal
from fractions import Fraction
from itertools import pairwise
from math import ulp

from qcorr_cli import timescale
from qcorr_cli.errors import QcorrError
from qcorr_cli.recording.blocks.array_unpacking import ArrayLayout
from qcorr_cli.recording.blocks.block_finding_and_ordering import (
    MAX_BLOCK_BYTES,
    BlockSorter,
    DataBlock,
    Finding,
    blocks_only,
    not_one_recording,
    parts_in_time_order,
    pause_until,
)
from qcorr_cli.recording.blocks.block_recording import (
    SECTION_BYTES,
    BlockRecording,
    describe_blocks,
)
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
from qcorr_cli.recording.formats.dada_layouts import layout_notes, possible_layouts, shape_of
from qcorr_cli.recording.loss_statistics import Loss
from qcorr_cli.recording.recording_interface import ReadingHints

MAX_HEADER_BYTES = 1 << 20
"""The largest HDR_SIZE that is accepted."""
MAX_PARTS = 1 << 17
"""The most parts, which covers a day of one-second parts. All their headers are read on opening."""
_USUAL_HEADER_BYTES = 4096
_MAX_STATED_BYTES = 1 << 62
_JD_OF_MJD_ZERO = 2400000.5
_DOUBLE_MJD_EXPONENT = -11
"""The power of ten of the last digit that a double holds of an MJD."""
_KEY = re.compile(rb"^[ \t]*([A-Za-z_]\w*)[ \t]+([^\s#]+)", re.MULTILINE)
_SHARED_KEYWORDS = ("NBIT", "NDIM", "NPOL", "NCHAN", "TSAMP", "FREQ", "BW")
"""The keywords in which all parts of one recording agree."""


def _values(head: bytes) -> dict[str, str]:
    """Return a header's values by keyword. Of a repeated one the first counts, as in psrdada."""
    text = head.removeprefix(BOM_UTF8).partition(b"\0")[0].partition(b"# end of header")[0]
    pairs = reversed(_KEY.findall(text))
    return {key.decode().upper(): value.decode("ascii", "replace") for key, value in pairs}


def recognizes(head: bytes) -> bool:
    """Return True if these bytes begin with a DADA header."""
    values = _values(head[:_USUAL_HEADER_BYTES])
    is_text = re.match(rb"[\t-\r -~]{8}", head.removeprefix(BOM_UTF8)) is not None
    return is_text and ("HDR_SIZE" in values or {"NBIT", "TSAMP"} <= values.keys())


def _header_bytes(keywords: HeaderValues) -> int:
    return keywords.whole("HDR_SIZE", 0, MAX_HEADER_BYTES, 0) or _USUAL_HEADER_BYTES


def _header_at(source: ByteSource, offset: int, name: str) -> HeaderValues | None:
    """Return the keywords of the header at `offset`, or None if there is none."""
    head = source.read(offset, _USUAL_HEADER_BYTES)
    if not recognizes(head):
        return None
    size = _header_bytes(HeaderValues(name, "DADA", _values(head)))
    source.wait_for(offset + size)
    keywords = HeaderValues(name, "DADA", _values(source.read(offset, size)))
    if _header_bytes(keywords) != size:
        raise QcorrError(f"{name}: its DADA header is longer than HDR_SIZE says. Mend the header.")
    if head.startswith(BOM_UTF8) and _is_lengthened(source, offset + size, keywords):
        return replace(keywords, values=keywords.values | {"HDR_SIZE": str(size + len(BOM_UTF8))})
    return keywords


def _is_lengthened(source: ByteSource, end: int, keywords: HeaderValues) -> bool:
    """Return True if an editor's byte-order mark has pushed a header's padding past its `end`."""
    if isinstance(source, Files):
        n_bytes = min((bound for bound in source.bounds if bound >= end), default=end) - end
        # Data fill whole words, unless FILE_SIZE says otherwise or the file was cut.
        n_spare = (n_bytes - keywords.whole("FILE_SIZE", 0, _MAX_STATED_BYTES, 0)) % 4
        if n_spare == 0:
            return False
    source.wait_for(end + len(BOM_UTF8))
    return set(source.read(end - 1, 1 + len(BOM_UTF8)) or b"?") <= set(b"\0 \n#")


def _start_time(keywords: HeaderValues) -> tuple[Fraction | None, list[str]]:
    """Return the time of the observation's byte 0, or None if it is not stated, and notes."""
    utc, mjd = None, keywords.stated("MJD_START")
    if match := re.fullmatch(
        r"(\d{4}-\d\d?-\d\d?)[-T_]([\d:.]{3,40})Z?", keywords.text("UTC_START")
    ):
        try:
            utc = timescale.parse_utc(f"{match[1]}T{match[2]}")
        except ValueError:
            utc = None
    picoseconds = keywords.number("PICOSECONDS", 0) / 10**12
    if not mjd:
        return (None if utc is None else utc + picoseconds), []
    begins, ends = (keywords.midnight("MJD_START", int(mjd) + days) for days in (0, 1))
    time = Fraction(
        round((begins + mjd % 1 * (ends - begins)) * timescale.NS_PER_SECOND),
        timescale.NS_PER_SECOND,
    )
    precision = _mjd_precision(keywords.text("MJD_START"))
    if utc is None:
        is_whole_second = abs(time - round(time)) < (1e-6 if picoseconds else min(precision, 5e-5))
        return (round(time) + picoseconds if is_whole_second else time), []
    # UTC_START is exact, where MJD_START is the same time but rounded.
    if picoseconds or abs(time - utc) <= (precision if "PICOSECONDS" not in keywords.values else 1):
        return utc + picoseconds, []
    note = (
        f"{keywords.name}: UTC_START says {timescale.iso_time(utc)}, but MJD_START says "
        f"{timescale.iso_time(time)}, which is used."
    )
    last_digit = Fraction(1, 10 ** len(keywords.text("UTC_START").partition(".")[2]))
    return time, [note] * (abs(time - utc) >= last_digit)


def _mjd_precision(text: str) -> float:
    """Return the seconds to which an MJD is good: its last digit, and that of any double it was."""
    stated = Decimal(text.upper().replace("D", "E"))
    # Zeros beyond a double's digits are only padding.
    exponents = (int(own.as_tuple().exponent) for own in (stated, stated.normalize()))
    last_digit = 10.0 ** max(next(exponents), min(next(exponents), _DOUBLE_MJD_EXPONENT))
    rounding = 0.0
    for origin in 0.0, _JD_OF_MJD_ZERO:  # it may have been a Julian date
        held = float(stated) + origin
        if abs(Decimal(held - origin) - stated) <= last_digit / 2:
            rounding = ulp(held)
    return timescale.SECONDS_PER_DAY * (last_digit + rounding)


def _byte_offset(keywords: HeaderValues) -> int:
    return keywords.whole("OBS_OFFSET", 0, _MAX_STATED_BYTES, 0)


@dataclass(frozen=True)
class _DadaParts:
    """The rule that gives a time to each file of a recording, whose first header is `first`."""

    first: HeaderValues
    layout: ArrayLayout
    rate: Fraction
    time: Fraction
    """The time of the observation's byte 0."""
    source: Files | Pipe
    headers: list[tuple[int, HeaderValues, int]]
    """What `_index_headers` found in files."""

    @property
    def epoch(self) -> Fraction:
        """The time of the first part's first sample."""
        return self.time + self.beginning(self.first)[1] / self.rate

    def findings(self, _start: int) -> Iterator[Finding]:
        """Yield all the blocks and losses in time order."""
        name, source = self.first.name, self.source
        sorter = BlockSorter(name, None, 0, last_sample(name, self.epoch, self.rate))
        return sorter.order(
            self.in_pipe(source) if isinstance(source, Pipe) else self.in_files(source)
        )

    def some_blocks(self) -> list[DataBlock]:
        """Return the first, the middle and the last of the blocks that can be had on opening."""
        if isinstance(self.source, Pipe):
            blocks = first_blocks_with_data(self.source, self.layout, self.findings(0))
        else:
            blocks = list(blocks_only(self.findings(0), self.source))
        if not blocks:
            raise QcorrError(
                f"{self.first.name} is DADA, but no whole sample or heap follows its header. Name "
                "the file that holds the samples."
            )
        return [blocks[0], blocks[len(blocks) // 2], blocks[-1]]

    @property
    def grain_bytes(self) -> int:
        """The bytes of the fewest samples that can stand alone."""
        return self.layout.grain * self.layout.sample_bits // 8

    def beginning(self, keywords: HeaderValues) -> tuple[int, int]:
        """Return the bytes to skip after a header, and the next sample, counted from byte 0."""
        offset, skip = _byte_offset(keywords), 0
        if keywords.whole("FILE_SIZE", 0, _MAX_STATED_BYTES, 0) % self.grain_bytes:
            skip = -offset % self.grain_bytes  # parts are cut without regard to heaps
        return skip, (offset + skip) * 8 // self.layout.sample_bits

    def placed(self, keywords: HeaderValues, source: ByteSource, at: int) -> tuple[int, int]:
        """Return the byte and the sample number at which the data of the header at `at` begin."""
        if any(keywords.stated(key) != self.first.stated(key) for key in _SHARED_KEYWORDS):
            raise not_one_recording(keywords.name, source, at)
        skip, origin = self.beginning(keywords)
        origin -= self.beginning(self.first)[1]
        time, first_time = _start_time(keywords)[0], _start_time(self.first)[0]
        if time is not None and first_time is not None:
            origin += round((time - first_time) * self.rate)
        if origin * self.layout.sample_bits % 8:
            raise not_one_recording(keywords.name, source, at)
        return at + _header_bytes(keywords) + skip, origin

    def between(self, offset: int, end: int, origin: int) -> Iterator[DataBlock | Loss]:
        """Yield the whole heaps in these bytes as a block, and the rest as a loss."""
        n_grains, rest = divmod(max(end - offset, 0), self.grain_bytes)
        if n_grains:
            yield DataBlock(offset, end, origin, origin, origin + n_grains * self.layout.grain)
        if rest:
            yield Loss("stray_bytes", rest)

    def in_files(self, source: Files) -> Iterator[Finding]:
        """Yield the blocks and stray bytes of files."""
        position = 0
        for at, keywords, end in self.headers:
            yield Loss("stray_bytes", at - position)
            offset, origin = self.placed(keywords, source, at)
            yield from self.between(offset, end, origin)
            position = end
        yield Loss("stray_bytes", source.size - position)

    def in_pipe(self, pipe: Pipe) -> Iterator[Finding]:
        """Yield a pipe's data in blocks of at most half a second, to keep rows coming.

        A header may come anywhere.
        """
        max_samples = min(
            8 * SECTION_BYTES // self.layout.sample_bits, max(int(self.rate / 2), 4096)
        )
        length = (
            max((1 << max_samples.bit_length() - 1) // self.layout.grain, 1) * self.layout.grain
        )
        n_bytes = length * self.layout.sample_bits // 8
        marker = b"HDR_SIZE" if "HDR_SIZE" in self.first.values else b"TSAMP"
        opening = pipe.read(0, 8)
        at: int | None = 0
        while at is not None and (keywords := _header_at(pipe, at, self.first.name)):
            offset, origin = self.placed(keywords, pipe, at)
            at = None
            while at is None and (offset < pipe.size or not pipe.ended):
                yield from pause_until(pipe, offset, offset + n_bytes + 2 * _USUAL_HEADER_BYTES)
                at = _next_header(pipe, offset, offset + n_bytes, opening, marker)
                end = min(offset + n_bytes, pipe.size) if at is None else at
                yield from self.between(offset, end, origin)
                offset, origin = offset + n_bytes, origin + length


def _next_header(pipe: Pipe, start: int, stop: int, opening: bytes, marker: bytes) -> int | None:
    """Return the offset of the first header that begins from `start` up to and at `stop`.

    Like the recording's first header, it begins with `opening` and holds `marker`.
    """
    data, at = pipe.read(start, stop - start + 2 * _USUAL_HEADER_BYTES), -1
    while (at := data.find(marker, at + 1)) >= 0:
        begins = data.rfind(opening, max(at - _USUAL_HEADER_BYTES, 0), at + len(opening))
        if 0 <= begins <= stop - start and recognizes(data[begins : begins + _USUAL_HEADER_BYTES]):
            return start + begins
    return None


def _index_headers(source: Files, name: str) -> list[tuple[int, HeaderValues, int]]:
    """Return each header's offset and keywords, and the offset at which its samples end.

    FILE_SIZE is believed only if another header or a file's end lies there: it is often stale.
    """
    bounds = sorted(set(source.bounds))
    heads = [at for at in bounds if recognizes(source.read(at, _USUAL_HEADER_BYTES))]
    headers: list[tuple[int, HeaderValues, int]] = []
    for at, limit in pairwise([*heads, source.size]):
        while at < limit and (keywords := _header_at(source, at, name)):
            if len(headers) == MAX_PARTS:
                raise QcorrError(
                    f"{name} has more parts than the limit of {MAX_PARTS:,}. Name fewer at a time."
                )
            offset = at + _header_bytes(keywords)
            end = offset + keywords.whole("FILE_SIZE", 0, _MAX_STATED_BYTES, 0)
            if not offset < end <= limit or not (
                source.ends_a_file(end) or recognizes(source.read(end, _USUAL_HEADER_BYTES))
            ):
                end = bounds[bisect_right(bounds, at)]
            headers.append((at, keywords, end))
            at = end
    return headers


def _time_of(part: Files, name: str) -> tuple[Fraction, int] | None:
    """Return a value by which a file sorts in time, or None if it begins with no header."""
    keywords = _header_at(part, 0, name)
    return (_start_time(keywords)[0] or Fraction(0), _byte_offset(keywords)) if keywords else None


def open_blocks(source: Files | Pipe, hints: ReadingHints, name: str) -> BlockRecording:
    """Open a recording that `recognizes` has accepted as DADA."""
    source = parts_in_time_order(source, lambda part: _time_of(part, name), name)
    keywords = _header_at(source, 0, name)
    assert keywords
    shape = shape_of(keywords)
    headers = _index_headers(source, name) if isinstance(source, Files) else []
    part_bytes = keywords.whole("FILE_SIZE", 0, _MAX_STATED_BYTES, 0)
    if headers:
        part_bytes = headers[0][2] - _header_bytes(keywords)
    layouts, usually_signed, notes = possible_layouts(keywords, shape, hints.order, part_bytes)
    layout = layouts[0]
    layout.check(name)
    if not headers and layout.grain * layout.sample_bits > 8 * MAX_BLOCK_BYTES:
        raise QcorrError(f"{name}: a heap of over 1 GiB cannot be held from a pipe. Name the file.")

    width = (keywords.stated("BW") or Fraction(0)) / shape.n_channels
    band_rate = abs(width) * 10**6 * 2 / shape.n_parts
    rate = rate_from_interval(keywords, "TSAMP", Fraction(1, 10**6), band_rate, hints.sample_rate)
    time, time_notes = _start_time(keywords)
    if time is None:
        time, time_notes = assumed_start(
            keywords, "neither UTC_START nor MJD_START", hints.ref_time
        )
    parts = _DadaParts(keywords, layout, rate, time, source, headers)
    looked_at = parts.some_blocks()
    raw_samples = some_raw_samples(source, layout, looked_at)
    is_signed, sign_notes = settle_sign(raw_samples, layout, usually_signed, hints, name)
    layout, also_possible = detect_layout(source, looked_at, layouts, is_signed)
    notes += layout_notes(name, layout, layouts[0], also_possible)
    if layout != parts.layout:
        parts = replace(parts, layout=layout)
        looked_at = parts.some_blocks()
        raw_samples = some_raw_samples(source, layout, looked_at)
    packing, scale_notes = make_packing(raw_samples, layout, is_signed, name)

    # dspsr takes a complex band as centred on its zero unless DSB says otherwise.
    is_centred = shape.n_parts == 2 and keywords.stated("DSB") in (None, 1)
    hands = polarization_names(keywords.text("BASIS"), shape.n_polarizations)
    description = replace(
        describe_blocks(name, "DADA", source, packing.coding, rate, parts.epoch, looked_at),
        two_polarizations=shape.n_polarizations == 2,
        station=keywords.values.get("TELESCOPE"),
        bands=stated_bands(keywords.stated("FREQ"), width, shape.n_channels, is_centred, hands),
        band_zero=("centre" if is_centred else "edge") if shape.n_parts == 2 else None,
        notes=notes + time_notes + sign_notes + scale_notes,
    )
    return BlockRecording(description, source, packing, parts.findings)
