"""Recognize a framed format by offering ever more of the first bytes to each format's module."""

from qcorr_cli.errors import QcorrError
from qcorr_cli.recording.containers.byte_sources import ByteSource
from qcorr_cli.recording.fill_pattern import FILL_BYTES
from qcorr_cli.recording.formats.registry import HeaderKind, format_named, formats_with
from qcorr_cli.recording.frames.frame_format import (
    MAX_FRAME_BYTES,
    DetectedFormat,
    FirstBytes,
    FrameFormat,
    NeedsFormat,
)
from qcorr_cli.recording.recording_interface import ReadingHints

_SEARCH_SIZES = (1 << 12, 1 << 15, 1 << 18, 1 << 21, 3 * MAX_FRAME_BYTES)
"""The numbers of bytes in which headers are looked for, one after another."""
_MIN_SEARCHED_BYTES = 1 << 18
"""The fewest bytes that are searched for headers without a sync word, unless they are all."""
MAX_BLANK_BYTES = 128 << 20
"""The most bytes of zeros or fill that are skipped in search of a part's frames."""


def detect_frame_format(
    source: ByteSource, hints: ReadingHints, name: str
) -> DetectedFormat | None:
    """Return the framed format that these bytes hold, or None if they hold none."""
    start = _past_blank(source)
    framed = formats_with(HeaderKind.FRAME)
    for size in _SEARCH_SIZES:
        source.wait_for(start + size)
        first_bytes = FirstBytes(source, start, size, source.read(start, size))
        for entry in framed:
            if detected := entry.reader.detect(first_bytes, hints, name):
                return detected
        # A search could mistake a payload for frames, so headers at the start get their chance.
        may_search = first_bytes.is_whole or size >= _MIN_SEARCHED_BYTES
        for entry in framed:
            if (
                may_search
                and not entry.has_sync_word
                and (detected := entry.reader.detect_by_search(first_bytes, hints, name))
            ):
                return detected
        if first_bytes.is_whole:
            break
    return None


def is_other_format(source: ByteSource, format: FrameFormat) -> bool:
    """Return True if bytes without frames of this format hold those of another."""
    try:
        detected = detect_frame_format(source, ReadingHints(), "")
    except NeedsFormat as need:
        return format_named(need.family).states_layout or format.shape.traits.states_layout
    except QcorrError:
        return True
    return detected is not None and detected.format.shape != format.shape


def _past_blank(source: ByteSource) -> int:
    """Return an offset just before the end of the zeros or fill with which a source begins."""
    step = 1 << 12
    for start in range(0, MAX_BLANK_BYTES, step):
        source.wait_for(start + step)
        data = source.read(start, step)
        if len(data) < step or data.strip(FILL_BYTES + b"\0"):
            return max(start - step, 0)
    return 0
