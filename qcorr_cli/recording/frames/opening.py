"""Open VDIF or Mark5B, in whatever container it lies."""

from dataclasses import replace
from functools import lru_cache

from qcorr_cli.errors import QcorrError
from qcorr_cli.recording.containers.parts import Part, parts_of
from qcorr_cli.recording.containers.sources import Bytes, Files, Pipe, end_to_end
from qcorr_cli.recording.frames.detect import NeedsFormat, detect
from qcorr_cli.recording.frames.lanes import arrange
from qcorr_cli.recording.frames.layout import Lane
from qcorr_cli.recording.frames.recording import FramedRecording
from qcorr_cli.recording.interface import Description, Hints, Recording


def recognize_framed(source: Files | Pipe, name: str) -> tuple[str, bool] | None:
    """`VDIF` or `Mark5B`, and whether it has 4 bits or more; None if it is neither."""
    try:
        detected = detect(_by_name(source, name), Hints(), name)
    except NeedsFormat as need:
        return need.family, False
    if detected is None:
        return None
    return detected.format.shape.family, detected.format.shape.bits >= 4


def open_framed(source: Files | Pipe, hints: Hints, name: str) -> Recording:
    """Open what `recognize_framed` has recognized."""
    detected = detect(_by_name(source, name), hints, name)
    if detected is None:
        raise QcorrError(f"{name} changed while it was read. Run again when it is stable.")
    if isinstance(source, Pipe):
        return FramedRecording(source, [Lane(0, 1 << 62)], [], detected, hints, name)
    parts = _parts(source, name)
    found = arrange(parts, detected.format, name)
    offset = detected.offset if len(parts) == 1 else 0
    detected = replace(detected, offset=offset, notes=found.notes + detected.notes)
    return FramedRecording(found.source, found.lanes, source.paths, detected, hints, name)


def leap_second_note(x: Description, y: Description) -> str | None:
    """A warning, if a writer that does not count leap seconds would part the two in time."""
    if x.leap_seconds == y.leap_seconds:
        return None
    return (
        f"the headers of {x.name} and {y.name} count seconds from epochs with a leap second "
        "between them. qcorr counts leap seconds, as VDIF requires; if the recorders did not, "
        f"give --delay {x.leap_seconds - y.leap_seconds}s."
    )


def _by_name(source: Files | Pipe, name: str) -> Bytes:
    """The bytes without their containers, part after part in the order of their names."""
    if isinstance(source, Pipe):
        return source
    return end_to_end([part.source for part in _parts(source, name)])


@lru_cache(maxsize=2)
def _parts(files: Files, name: str) -> list[Part]:
    """Kept from recognizing to opening, since a Mark6 scan costs a seek for each block."""
    return parts_of(files, name)
