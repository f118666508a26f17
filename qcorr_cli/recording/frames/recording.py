"""A VDIF or Mark5B recording."""

from dataclasses import replace
from fractions import Fraction

import numpy as np

from qcorr_cli.arrays import Array, select
from qcorr_cli.errors import QcorrError
from qcorr_cli.recording.base import MAX_STREAMS, Description, Hints, Mapper
from qcorr_cli.recording.blocks import Coding
from qcorr_cli.recording.containers.sources import Files, Pipe
from qcorr_cli.recording.frames.detect import Detected
from qcorr_cli.recording.frames.extents import Payloads
from qcorr_cli.recording.frames.layout import FrameFormat, Frames, words_at
from qcorr_cli.recording.frames.ordering import FrameCursor, Timeline, out_of_order
from qcorr_cli.recording.frames.rates import settle_rate
from qcorr_cli.recording.frames.signs import settle_coding
from qcorr_cli.recording.frames.survey import (
    Sampler,
    Survey,
    reorder_limit,
    survey_files,
    survey_pipe,
)
from qcorr_cli.units import hertz

_UNKNOWN_FRAME_RATE = 1 << 24
"""More than a frame number can hold, so that any fits within the one second allowed."""


class FramedRecording:
    def __init__(self, source: Files | Pipe, detected: Detected, hints: Hints, name: str) -> None:
        self._source, self._format = source, detected.format
        format, shape = detected.format, detected.format.shape
        if isinstance(source, Pipe):
            survey = survey_pipe(source, format, bool(hints.sample_rate or hints.format))
        else:
            survey = survey_files(source, format, detected.offset)
        ids = survey.thread_ids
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
        headers = self._headers(survey.frames)
        rate, notes = settle_rate(
            survey.counts,
            shape.samples_per_frame,
            format.header_rates(headers[len(headers) // 2]),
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
            thread_ids=ids,
            sample_rate=rate,
            epoch=Fraction(int(frames.second.min())),
            starts=[],
            stops=None,
            paths=source.paths if isinstance(source, Files) else [],
            two_polarizations=len(ids) == 2,
            station=self._station(headers, name),
            format_string=shape.format_string(rate, len(ids)),
            date_assumed=shape.family == "Mark5B" and hints.ref_time is None,
            notes=detected.notes + notes + coding_notes,
        )
        self._timeline = Timeline(self.description, payloads, format, per_second)
        self._find_ends(frames, survey.is_complete)

    def _headers(self, frames: Frames) -> list[Array]:
        size = self._format.header_bytes
        offsets = frames.offset[:: len(frames) // 32 | 1].tolist()
        return [words_at(self._source.read(at, size), 0, size // 4)[:, 0] for at in offsets]

    def _station(self, headers: list[Array], name: str) -> str | None:
        """Two stations under one thread id would pass for duplicates, and be mixed."""
        stations = [self._format.station(header) for header in headers]
        threads = self._format.parse(np.stack(headers, 1), np.zeros(len(headers))).thread.tolist()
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
        stops = []
        for thread in description.thread_ids:
            own = slots[frames.thread == thread]
            own = own if len(own) else slots
            description.starts.append(int(own.min()) * frame_samples)
            stops.append((int((own if is_complete else slots).max()) + 1) * frame_samples)
        if is_complete or isinstance(self._source, Files):
            description.stops = stops
        # A survey that sees the disorder refuses before any row is written.
        limit = reorder_limit(self._source, self._format)
        earlier = np.searchsorted(frames.offset, frames.offset - limit, side="right") - 1
        if np.mean((earlier >= 0) & (slots < slots[earlier])) > 0.02:
            raise out_of_order(description.name, limit)

    def cursor(self, threads: list[int], start: int, mapper: Mapper) -> FrameCursor:
        return FrameCursor(self._timeline, threads, start, self._seek(threads, start), mapper)

    def bytes_read(self) -> int:
        return self._source.n_read

    def _seek(self, threads: list[int], start: int) -> int:
        """An offset before which no frame of these threads is as late as `start`."""
        description, source = self.description, self._source
        if isinstance(source, Pipe) or start <= max(description.starts[t] for t in threads):
            return 0
        slot, slots = start // self._format.shape.samples_per_frame, self._timeline.slots
        sampler = Sampler(source, self._format)
        found = sampler.bisect(0, source.size, lambda frames: np.median(slots(frames)) >= slot)
        # Step back until every thread has been seen well before the start.
        unseen = {description.thread_ids[thread] for thread in threads}
        offset, clear, step = found, 0, max(1 << 20, sampler.spot_bytes)
        limit = reorder_limit(source, self._format)
        while offset > 0 and found - offset < limit and (unseen or clear < 2 * step):
            offset = max(offset - step, 0) // 8 * 8
            frames = sampler.look(offset, step)
            is_early = slots(frames) < slot
            unseen -= set(frames.thread[is_early].tolist())
            clear = clear + step if is_early.all() else 0
            if offset and len(frames):  # a start in mid-frame would pass for damage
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
