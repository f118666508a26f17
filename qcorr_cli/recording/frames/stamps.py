"""Tell wild time stamps from real gaps, by each frame's neighbours in its thread."""

import numpy as np

from qcorr_cli.arrays import IntArray, join, select
from qcorr_cli.recording.frames.layout import Frames

UNRELATED = 1 << 30
"""The step of a frame that has no predecessor near it in time."""


class StampCheck:
    """Feed it frames in file order. A frame is wild if it is more than `tolerance` seconds from
    both its neighbours and does not lie between them."""

    def __init__(self, tolerance: int) -> None:
        self.tolerance = tolerance
        self._context: Frames | None = None
        self._judged = np.empty(0, bool)

    def pass_on(self, frames: Frames, is_last: bool) -> tuple[Frames, IntArray, IntArray]:
        """The trusted frames, sorted by thread; for each its step in frame number from the one
        before (1 at the turn of a second); and the offsets of the wild frames.

        A doubtful last frame waits for the next call.
        """
        judged = np.append(self._judged, np.zeros(len(frames), bool))
        if self._context is not None:
            frames = join([self._context, frames])
        if not len(frames):
            return frames, frames.number, frames.offset
        if (frames.thread[1:] < frames.thread[:-1]).any():
            order = np.argsort(frames.thread, kind="stable")
            frames, judged = select(frames, order), judged[order]

        linked = frames.thread[1:] == frames.thread[:-1]
        has_before, has_after = np.append(False, linked), np.append(linked, False)
        seconds_on = np.diff(frames.second)
        near, rises = linked & (np.abs(seconds_on) <= self.tolerance), linked & (seconds_on >= 0)
        trusted = np.append(False, near) | np.append(near, False)
        if not trusted.all():
            trusted |= np.append(False, rises) & np.append(rises, False)
            typical = np.sort(frames.second)[(len(frames) - 1) // 2]
            at_an_end = ~has_before | (~has_after & is_last)
            trusted |= at_an_end & (np.abs(frames.second - typical) <= self.tolerance)
        steps = np.where(seconds_on == 0, np.diff(frames.number), frames.number[1:] + 1)
        steps = np.append(UNRELATED, np.where(near, steps, UNRELATED))

        decided = ~judged & (trusted | has_after | is_last)
        last_two = ~has_after | ~np.append(has_after[1:], False)
        self._context, self._judged = select(frames, last_two), (judged | decided)[last_two]
        passed = decided & trusted
        return select(frames, passed), steps[passed], frames.offset[decided & ~trusted]


def tolerance_for(frames_per_second: int) -> int:
    """A second, or at the lowest frame rates eight frames."""
    return max(1, 8 // frames_per_second)
