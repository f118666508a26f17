"""Choose among frames that bear one stamp."""

from dataclasses import dataclass

import numpy as np

from qcorr_cli.arrays import BoolArray, IntArray, select
from qcorr_cli.errors import QcorrError
from qcorr_cli.recording.containers.ranges import read_ranges
from qcorr_cli.recording.frames.layout import Frames
from qcorr_cli.recording.frames.timeline import DIGEST, OFFSET, SLOT, STEP, THREAD, Timeline

_BATCH_BYTES = 1 << 22


@dataclass(frozen=True)
class Choice:
    """One frame for each stamp that has a sure one."""

    table: IntArray
    """Sorted by thread and slot."""
    rejected: dict[str, IntArray]
    """The slots of the others, by cause."""


def sort_by_stamp(table: IntArray) -> tuple[IntArray, BoolArray]:
    """By thread and slot, and which frames are the first with their stamp.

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


def choose(table: IntArray, is_first: BoolArray, timeline: Timeline) -> Choice:
    """From what `sort_by_stamp` gives. Of frames with the same samples, one is used. Of frames
    that differ none is, unless one is in sequence and the others have plainly strayed."""
    if is_first.all():
        return Choice(table, {})
    (extra,) = np.nonzero(~is_first)
    (firsts,) = np.nonzero(is_first)
    first = firsts[firsts.searchsorted(extra) - 1]
    same = table[DIGEST, first] == table[DIGEST, extra]
    same[same] = _same_payloads(timeline, table[OFFSET, first[same]], table[OFFSET, extra[same]])
    strayed = ~same & (table[STEP, first] == 1) & ~np.isin(table[STEP, extra], (0, 1))
    clashing = np.unique(first[~same & ~strayed])
    slots = table[SLOT]
    rejected = {"duplicate": extra[same], "wild_time": extra[strayed], "clash": clashing}
    return Choice(
        select(table, np.setdiff1d(firsts, clashing)),
        {cause: slots[frames] for cause, frames in rejected.items()},
    )


def clashing_share(frames: Frames) -> float:
    """The share of stamps that frames with different samples bear."""
    order = np.lexsort((frames.number, frames.second, frames.thread))
    stamps = np.stack([frames.thread, frames.second, frames.number])[:, order]
    repeats = ~np.diff(stamps).any(axis=0)
    n_clashes = np.count_nonzero(repeats & (np.diff(frames.digest[order]) != 0))
    return float(n_clashes / (len(frames) - np.count_nonzero(repeats))) if n_clashes > 2 else 0.0


def shared_stamps(name: str) -> QcorrError:
    """The refusal of two signals that cannot be told apart."""
    return QcorrError(
        f"{name}: frames with one thread id and time stamp hold different samples, so it mixes "
        "two signals. Record each under its own thread id, or in its own file."
    )


def _same_payloads(timeline: Timeline, first: IntArray, second: IntArray) -> BoolArray:
    """For each pair of frames, given by their offsets."""
    format, same = timeline.format, []
    n_bytes = format.shape.payload_bytes
    batch = _BATCH_BYTES // n_bytes + 1
    for index in range(0, len(first), batch):
        starts = np.append(first[index:][:batch], second[index:][:batch]) + format.header_bytes
        data, places = read_ranges(timeline.payloads.source, starts, starts + n_bytes)
        for a, b in places.reshape(2, -1).T.tolist():
            same.append(data[a : a + n_bytes].tobytes() == data[b : b + n_bytes].tobytes())
    return np.array(same, bool)
