"""Find the samples that two recordings have in common, or say why there are none.

Each recording numbers its samples from its own epoch. The results here are in x's numbers.
"""

from fractions import Fraction

import numpy as np

from qcorr_cli import timescale
from qcorr_cli.array_helpers import IntArray
from qcorr_cli.errors import QcorrError
from qcorr_cli.recording.recording_interface import RecordingDescription


def thread_pairs(pairs: IntArray, x: RecordingDescription, y: RecordingDescription) -> IntArray:
    """Return the (n, 2) distinct combinations of x's and y's threads that hold these pairs."""
    return np.unique(pairs // [x.coding.n_channels, y.coding.n_channels], axis=0)


def sample_number_offset(
    x: RecordingDescription, y: RecordingDescription, rate: Fraction | None
) -> int:
    """Return y's number for the sample that x numbers 0."""
    if not rate:
        if x.epoch != y.epoch:
            raise _no_overlap(x, y)
        return 0
    offset = (x.epoch - y.epoch) * rate
    # Start times in text headers are good to about a nanosecond.
    if abs(offset - round(offset)) > max(Fraction(1, 100), 2 * rate / timescale.NS_PER_SECOND):
        raise QcorrError(
            f"the samples of {x.name} and {y.name} fall {float(abs(offset - round(offset))):.2f} "
            "of a sample apart. Mend the start time in one header, and give the rest as --delay."
        )
    return round(offset)


def common_samples(
    x: RecordingDescription,
    y: RecordingDescription,
    threads: IntArray,
    y_offset: int,
    shifts: list[int],
) -> tuple[int, int | None]:
    """Return the bounds that `overlap` finds, or raise an error that gives the recordings' times.

    Samples with equal time stamps are preferred. Only if there are none is y shifted by `shifts`.
    """
    bounds = overlap(x, y, threads, y_offset, [0, 0]) or overlap(x, y, threads, y_offset, shifts)
    if not bounds:
        raise _no_overlap(x, y, threads[0].tolist())
    return bounds


def overlap(
    x: RecordingDescription,
    y: RecordingDescription,
    threads: IntArray,
    y_offset: int,
    shifts: list[int],
) -> tuple[int, int | None] | None:
    """Return the start and stop of x's samples that have a partner in y, or None if none has.

    `threads` are the (n, 2) paired threads, and `y_offset` is y's number for x's sample 0. A
    partner may be later by any number of samples from `shifts[0]` to `shifts[1]`. The stop is None
    where a pipe hides it.
    """
    low, high = shifts
    ranges = []
    for i, j in threads.tolist():
        first = max(x.starts[i], y.starts[j] - y_offset - high)
        ends = [x.stops[i]] if x.stops else []
        ends += [y.stops[j] - y_offset - low] if y.stops else []
        if first < min(ends, default=first + 1):
            ranges.append((first, min(ends, default=0)))
    if not ranges:
        return None
    last = max(end for _, end in ranges) if x.stops and y.stops else None
    return min(first for first, _ in ranges), last


def _no_overlap(
    x: RecordingDescription, y: RecordingDescription, threads: list[int] | None = None
) -> QcorrError:
    """Return the error that says when each recording, or each of two threads, has data."""

    def when(side: RecordingDescription, thread: int) -> str:
        if not side.sample_rate:
            return f"lies within the second {timescale.iso_time(side.epoch)}"
        start = side.epoch + side.starts[thread] / side.sample_rate
        text = f"starts at {timescale.iso_time(start)}"
        if side.stops:
            length = (side.stops[thread] - side.starts[thread]) / side.sample_rate
            text += f" and lasts {float(length):.6g} s"
        return text

    i, j = threads or (0, 0)
    if x is y:
        return QcorrError(
            f"{x.name}: the paired threads do not overlap in time. Thread {x.thread_ids[i]} "
            f"{when(x, i)}; thread {y.thread_ids[j]} {when(y, j)}. Choose others with --pairs."
        )
    remedy = (
        "Check --ref-time."
        if x.date_assumed or y.date_assumed
        else "Check that they are of one scan."
    )
    return QcorrError(
        f"the recordings do not overlap in time: {x.name} {when(x, i)}; "
        f"{y.name} {when(y, j)}. {remedy}"
    )
