"""A VDIF or Mark5B recording."""

from dataclasses import replace
from fractions import Fraction
from pathlib import Path

import numpy as np

from qcorr_cli.arrays import IntArray, select
from qcorr_cli.errors import QcorrError
from qcorr_cli.recording.containers.sources import Bytes, Pipe
from qcorr_cli.recording.frames.account import out_of_order
from qcorr_cli.recording.frames.detect import Detected
from qcorr_cli.recording.frames.extents import Payloads
from qcorr_cli.recording.frames.layout import THREAD_IDS, FrameFormat, Frames, Lane, read_header
from qcorr_cli.recording.frames.ordering import FrameCursor
from qcorr_cli.recording.frames.rates import settle_rate
from qcorr_cli.recording.frames.rivals import clashing_share, shared_stamps
from qcorr_cli.recording.frames.signs import settle_coding
from qcorr_cli.recording.frames.survey import (
    Sampler,
    Survey,
    reorder_limit,
    survey_files,
    survey_pipe,
)
from qcorr_cli.recording.frames.timeline import Timeline
from qcorr_cli.recording.interface import MAX_STREAMS, Description, Hints, Mapper, StatedBand
from qcorr_cli.recording.packed_samples import Coding
from qcorr_cli.units import hertz

_MAX_CLASHING = 0.25
"""A smaller share of stamps with two signals may be a slip of the clock, and is left out."""
_UNKNOWN_FRAME_RATE = 1 << 24
"""More than a frame number can hold, so that any fits within the one second allowed."""


class FramedRecording:
    """See `Recording`."""

    def __init__(
        self,
        source: Bytes,
        lanes: list[Lane],
        paths: list[Path],
        detected: Detected,
        hints: Hints,
        name: str,
    ) -> None:
        self._source, self._format = source, detected.format
        format, shape = detected.format, detected.format.shape
        if isinstance(source, Pipe):
            survey = survey_pipe(source, format, lanes[0], bool(hints.sample_rate or hints.format))
        else:
            survey = survey_files(source, format, lanes, detected.offset)
        ids, self._lanes = survey.thread_ids, survey.lanes
        if not len(survey.frames):
            raise QcorrError(
                f"{name} is {shape.family}, but no whole, valid frame was found in it: they are "
                "cut, marked invalid or filled. Check the recorder."
            )
        if len(ids) * shape.n_channels > MAX_STREAMS:
            raise QcorrError(
                f"{name} has {len(ids) * shape.n_channels} streams, and the limit is "
                f"{MAX_STREAMS}. Split it by thread."
            )
        headers = self._headers(survey.frames.offset[:: len(survey.frames) // 32 | 1])
        typical, station = headers[len(headers) // 2], self._station(headers, name)
        if clashing_share(survey.frames) > _MAX_CLASHING:
            raise shared_stamps(name)
        rate, notes = settle_rate(
            survey.counts,
            shape.samples_per_frame,
            format.header_rates(typical),
            format.has_sure_rate(typical),
            _given_rate(hints, format, len(ids), name),
            name,
        )
        per_second = int(rate / shape.samples_per_frame) if rate else _UNKNOWN_FRAME_RATE
        frames = _with_sound_numbers(survey, per_second if rate else survey.counts.at_least)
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
        self.description = Description(
            name=name,
            format=shape.family,
            coding=payloads.coding,
            thread_ids=[thread % THREAD_IDS for thread in ids],
            sample_rate=rate,
            epoch=Fraction(int(frames.second.min())),
            starts=[],
            stops=None,
            paths=paths,
            two_polarizations=len(ids) == 2,
            station=station,
            format_string=shape.format_string(rate, len(ids)),
            date_assumed=shape.family == "Mark5B" and hints.ref_time is None,
            bands=self._bands(frames, ids),
            notes=detected.notes + notes + coding_notes,
            leap_seconds=format.leap_seconds(typical),
        )
        # Lanes share the limit, since each may be indexed that far ahead of the counting.
        limit = reorder_limit(source, format) // min(len(lanes), 8)
        self._timeline = Timeline(self.description, payloads, format, per_second, ids, limit)
        self._find_ends(frames, survey.is_complete)

    def _headers(self, offsets: IntArray) -> list[IntArray]:
        return [read_header(self._source, self._format, offset) for offset in offsets.tolist()]

    def _bands(self, frames: Frames, ids: list[int]) -> list[StatedBand]:
        """Each thread's channels have the sideband that most of its first few headers state."""
        bands = []
        for thread in ids:
            headers = self._headers(frames.offset[frames.thread == thread][:3])
            stated = [self._format.is_lower(header) for header in headers]
            is_lower = max(stated, key=stated.count, default=None)
            bands += [StatedBand(is_lower=is_lower)] * self._format.shape.n_channels
        return bands if any(band.is_lower is not None for band in bands) else []

    def _station(self, headers: list[IntArray], name: str) -> str | None:
        """Two stations under one thread id would pass for duplicates, and be mixed."""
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
        description, frame_samples = self.description, self._format.shape.samples_per_frame
        slots = self._timeline.slots(frames)
        latest: dict[int, int] = {}
        limit = self._timeline.reorder_limit
        for lane in self._lanes:
            inside = slice(*frames.offset.searchsorted([lane.start, lane.stop]))
            offsets, own = frames.offset[inside], slots[inside]
            for thread in lane.threads if len(own) else ():
                latest[thread] = max(latest.get(thread, 0), int(own.max()))
            # A survey that sees the disorder refuses before any row is written.
            earlier = offsets.searchsorted(offsets - limit, side="right") - 1
            if np.count_nonzero((earlier >= 0) & (own < own[earlier])) > 0.02 * len(own):
                raise out_of_order(description.name, limit)
        stops = []
        for thread in self._timeline.thread_ids:
            own = slots[frames.thread == thread]
            own = own if len(own) else slots
            description.starts.append(int(own.min()) * frame_samples)
            last = max(int(own.max()), 0 if is_complete else latest.get(thread, 0))
            stops.append((last + 1) * frame_samples)
        if is_complete or not isinstance(self._source, Pipe):
            description.stops = stops

    def cursor(self, threads: list[int], start: int, mapper: Mapper) -> FrameCursor:
        """Lanes without any of the threads are not read."""
        offsets = {}
        for lane in self._lanes:
            if own := [each for each in threads if self._timeline.thread_ids[each] in lane.threads]:
                offsets[lane] = self._seek(lane, own, start)
        return FrameCursor(self._timeline, threads, start, offsets, mapper)

    def bytes_read(self) -> int:
        return self._source.n_read

    def _seek(self, lane: Lane, threads: list[int], start: int) -> int:
        """An offset before which no frame of these threads in the lane is as late as `start`."""
        timeline, starts = self._timeline, self.description.starts
        if isinstance(self._source, Pipe) or start <= max(starts[thread] for thread in threads):
            return lane.start
        slot, slots = start // self._format.shape.samples_per_frame, timeline.slots
        sampler = Sampler(self._source, self._format, lane)
        found = sampler.bisect(
            lane.start, lane.stop, lambda some: bool(np.median(slots(some)) >= slot)
        )
        # Step back until every thread has been seen well before the start.
        unseen = {timeline.thread_ids[thread] for thread in threads}
        offset, clear, step = found, 0, max(1 << 20, sampler.spot_bytes)
        floor = max(lane.start, found - timeline.reorder_limit)
        while offset > floor and (unseen or clear < 2 * step):
            offset = max(offset - step, lane.start)
            frames = sampler.look(offset, step)
            is_early = slots(frames) < slot
            unseen -= set(frames.thread[is_early].tolist())
            clear = clear + step if is_early.all() else 0
            if offset > lane.start and len(frames):  # a start in mid-frame would pass for damage
                offset += int(frames.offset.min() - offset) % self._format.stride
        return offset


def _with_sound_numbers(survey: Survey, per_second: int) -> Frames:
    sound = survey.frames.number < per_second
    return select(survey.frames, sound) if sound.any() else survey.frames


def _given_rate(hints: Hints, format: FrameFormat, n_threads: int, name: str) -> Fraction | None:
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
