"""Recognize a framed format by its bytes, whatever the file is called."""

from dataclasses import dataclass, replace
from datetime import UTC, datetime

import numpy as np

from qcorr_cli import timescale
from qcorr_cli.arrays import IntArray
from qcorr_cli.errors import QcorrError
from qcorr_cli.recording.containers.sources import Bytes, Pipe
from qcorr_cli.recording.formats import mark5b, vdif
from qcorr_cli.recording.frames.layout import (
    FILL_BYTES,
    MAX_FRAME_BYTES,
    SEQUENCE_BYTES,
    FrameFormat,
    Lane,
    Shape,
)
from qcorr_cli.recording.frames.survey import Sampler
from qcorr_cli.recording.interface import Hints
from qcorr_cli.units import hertz

_WINDOWS = (1 << 12, 1 << 15, 1 << 18, 1 << 21, 3 * MAX_FRAME_BYTES)
MAX_BLANK_BYTES = 128 << 20


class NeedsFormat(QcorrError):
    """The family is known, but only --format can settle the layout."""

    def __init__(self, family: str, message: str) -> None:
        super().__init__(message)
        self.family = family


@dataclass(frozen=True)
class Detected:
    format: FrameFormat
    offset: int
    """No frame lies before this."""
    notes: list[str]


def detect(source: Bytes, hints: Hints, name: str) -> Detected | None:
    """None if the bytes are neither VDIF nor Mark5B."""
    start = _past_blank(source)
    for size in _WINDOWS:
        if isinstance(source, Pipe):
            source.fill(start + size)
        data = source.read(start, size)
        is_whole = len(data) < size
        formats = vdif.formats_from(data, 0, is_whole)
        formats = formats or vdif.formats_from(data, SEQUENCE_BYTES, is_whole)
        if not formats and (found := mark5b.find_headers(data, is_whole)):
            return _with_laps(_mark5b(*found, hints, name), source, start, name)
        # A search could mistake a payload for frames, so headers at the start get their chance.
        if not formats and (is_whole or size >= 1 << 18) and (at := vdif.search(data)) is not None:
            formats = vdif.formats_from(data, at, is_whole)
            offset = at
        else:
            offset = 0
        if formats:
            if not isinstance(source, Pipe):
                more = source.read(start + offset, max(size, 1 << 20))
                formats = vdif.formats_from(more, 0, is_whole) or formats
            return _vdif(formats, start, hints, name)
        if is_whole:
            break
    return None


def is_other_format(source: Bytes, format: FrameFormat) -> bool:
    """Whether bytes without frames of this format hold those of another."""
    try:
        detected = detect(source, Hints(), "")
    except NeedsFormat as need:
        return need.family == "VDIF" or format.shape.family == "VDIF"
    except QcorrError:
        return True
    return detected is not None and detected.format.shape != format.shape


def _past_blank(source: Bytes) -> int:
    """Skip whole blocks of zeros or fill at the start."""
    step = 1 << 12
    for start in range(0, MAX_BLANK_BYTES, step):
        if isinstance(source, Pipe):
            source.fill(start + step)
        data = source.read(start, step)
        if len(data) < step or data.strip(FILL_BYTES + b"\0"):
            return max(start - step, 0)
    return 0


def _vdif(formats: list[vdif.Vdif], start: int, hints: Hints, name: str) -> Detected:
    notes = []
    shapes = " and ".join(format.shape.format_string(None) for format in formats)
    if hints.format:
        said = hints.format.shape
        chosen = [format for format in formats if _agrees(said, format.shape)]
        # Where a count of channels suits two shapes, the exact one is meant.
        chosen.sort(key=lambda format: format.shape.n_channels != said.n_channels)
        if not chosen:
            raise QcorrError(
                f"--format {hints.format} contradicts {name}, whose headers say {shapes} for each "
                "thread. Correct --format, or leave it out."
            )
        if len(formats) > 1:
            notes.append(f"{name}: only the threads that match --format are read.")
        formats = chosen
    elif len(formats) > 1:
        raise NeedsFormat(
            "VDIF",
            f"{name} has threads of different shapes: {shapes}. Choose one with --format; to pair "
            "two shapes, name the file twice, each with its --format.",
        )
    shape = formats[0].shape
    if shape.bits not in (1, 2, 4, 8, 16):
        raise QcorrError(
            f"{name}: its VDIF headers say {shape.bits} bits per sample, and qcorr reads 1, 2, 4, "
            "8 or 16. If the recorder wrote the field wrongly, mend the headers."
        )
    if formats[0].frame_bytes > MAX_FRAME_BYTES:
        raise QcorrError(
            f"{name}: its frames have {formats[0].frame_bytes} bytes, and the limit is "
            f"{MAX_FRAME_BYTES >> 20} MiB. Write it with smaller frames."
        )
    if shape.payload_bytes * 8 % shape.sample_bits:
        raise QcorrError(
            f"{name}: a payload of {shape.payload_bytes} bytes does not hold whole samples of "
            f"{shape.n_channels} channels at {shape.bits} bits. Mend the headers."
        )
    return Detected(formats[0], start, notes)


def _agrees(said: Shape, found: Shape) -> bool:
    """A format string counts the channels of one thread or of all."""
    return said.n_channels % found.n_channels == 0 and found == replace(
        said,
        n_channels=found.n_channels,
        payload_bytes=said.payload_bytes or found.payload_bytes,
    )


def _mark5b(words: IntArray, gap_bytes: int, hints: Hints, name: str) -> mark5b.Mark5b:
    if not hints.format:
        raise NeedsFormat(
            "Mark5B",
            f"{name} is Mark5B, whose headers do not give its channels and bits. "
            "Give them as --format Mark5B-512-8-2 (total Mb/s, channels, bits).",
        )
    shape, sample_rate = hints.format.shape, hints.format.sample_rate
    if shape.family != "Mark5B":
        raise QcorrError(
            f"--format {hints.format} contradicts {name}, which is Mark5B. "
            "Write it as Mark5B-512-8-2 (total Mb/s, channels, bits)."
        )
    if hints.ref_time is None:
        near_day = timescale.day_number(datetime.now(UTC).date()) + 2 - mark5b.DAYS_PER_CYCLE // 2
    else:
        near_day = int(timescale.day_of(int(hints.ref_time)))
    per_second = float(sample_rate / shape.samples_per_frame)
    format = mark5b.format_of(words, gap_bytes, shape, near_day)
    format = replace(format, frames_per_second=per_second)

    fractions = mark5b.fraction_of_second(words)
    numbers = format.parse(words, np.zeros(len(fractions), np.int64)).number
    telling = fractions > 0
    wrong = np.abs(numbers / per_second - fractions - 0.5e-4) > 1.01e-4
    if telling.any() and wrong[telling].mean() > 0.5 and fractions[telling].std() > 0:
        raise QcorrError(
            f"--format {hints.format} contradicts {name}: at {hertz(sample_rate)} its frame "
            "numbers do not match its time codes, which suggest about "
            f"{np.median(numbers[telling] / (fractions[telling] + 0.5e-4)) * 0.08:.3g} Mb/s. "
            "Correct --format."
        )
    return format


def _with_laps(format: mark5b.Mark5b, source: Bytes, start: int, name: str) -> Detected:
    """Prepare for frame numbers that wrap, where time codes have no fraction to show the lap."""
    period = mark5b.NUMBER_PERIOD
    n_wrapped = round(format.frames_per_second) - period
    if n_wrapped <= 0:
        return Detected(format, start, [])
    if isinstance(source, Pipe):
        source.fill(start + _WINDOWS[2])
    found = mark5b.find_headers(source.read(start, _WINDOWS[2]), is_whole=True)
    if found is None or (mark5b.fraction_of_second(found[0]) > 0).any():
        return Detected(format, start, [])
    if n_wrapped > period:
        raise QcorrError(
            f"{name}: at this rate Mark5B frame numbers wrap more than once a second, and its time "
            "codes have no fraction to tell when. Check --format."
        )
    # The first second begins in its first lap if it reaches a number that the second lap lacks.
    sampler, second = Sampler(source, format, Lane(0, 1 << 62)), None
    wrapping = replace(format, number_period=period)
    for offset in range(start, start + (n_wrapped + 1024) * format.stride, 512 * format.stride):
        if isinstance(source, Pipe):
            source.fill(offset + 2 * sampler.spot_bytes)
        frames = sampler.look(min(offset, source.size - sampler.spot_bytes))
        if not len(frames):
            continue
        second = int(frames.second[0]) if second is None else second
        if frames.number[frames.second == second].max(initial=0) >= n_wrapped:
            return Detected(wrapping, start, [])
        if frames.second[-1] > second:
            return Detected(replace(wrapping, wrapped_second=second), start, [])
    note = (
        f"{name} is too short to show whether its frame numbers have wrapped; assumed not. If "
        f"they have, its times are {period / format.frames_per_second:.6g} s early: see --delay."
    )
    return Detected(wrapping, start, [note])
