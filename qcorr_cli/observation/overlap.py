"""Find the samples that two recordings have in common."""

from fractions import Fraction

import numpy as np

from qcorr_cli import timescale
from qcorr_cli.arrays import IntArray
from qcorr_cli.errors import QcorrError
from qcorr_cli.recording.interface import Description
from qcorr_cli.reporter import Reporter
from qcorr_cli.units import hertz


def thread_pairs(pairs: IntArray, x: Description, y: Description) -> IntArray:
    """(n, 2) threads of x and y that hold any of these pairs."""
    return np.unique(pairs // [x.coding.n_channels, y.coding.n_channels], axis=0)


def common_rate(x: Description, y: Description, reporter: Reporter) -> Fraction | None:
    """Refuse recordings whose samples cannot be paired."""
    if x.coding.is_complex != y.coding.is_complex:
        raise QcorrError(
            "one recording has real samples and the other complex. Convert one of them first."
        )
    if x.sample_rate and y.sample_rate and x.sample_rate != y.sample_rate:
        raise QcorrError(
            f"the recordings differ in sample rate: {x.name} has {hertz(x.sample_rate)} and "
            f"{y.name} has {hertz(y.sample_rate)}. Check --format, or resample one."
        )
    for own, other in ((x, y), (y, x)):
        if other.sample_rate and not own.sample_rate:
            reporter.note(
                f"{own.name} is too short to show its sample rate; assumed "
                f"{hertz(other.sample_rate)}, as in {other.name}. See --sample-rate."
            )
    return x.sample_rate or y.sample_rate


def stamp_lag(x: Description, y: Description, rate: Fraction | None) -> int:
    """y's number for the sample that x numbers 0."""
    if not rate:
        if x.epoch != y.epoch:
            raise _no_overlap(x, y)
        return 0
    lag = (x.epoch - y.epoch) * rate
    # Start times in text headers are good to about a nanosecond.
    if abs(lag - round(lag)) > max(Fraction(1, 100), 2 * rate / timescale.NANO):
        raise QcorrError(
            f"the samples of {x.name} and {y.name} fall {float(abs(lag - round(lag))):.2f} of a "
            "sample apart. Mend the start time in one header, and give the rest as --delay."
        )
    return round(lag)


def common_samples(
    x: Description, y: Description, threads: IntArray, lag: int, shifts: list[int]
) -> tuple[int, int | None]:
    """The first of x's samples that has a partner and, unless a pipe hides it, the last.

    Partners are by their stamps if any are; else y may be later by the least or most of `shifts`.
    """
    found = overlap(x, y, threads, lag, [0, 0]) or overlap(x, y, threads, lag, shifts)
    if not found:
        raise _no_overlap(x, y, threads[0].tolist())
    return found


def overlap(
    x: Description, y: Description, threads: IntArray, lag: int, shifts: list[int]
) -> tuple[int, int | None] | None:
    """As `common_samples`, at these shifts alone; None if there are none."""
    low, high = shifts
    stretches = []
    for i, j in threads.tolist():
        first = max(x.starts[i], y.starts[j] - lag - high)
        ends = [x.stops[i]] if x.stops else []
        ends += [y.stops[j] - lag - low] if y.stops else []
        if first < min(ends, default=first + 1):
            stretches.append((first, min(ends, default=0)))
    if not stretches:
        return None
    last = max(end for _, end in stretches) if x.stops and y.stops else None
    return min(first for first, _ in stretches), last


def _no_overlap(x: Description, y: Description, threads: list[int] | None = None) -> QcorrError:
    def when(side: Description, thread: int) -> str:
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
