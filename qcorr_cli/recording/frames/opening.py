"""Open VDIF or Mark5B, in whatever container it lies."""

import numpy as np

from qcorr_cli.recording.base import Hints, Recording
from qcorr_cli.recording.containers.sources import Files, Pipe
from qcorr_cli.recording.frames.detect import NeedsFormat, detect
from qcorr_cli.recording.frames.layout import FrameFormat
from qcorr_cli.recording.frames.recording import FramedRecording
from qcorr_cli.recording.frames.survey import Sampler


def recognize_framed(source: Files | Pipe, name: str) -> tuple[str, bool] | None:
    """`VDIF` or `Mark5B`, and whether it has 4 bits or more; None if it is neither."""
    try:
        detected = detect(source, Hints(), name)
    except NeedsFormat as need:
        return need.family, False
    return detected and (detected.format.shape.family, detected.format.shape.bits >= 4)


def open_framed(source: Files | Pipe, hints: Hints, name: str) -> Recording:
    """Open what `recognize_framed` has recognized."""
    detected = detect(source, hints, name)
    assert detected
    if isinstance(source, Files) and len(source.paths) > 1:
        source = _in_time_order(source, detected.format)
    return FramedRecording(source, detected, hints, name)


def _in_time_order(files: Files, format: FrameFormat) -> Files:
    """Sort the parts by their first frames, where their names run against their times."""
    keys = {}
    for path in files.paths:
        frames = Sampler(Files([path]), format).look(0)
        if len(frames):
            keys[path] = float(np.median(frames.second[:5] * 2.0**24 + frames.number[:5]))
    if list(keys.values()) == sorted(keys.values()):
        return files
    return Files(sorted(files.paths, key=lambda path: keys.get(path, np.inf)))
