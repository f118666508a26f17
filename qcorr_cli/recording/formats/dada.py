"""DADA: parts that each begin with a header of keys and values, in plain text."""

import re
from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import pairwise

from qcorr_cli import timescale
from qcorr_cli.errors import QcorrError
from qcorr_cli.recording.blocks.cells import CellLayout
from qcorr_cli.recording.blocks.index import (
    MAX_SLAB_BYTES,
    DataBlock,
    Finding,
    Loss,
    Sequence,
    arrival,
    fill,
    patiently,
)
from qcorr_cli.recording.blocks.keys import (
    HeaderValues,
    last_sample,
    polarization_names,
    settle_rate,
    stated_bands,
)
from qcorr_cli.recording.blocks.packing import make_packing, settle_sign, some_cells, telling_slabs
from qcorr_cli.recording.blocks.recording import PIECE_BYTES, SlabRecording, describe
from qcorr_cli.recording.blocks.walk import in_time_order, not_one_recording
from qcorr_cli.recording.containers.sources import Bytes, Files, Pipe
from qcorr_cli.recording.formats.dada_layouts import choose_layout, shape_of, unless_refuted
from qcorr_cli.recording.interface import Hints

MAX_HEADER_BYTES = 1 << 20
MAX_PARTS = 1 << 17
"""A day of parts of one second each. Their headers are all read on opening."""
_USUAL_HEADER_BYTES = 4096
_MOST_BYTES = 1 << 62
_KEY = re.compile(rb"^[ \t]*([A-Za-z_]\w*)[ \t]+([^\s#]+)", re.MULTILINE)
_SHARED_KEYS = ("NBIT", "NDIM", "NPOL", "NCHAN", "TSAMP", "FREQ", "BW")
"""Parts of one recording agree in these."""


def _values(head: bytes) -> dict[str, str]:
    """Where a key is repeated, psrdada takes the first."""
    text = head.partition(b"\0")[0].partition(b"# end of header")[0]
    pairs = reversed(_KEY.findall(text))
    return {key.decode().upper(): value.decode("ascii", "replace") for key, value in pairs}


def is_dada(head: bytes) -> bool:
    """Whether these bytes begin with a header."""
    values = _values(head[:_USUAL_HEADER_BYTES])
    is_text = re.match(rb"[\t-\r -~]{8}", head) is not None
    return is_text and ("HDR_SIZE" in values or {"NBIT", "TSAMP"} <= values.keys())


def _header_bytes(keys: HeaderValues) -> int:
    return keys.whole("HDR_SIZE", 0, MAX_HEADER_BYTES, 0) or _USUAL_HEADER_BYTES


def _keys_at(source: Bytes, offset: int, name: str) -> HeaderValues | None:
    head = source.read(offset, _USUAL_HEADER_BYTES)
    if not is_dada(head):
        return None
    size = _header_bytes(HeaderValues(name, "DADA", _values(head)))
    fill(source, offset + size)
    keys = HeaderValues(name, "DADA", _values(source.read(offset, size)))
    if _header_bytes(keys) != size:
        raise QcorrError(f"{name}: its DADA header is longer than HDR_SIZE says. Mend the header.")
    return keys


def _start_time(keys: HeaderValues) -> tuple[Fraction | None, list[str]]:
    """The time of the observation's byte 0, and notes."""
    utc, mjd = None, keys.stated("MJD_START")
    if match := re.fullmatch(r"(\d{4}-\d\d?-\d\d?)[-T_]([\d:.]{3,40})Z?", keys.text("UTC_START")):
        try:
            utc = timescale.parse_utc(f"{match[1]}T{match[2]}")
        except ValueError:
            utc = None
    picoseconds = keys.number("PICOSECONDS", 0) / 10**12
    if not mjd:
        return (None if utc is None else utc + picoseconds), []
    begins, ends = (keys.midnight("MJD_START", int(mjd) + days) for days in (0, 1))
    time = Fraction(round((begins + mjd % 1 * (ends - begins)) * timescale.NANO), timescale.NANO)
    if utc is None:
        is_whole_second = abs(time - round(time)) < 1e-6
        return (round(time) + picoseconds if picoseconds and is_whole_second else time), []
    # UTC_START is exact, where MJD_START is the same time cut to its last digit.
    last_digit = Fraction(timescale.DAY, 10 ** len(keys.text("MJD_START").partition(".")[2]))
    if picoseconds or abs(time - utc) <= last_digit:
        return utc + picoseconds, []
    note = (
        f"{keys.name}: UTC_START says {timescale.iso_time(utc)}, but MJD_START says "
        f"{timescale.iso_time(time)}, which is used."
    )
    return time, [note] * (abs(time - utc) >= 1)


def _byte_offset(keys: HeaderValues) -> int:
    return keys.whole("OBS_OFFSET", 0, _MOST_BYTES, 0)


@dataclass(frozen=True)
class _Parts:
    """Places the parts of the recording whose first header is `first`."""

    first: HeaderValues
    layout: CellLayout
    rate: Fraction

    @property
    def grain_bytes(self) -> int:
        return self.layout.grain * self.layout.sample_bits // 8

    def beginning(self, keys: HeaderValues) -> tuple[int, int]:
        """The bytes to skip after a header, and the sample that follows, counted from byte 0."""
        offset, skip = _byte_offset(keys), 0
        if keys.whole("FILE_SIZE", 0, _MOST_BYTES, 0) % self.grain_bytes:
            skip = -offset % self.grain_bytes  # parts are cut without regard to heaps
        return skip, (offset + skip) * 8 // self.layout.sample_bits

    def placed(self, keys: HeaderValues, source: Bytes, at: int) -> tuple[int, int]:
        """Where the samples after the header at `at` begin: their byte, and their number."""
        if any(keys.stated(key) != self.first.stated(key) for key in _SHARED_KEYS):
            raise not_one_recording(keys.name, source, at)
        skip, origin = self.beginning(keys)
        origin -= self.beginning(self.first)[1]
        time, first_time = _start_time(keys)[0], _start_time(self.first)[0]
        if time is not None and first_time is not None:
            origin += round((time - first_time) * self.rate)
        if origin * self.layout.sample_bits % 8:
            raise not_one_recording(keys.name, source, at)
        return at + _header_bytes(keys) + skip, origin

    def between(self, offset: int, end: int, origin: int) -> Iterator[DataBlock | Loss]:
        """The whole heaps in these bytes, and the rest."""
        n_grains, rest = divmod(max(end - offset, 0), self.grain_bytes)
        if n_grains:
            yield DataBlock(offset, end, origin, origin, origin + n_grains * self.layout.grain)
        if rest:
            yield Loss("stray_bytes", rest)

    def in_files(
        self, source: Files, headers: list[tuple[int, HeaderValues, int]]
    ) -> Iterator[Finding]:
        """`headers` are as `_index` gives them."""
        position = 0
        for at, keys, end in headers:
            yield Loss("stray_bytes", at - position)
            offset, origin = self.placed(keys, source, at)
            yield from self.between(offset, end, origin)
            position = end
        yield Loss("stray_bytes", source.size - position)

    def in_pipe(self, pipe: Pipe) -> Iterator[Finding]:
        """In pieces of at most half a second, to keep rows coming. A header may come anywhere."""
        most = min(8 * PIECE_BYTES // self.layout.sample_bits, max(int(self.rate / 2), 4096))
        length = max((1 << most.bit_length() - 1) // self.layout.grain, 1) * self.layout.grain
        n_bytes = length * self.layout.sample_bits // 8
        marker = b"HDR_SIZE" if "HDR_SIZE" in self.first.values else b"TSAMP"
        opening = pipe.read(0, 8)
        at: int | None = 0
        while at is not None and (keys := _keys_at(pipe, at, self.first.name)):
            offset, origin = self.placed(keys, pipe, at)
            at = None
            while at is None and (offset < pipe.size or not pipe.ended):
                yield from arrival(pipe, offset, offset + n_bytes + 2 * _USUAL_HEADER_BYTES)
                at = _next_header(pipe, offset, offset + n_bytes, opening, marker)
                end = min(offset + n_bytes, pipe.size) if at is None else at
                yield from self.between(offset, end, origin)
                offset, origin = offset + n_bytes, origin + length


def _next_header(pipe: Pipe, start: int, stop: int, opening: bytes, marker: bytes) -> int | None:
    """The offset of the first header that begins from `start` up to and at `stop`.

    Like the first, it begins with `opening` and holds `marker`.
    """
    data, at = pipe.read(start, stop - start + 2 * _USUAL_HEADER_BYTES), -1
    while (at := data.find(marker, at + 1)) >= 0:
        begins = data.rfind(opening, max(at - _USUAL_HEADER_BYTES, 0), at + len(opening))
        if 0 <= begins <= stop - start and is_dada(data[begins : begins + _USUAL_HEADER_BYTES]):
            return start + begins
    return None


def _index(source: Files, name: str) -> list[tuple[int, HeaderValues, int]]:
    """Each header's offset and keys, and where its samples end.

    FILE_SIZE is believed only if another header or a file's end lies there: it is often stale.
    """
    bounds = sorted(set(source.bounds))
    heads = [at for at in bounds if is_dada(source.read(at, _USUAL_HEADER_BYTES))]
    found: list[tuple[int, HeaderValues, int]] = []
    for at, limit in pairwise([*heads, source.size]):
        while at < limit and (keys := _keys_at(source, at, name)):
            if len(found) == MAX_PARTS:
                raise QcorrError(
                    f"{name} has more parts than the limit of {MAX_PARTS:,}. Name fewer at a time."
                )
            offset = at + _header_bytes(keys)
            end = offset + keys.whole("FILE_SIZE", 0, _MOST_BYTES, 0)
            if not offset < end <= limit or not (
                source.ends_a_file(end) or is_dada(source.read(end, _USUAL_HEADER_BYTES))
            ):
                end = bounds[bisect_right(bounds, at)]
            found.append((at, keys, end))
            at = end
    return found


def _time_of(part: Files, name: str) -> tuple[Fraction, int] | None:
    keys = _keys_at(part, 0, name)
    return (_start_time(keys)[0] or Fraction(0), _byte_offset(keys)) if keys else None


def open_dada(source: Files | Pipe, hints: Hints, name: str) -> SlabRecording:
    """Open what `is_dada` has recognized."""
    source = in_time_order(source, lambda part: _time_of(part, name), name)
    keys = _keys_at(source, 0, name)
    assert keys
    shape = shape_of(keys)
    headers = _index(source, name) if isinstance(source, Files) else []
    part_bytes = keys.whole("FILE_SIZE", 0, _MOST_BYTES, 0)
    if headers:
        part_bytes = headers[0][2] - _header_bytes(keys)
    layout, usually_signed, notes = choose_layout(keys, shape, hints.order, part_bytes)
    layout.check(name)
    if not headers and layout.grain * layout.sample_bits > 8 * MAX_SLAB_BYTES:
        raise QcorrError(f"{name}: a heap of over 1 GiB cannot be held from a pipe. Name the file.")

    width = (keys.stated("BW") or Fraction(0)) / shape.n_channels
    band_rate = abs(width) * 10**6 * 2 / shape.n_parts
    rate = settle_rate(keys, "TSAMP", Fraction(1, 10**6), band_rate, hints.sample_rate)
    time, time_notes = _start_time(keys)
    if time is None:
        time = hints.ref_time or Fraction(0)
        time_notes = [
            f"{name}: its header gives neither UTC_START nor MJD_START; assumed "
            f"{timescale.iso_time(time)}. If that is wrong, give --ref-time."
        ]
    parts = _Parts(keys, layout, rate)
    epoch = time + parts.beginning(keys)[1] / rate
    last = last_sample(name, epoch, rate)

    def findings(start: int) -> Iterator[Finding]:
        sequence = Sequence(name, None, 0, last)
        if isinstance(source, Pipe):
            return sequence.order(parts.in_pipe(source))
        return sequence.order(parts.in_files(source, headers))

    if isinstance(source, Pipe):
        slabs = telling_slabs(source, layout, findings(0))
    else:
        slabs = list(patiently(findings(0), source))
    if not slabs:
        raise QcorrError(
            f"{name} is DADA, but no whole sample or heap follows its header. Name the file that "
            "holds the samples."
        )
    looked_at = [slabs[0], slabs[len(slabs) // 2], slabs[-1]]
    cells = some_cells(source, layout, looked_at)
    if layout.bits == 2 and layout.high_first:
        layout, notes = unless_refuted(layout, cells, name)
        cells = some_cells(source, layout, looked_at)
    is_signed, sign_notes = settle_sign(cells, layout, usually_signed, hints, name)
    packing, scale_notes = make_packing(cells, layout, is_signed, name)

    # dspsr takes a complex band as centred on its zero unless DSB says otherwise.
    is_centred = shape.n_parts == 2 and keys.stated("DSB") in (None, 1)
    hands = polarization_names(keys.text("BASIS"), shape.n_polarizations)
    description = replace(
        describe(name, "DADA", source, packing.coding, rate, epoch, slabs),
        two_polarizations=shape.n_polarizations == 2,
        station=keys.values.get("TELESCOPE"),
        bands=stated_bands(keys.stated("FREQ"), width, shape.n_channels, is_centred, hands),
        band_zero=("centre" if is_centred else "edge") if shape.n_parts == 2 else None,
        notes=notes + time_notes + sign_notes + scale_notes,
    )
    return SlabRecording(description, source, packing, findings)
