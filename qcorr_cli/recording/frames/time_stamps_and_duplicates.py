"""Turn frames' time stamps into slots, reject wild stamps, and choose among duplicate frames.

A slot is a frame's place in time, counted in frames since the recording's epoch.
"""

from dataclasses import dataclass

import numpy as np

from qcorr_cli.array_helpers import BoolArray, IntArray, join, select
from qcorr_cli.errors import QcorrError
from qcorr_cli.recording.containers.byte_sources import read_ranges
from qcorr_cli.recording.frames.frame_format import FrameFormat, Frames
from qcorr_cli.recording.frames.payload_reading import Payloads
from qcorr_cli.recording.recording_interface import RecordingDescription

UNRELATED = 1 << 30
"""The step in frame number that is given to a frame with no predecessor near it in time."""

THREAD, SLOT, OFFSET, MASK, DIGEST, STEP = range(6)
"""The rows of a frame table, which has a column for each frame. THREAD is an index into the
recording's threads, STEP the step in frame number from the frame before in that thread, and OFFSET,
MASK and DIGEST are as in `Frames`."""
N_TABLE_ROWS = 6

_COMPARED_BYTES = 1 << 22


@dataclass(frozen=True)
class Timeline:
    """All that is needed to turn a recording's headers into sample numbers."""

    description: RecordingDescription
    payloads: Payloads
    format: FrameFormat
    frames_per_second: int
    thread_ids: list[int]
    """The ids of the recording's threads, with their datastreams' shifts."""
    reorder_limit: int
    """The most bytes by which a frame may lie behind its place in its datastream."""

    def slots(self, frames: Frames) -> IntArray:
        """Return each frame's slot, capped so that no stamp can overflow a sample number."""
        cap = (1 << 61) // (self.frames_per_second * self.format.shape.samples_per_frame)
        seconds = np.clip(frames.second - int(self.description.epoch), -cap, cap)
        return seconds * self.frames_per_second + frames.number

    def first_slot(self, threads: list[int] | None = None) -> int:
        """Return the slot of the first valid frame of these threads, or by default of any."""
        starts = self.description.starts
        first = min(starts if threads is None else (starts[thread] for thread in threads))
        return first // self.format.shape.samples_per_frame


def frames_between(table: IntArray, low: int, high: int) -> IntArray:
    """Return the frames from slot `low` up to `high`, of a frame table that is sorted by slot."""
    first, last = table[SLOT].searchsorted((low, high))
    return table[:, first:last]


class StampCheck:
    """A check that tells wild time stamps from real gaps, by each frame's neighbours in its thread.

    It is given frames in file order. A frame is wild if it is more than `tolerance` seconds from
    both its neighbours and does not lie between them.
    """

    def __init__(self, tolerance: int) -> None:
        self.tolerance = tolerance
        self._context: Frames | None = None
        self._was_decided = np.empty(0, bool)

    def pass_on(self, frames: Frames, is_last: bool) -> tuple[Frames, IntArray, IntArray]:
        """Return the trusted frames sorted by thread, their steps, and the wild frames' offsets.

        A frame's step is the rise in frame number from the one before, which is 1 at the turn of a
        second. A last frame that cannot be decided yet waits for the next call.
        """
        was_decided = np.append(self._was_decided, np.zeros(len(frames), bool))
        if self._context is not None:
            frames = join([self._context, frames])
        if not len(frames):
            return frames, frames.number, frames.offset
        if (frames.thread[1:] < frames.thread[:-1]).any():
            order = np.argsort(frames.thread, kind="stable")
            frames, was_decided = select(frames, order), was_decided[order]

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

        decided = ~was_decided & (trusted | has_after | is_last)
        last_two = ~has_after | ~np.append(has_after[1:], False)
        self._context, self._was_decided = (
            select(frames, last_two),
            (was_decided | decided)[last_two],
        )
        passed = decided & trusted
        return select(frames, passed), steps[passed], frames.offset[decided & ~trusted]


def stamp_tolerance(frames_per_second: int) -> int:
    """Return the tolerance for stamps in seconds: one, or at the lowest frame rates eight
    frames."""
    return max(1, 8 // frames_per_second)


@dataclass(frozen=True)
class ChosenFrames:
    """The frames that are used: one for each stamp that has a sure one."""

    table: IntArray
    """The frame table of the chosen frames, sorted by thread and slot."""
    rejected: dict[str, IntArray]
    """The slots of the frames that were not chosen, by cause."""


def sort_by_stamp(table: IntArray) -> tuple[IntArray, BoolArray]:
    """Return a frame table sorted by thread and slot, and which frames are first with their stamp.

    Of frames with one stamp, one that followed its predecessor comes first.
    """
    if not table.size:
        return table, np.empty(0, bool)
    slots = table[SLOT] - table[SLOT].min()
    place = table[THREAD] * (slots.max() + 1) + slots
    if (place[1:] > place[:-1]).all():
        return table, np.ones(len(place), bool)
    order = np.argsort(place * 2 + (table[STEP] != 1), kind="stable")
    return select(table, order), np.diff(place[order], prepend=-1) != 0


def choose_frames(table: IntArray, is_first: BoolArray, timeline: Timeline) -> ChosenFrames:
    """Choose among the frames that bear one stamp, given what `sort_by_stamp` returns.

    Of frames with the same samples, one is used. Of frames that differ none is, unless one is in
    sequence and the others have plainly strayed.
    """
    if is_first.all():
        return ChosenFrames(table, {})
    (extra,) = np.nonzero(~is_first)
    (firsts,) = np.nonzero(is_first)
    first = firsts[firsts.searchsorted(extra) - 1]
    same = table[DIGEST, first] == table[DIGEST, extra]
    same[same] = _same_payloads(timeline, table[OFFSET, first[same]], table[OFFSET, extra[same]])
    strayed = ~same & (table[STEP, first] == 1) & ~np.isin(table[STEP, extra], (0, 1))
    clashing = np.unique(first[~same & ~strayed])
    slots = table[SLOT]
    rejected = {"duplicate": extra[same], "wild_time": extra[strayed], "clash": clashing}
    return ChosenFrames(
        select(table, np.setdiff1d(firsts, clashing)),
        {cause: slots[frames] for cause, frames in rejected.items()},
    )


def clashing_share(frames: Frames) -> float:
    """Return the share of stamps that frames with different samples bear."""
    order = np.lexsort((frames.number, frames.second, frames.thread))
    stamps = np.stack([frames.thread, frames.second, frames.number])[:, order]
    repeats = ~np.diff(stamps).any(axis=0)
    n_clashes = np.count_nonzero(repeats & (np.diff(frames.digest[order]) != 0))
    return float(n_clashes / (len(frames) - np.count_nonzero(repeats))) if n_clashes > 2 else 0.0


def shared_stamps(name: str) -> QcorrError:
    """Return the error for two signals that cannot be told apart."""
    return QcorrError(
        f"{name}: frames with one thread id and time stamp hold different samples, so it mixes "
        "two signals. Record each under its own thread id, or in its own file."
    )


def _same_payloads(timeline: Timeline, first: IntArray, second: IntArray) -> BoolArray:
    """Return, for each pair of frames at these offsets, whether their payloads are equal."""
    format, same = timeline.format, []
    n_bytes = format.shape.payload_bytes
    batch = _COMPARED_BYTES // n_bytes + 1
    for index in range(0, len(first), batch):
        starts = np.append(first[index:][:batch], second[index:][:batch]) + format.header_bytes
        data, places = read_ranges(timeline.payloads.source, starts, starts + n_bytes)
        for a, b in places.reshape(2, -1).T.tolist():
            same.append(data[a : a + n_bytes].tobytes() == data[b : b + n_bytes].tobytes())
    return np.array(same, bool)
