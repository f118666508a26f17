"""Open a VDIF or Mark5B recording in any container, describe it, and start cursors in it."""

from dataclasses import replace
from fractions import Fraction
from functools import lru_cache
from pathlib import Path

import numpy as np

from qcorr_cli.array_helpers import IntArray, select
from qcorr_cli.errors import QcorrError
from qcorr_cli.recording.containers.byte_sources import ByteSource, Files, FileSegments, end_to_end
from qcorr_cli.recording.containers.file_grouping import RecordingPart, parts_of
from qcorr_cli.recording.containers.pipes import Pipe
from qcorr_cli.recording.frames.file_arrangement import arrange_datastreams
from qcorr_cli.recording.frames.format_detection import detect_frame_format
from qcorr_cli.recording.frames.frame_format import (
    THREAD_IDS,
    Datastream,
    DetectedFormat,
    FrameFormat,
    Frames,
    NeedsFormat,
    read_header,
)
from qcorr_cli.recording.frames.frame_index import FrameIndex
from qcorr_cli.recording.frames.frame_losses import out_of_order
from qcorr_cli.recording.frames.header_scan import (
    HeaderScan,
    HeaderScanner,
    rate_from_frames,
    reorder_limit,
    scan_file_headers,
    scan_pipe_headers,
)
from qcorr_cli.recording.frames.payload_reading import Payloads
from qcorr_cli.recording.frames.sign_and_scale_detection import settle_coding
from qcorr_cli.recording.frames.time_stamps_and_duplicates import (
    Timeline,
    clashing_share,
    shared_stamps,
)
from qcorr_cli.recording.packed_samples import Coding
from qcorr_cli.recording.recording_interface import (
    MAX_STREAMS,
    Mapper,
    ReadingHints,
    Recording,
    RecordingDescription,
    StatedBand,
)
from qcorr_cli.recording.time_ordered_cursor import ENDLESS, Cursor
from qcorr_cli.unit_formatting import hertz

_MAX_CLASHING_SHARE = 0.25
"""The largest share of stamps with two signals that passes for a slip of the clock."""
_UNKNOWN_FRAME_RATE = 1 << 24
"""The stand-in for an unknown frame rate, so high that any frame fits in the one second allowed."""


def recognize_framed(source: Files | Pipe, name: str) -> tuple[str, bool] | None:
    """Return a framed format's name and whether it has 4 bits or more, or None for no frames."""
    try:
        detected = detect_frame_format(_by_name(source, name), ReadingHints(), name)
    except NeedsFormat as need:
        return need.family, False
    if detected is None:
        return None
    return detected.format.shape.family, detected.format.shape.bits >= 4


def open_framed(source: Files | Pipe, hints: ReadingHints, name: str) -> Recording:
    """Open a recording that `recognize_framed` has recognized."""
    detected = detect_frame_format(_by_name(source, name), hints, name)
    if detected is None:
        raise QcorrError(f"{name} changed while it was read. Run again when it is stable.")
    if isinstance(source, Pipe):
        return FramedRecording(source, [Datastream(0, ENDLESS)], [], detected, hints, name)
    parts = _parts(source, name)
    arrangement = arrange_datastreams(parts, detected.format, name)
    offset = detected.offset if len(parts) == 1 else 0
    detected = replace(detected, offset=offset, notes=arrangement.notes + detected.notes)
    return FramedRecording(
        arrangement.source, arrangement.datastreams, source.paths, detected, hints, name
    )


def _by_name(source: Files | Pipe, name: str) -> ByteSource:
    """Return the bytes without their containers, part after part in the order of their names."""
    if isinstance(source, Pipe):
        return source
    return end_to_end([part.source for part in _parts(source, name)])


@lru_cache(maxsize=2)
def _parts(files: Files, name: str) -> list[RecordingPart]:
    """Return the parts, cached from recognizing to opening since each Mark6 block costs a seek."""
    return parts_of(files, name)


class FramedRecording:
    """A `Recording` that consists of frames, as VDIF and Mark5B do."""

    def __init__(
        self,
        source: ByteSource,
        datastreams: list[Datastream],
        paths: list[Path],
        detected: DetectedFormat,
        hints: ReadingHints,
        name: str,
    ) -> None:
        self._source, self._format = source, detected.format
        format, shape = detected.format, detected.format.shape
        if isinstance(source, Pipe):
            header_scan = scan_pipe_headers(
                source, format, datastreams[0], bool(hints.sample_rate or hints.format)
            )
        else:
            header_scan = scan_file_headers(source, format, datastreams, detected.offset)
        ids, self._datastreams = header_scan.thread_ids, header_scan.datastreams
        if not len(header_scan.frames):
            raise QcorrError(
                f"{name} is {shape.family}, but no whole, valid frame was found in it: they are "
                "cut, marked invalid or filled. Check the recorder."
            )
        if len(ids) * shape.n_channels > MAX_STREAMS:
            raise QcorrError(
                f"{name} has {len(ids) * shape.n_channels} streams, and the limit is "
                f"{MAX_STREAMS}. Split it by thread."
            )
        headers = self._headers(header_scan.frames.offset[:: len(header_scan.frames) // 32 | 1])
        typical, station = headers[len(headers) // 2], self._station(headers, name)
        if clashing_share(header_scan.frames) > _MAX_CLASHING_SHARE:
            raise shared_stamps(name)
        rate, notes = rate_from_frames(
            header_scan.counts,
            shape.samples_per_frame,
            format.header_rates(typical),
            format.has_sure_rate(typical),
            _given_rate(hints, format, len(ids), name),
            name,
        )
        per_second = int(rate / shape.samples_per_frame) if rate else _UNKNOWN_FRAME_RATE
        frames = _with_sound_numbers(
            header_scan, per_second if rate else header_scan.counts.at_least
        )
        if rate is None and np.ptp(frames.second):
            raise QcorrError(
                f"{name} spans several seconds but does not show its rate. Give --sample-rate."
            )
        coding = Coding(min(shape.bits, 8), shape.n_channels, shape.is_complex, ())
        payloads, coding_notes = settle_coding(
            Payloads(source, shape, replace(coding, level_of_code=format.level_of_code())),
            frames.offset + format.header_bytes,
            np.searchsorted(ids, frames.thread),
            hints.signed,
            name,
        )
        self.description = RecordingDescription(
            name=name,
            format=shape.family,
            coding=payloads.coding,
            thread_ids=[thread % THREAD_IDS for thread in ids],
            sample_rate=rate,
            epoch=Fraction(int(frames.second.min())),
            starts=[],
            stops=None,
            paths=paths,
            thread_paths=self._thread_paths(header_scan.frames, ids),
            two_polarizations=len(ids) == 2,
            station=station,
            format_string=shape.format_string(rate, len(ids)),
            date_assumed=not shape.traits.states_full_date and hints.ref_time is None,
            bands=self._bands(frames, ids),
            notes=detected.notes + notes + coding_notes,
            leap_seconds=format.leap_seconds(typical),
        )
        # Datastreams share the limit, since each may be indexed that far ahead of the counting.
        limit = reorder_limit(source, format) // min(len(datastreams), 8)
        self._timeline = Timeline(self.description, payloads, format, per_second, ids, limit)
        self._find_ends(frames, header_scan.is_complete)

    def _headers(self, offsets: IntArray) -> list[IntArray]:
        return [read_header(self._source, self._format, offset) for offset in offsets.tolist()]

    def _thread_paths(self, frames: Frames, ids: list[int]) -> list[Path]:
        """Return the file in which each thread's first frame begins, or nothing for a pipe."""
        if not isinstance(self._source, FileSegments):
            return []
        offsets = [int(frames.offset[(frames.thread == thread).argmax()]) for thread in ids]
        return [next(self._source.file_ranges(at, at + 1))[1][0] for at in offsets]

    def _bands(self, frames: Frames, ids: list[int]) -> list[StatedBand]:
        """Give each thread's channels the sideband that most of its first few headers state."""
        bands = []
        for thread in ids:
            headers = self._headers(frames.offset[frames.thread == thread][:3])
            stated = [self._format.is_lower(header) for header in headers]
            is_lower = max(stated, key=stated.count, default=None)
            bands += [StatedBand(is_lower=is_lower)] * self._format.shape.n_channels
        return bands if any(band.is_lower is not None for band in bands) else []

    def _station(self, headers: list[IntArray], name: str) -> str | None:
        """Return the station's id. Refuse two under one thread id, which would be mixed."""
        stations = [self._format.station(header) for header in headers]
        frames = self._format.parse(np.stack(headers, 1), np.zeros(len(headers), np.int64))
        threads = frames.thread.tolist()
        seen = list(zip(threads, stations, strict=True))
        common = {pair for pair in seen if seen.count(pair) >= max(2, len(seen) / 5)}
        if len({thread for thread, _ in common}) < len(common):
            names = " and ".join(sorted({str(station) for _, station in common}))
            raise QcorrError(
                f"{name} mixes stations {names} under one thread id. Give each in its own file."
            )
        return max(stations, key=stations.count)

    def _find_ends(self, frames: Frames, is_complete: bool) -> None:
        """Enter each thread's first and last sample in the description."""
        description, frame_samples = self.description, self._format.shape.samples_per_frame
        slots = self._timeline.slots(frames)
        latest: dict[int, int] = {}
        limit = self._timeline.reorder_limit
        for datastream in self._datastreams:
            inside = slice(*frames.offset.searchsorted([datastream.start, datastream.stop]))
            offsets, seen_slots = frames.offset[inside], slots[inside]
            for thread in datastream.threads if len(seen_slots) else ():
                latest[thread] = max(latest.get(thread, 0), int(seen_slots.max()))
            # A header scan that sees the disorder refuses before any row is written.
            earlier = offsets.searchsorted(offsets - limit, side="right") - 1
            if np.count_nonzero((earlier >= 0) & (seen_slots < seen_slots[earlier])) > 0.02 * len(
                seen_slots
            ):
                raise out_of_order(description.name, limit)
        stops = []
        for thread in self._timeline.thread_ids:
            seen_slots = slots[frames.thread == thread]
            seen_slots = seen_slots if len(seen_slots) else slots
            description.starts.append(int(seen_slots.min()) * frame_samples)
            last = max(int(seen_slots.max()), 0 if is_complete else latest.get(thread, 0))
            stops.append((last + 1) * frame_samples)
        if is_complete or not isinstance(self._source, Pipe):
            description.stops = stops

    def cursor(self, threads: list[int], start: int, mapper: Mapper) -> Cursor:
        """Return a cursor from sample `start`, which reads only the datastreams of these
        threads."""
        offsets = {}
        for datastream in self._datastreams:
            if present := [
                thread
                for thread in threads
                if self._timeline.thread_ids[thread] in datastream.threads
            ]:
                offsets[datastream] = self._seek(datastream, present, start)
        index = FrameIndex(self._timeline, threads, start, offsets, mapper)
        return Cursor(index, self._source, len(self._timeline.thread_ids))

    def bytes_read(self) -> int:
        """Return the number of bytes that this process has read from the recording so far."""
        return self._source.n_read

    def _seek(self, datastream: Datastream, threads: list[int], start: int) -> int:
        """Return an offset before which no frame of these threads is as late as sample `start`."""
        timeline, starts = self._timeline, self.description.starts
        if isinstance(self._source, Pipe) or start <= max(starts[thread] for thread in threads):
            return datastream.start
        slot, slots = start // self._format.shape.samples_per_frame, timeline.slots
        scanner = HeaderScanner(self._source, self._format, datastream)
        crossing = scanner.bisect(
            datastream.start, datastream.stop, lambda seen: bool(np.median(slots(seen)) >= slot)
        )
        # Step back until every thread has been seen well before the start.
        unseen = {timeline.thread_ids[thread] for thread in threads}
        offset, clear, step = crossing, 0, max(1 << 20, scanner.spot_bytes)
        floor = max(datastream.start, crossing - timeline.reorder_limit)
        while offset > floor and (unseen or clear < 2 * step):
            offset = max(offset - step, datastream.start)
            frames = scanner.look(offset, step)
            is_early = slots(frames) < slot
            unseen -= set(frames.thread[is_early].tolist())
            clear = clear + step if is_early.all() else 0
            if offset > datastream.start and len(
                frames
            ):  # a start in mid-frame would pass for damage
                offset += int(frames.offset.min() - offset) % self._format.stride
        return offset


def _with_sound_numbers(header_scan: HeaderScan, per_second: int) -> Frames:
    """Return the frames whose numbers fit this frame rate, or all of them if none does."""
    sound = header_scan.frames.number < per_second
    return select(header_scan.frames, sound) if sound.any() else header_scan.frames


def _given_rate(
    hints: ReadingHints, format: FrameFormat, n_threads: int, name: str
) -> Fraction | None:
    """Return the sample rate from --format or --sample-rate, unless those contradict anything."""
    if not hints.format:
        return hints.sample_rate
    said, rate = hints.format.shape, hints.format.sample_rate
    per_thread = format.shape.n_channels
    if said.n_channels not in (per_thread, per_thread * n_threads):
        raise QcorrError(
            f"--format {hints.format} contradicts {name}, which has {n_threads} thread(s) of "
            f"{per_thread} channel(s). Correct --format, or leave it out."
        )
    if hints.sample_rate and hints.sample_rate != rate:
        raise QcorrError(
            f"--format {hints.format} means a sample rate of {hertz(rate)}, but --sample-rate "
            f"says {hertz(hints.sample_rate)}. Give one of them."
        )
    return rate
