"""Turn a recording's time stamps into slots: frames since its epoch."""

from dataclasses import dataclass

import numpy as np

from qcorr_cli.arrays import IntArray
from qcorr_cli.recording.frames.extents import Payloads
from qcorr_cli.recording.frames.layout import FrameFormat, Frames
from qcorr_cli.recording.interface import Description

THREAD, SLOT, OFFSET, MASK, DIGEST, STEP = range(6)
"""The rows of a table of placed frames, which has a column for each. THREAD is an index into the
recording's threads, and STEP the step in frame number from the frame before in that thread."""
N_ROWS = 6


@dataclass(frozen=True)
class Timeline:
    """All that is needed to turn a recording's headers into sample numbers."""

    description: Description
    payloads: Payloads
    format: FrameFormat
    frames_per_second: int
    thread_ids: list[int]
    """With their lanes' shifts."""
    reorder_limit: int
    """How many bytes a frame may lie behind its place in its lane."""

    def slots(self, frames: Frames) -> IntArray:
        """Capped, so that no stamp can overflow a sample number."""
        cap = (1 << 61) // (self.frames_per_second * self.format.shape.samples_per_frame)
        seconds = np.clip(frames.second - int(self.description.epoch), -cap, cap)
        return seconds * self.frames_per_second + frames.number

    def first_slot(self, threads: list[int] | None = None) -> int:
        """That of the first valid frame of these threads, or of any."""
        starts = self.description.starts
        first = min(starts if threads is None else (starts[thread] for thread in threads))
        return first // self.format.shape.samples_per_frame


def between(table: IntArray, low: int, high: int) -> IntArray:
    """The frames from slot `low` up to `high`, of a table that is sorted by slot."""
    first, last = table[SLOT].searchsorted((low, high))
    return table[:, first:last]
