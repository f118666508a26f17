"""Count what a recording lost within the requested range, and put that into words.

The causes and their wording are the same for all formats. Most losses show in the headers, and go
to a cursor's `LossStatistics`. Those that show only when samples are loaded, perhaps on another
machine, come back through a `LossCounter`.
"""

import threading
import uuid
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Iterable
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from qcorr_cli.array_helpers import IntArray, RealArray
from qcorr_cli.recording.time_ordered_cursor import ENDLESS

FRAME_LOSS_CAUSES = {
    "missing": "missing",
    "invalid": "marked invalid",
    "fill": "of fill pattern",
    "cut": "cut short",
    "bad_time": "with a bad time code",
    "wild_time": "with a wild time stamp",
    "clash": "with rivals of the same stamp but other samples",
    "late": "too far out of order",
}
"""The causes for which a whole frame is lost, each with its wording."""
_OTHER_LOSSES = {
    "gap_samples": "sample(s) lost between parts",
    "zero_samples": "sample(s) lost to runs of zeros, in one stream or more",
    "fill_samples": "sample(s) lost to the fill pattern",
    "part_fill": "frame(s) partly of fill pattern",
    "masked": "frame(s) with channels masked",
    "duplicate": "duplicate frame(s) ignored",
    "rival": "frame(s) ignored that repeat a stamp with other samples",
    "unknown_thread": "frame(s) of unexpected threads ignored",
    "stray_bytes": "byte(s) outside whole frames",
}
"""The other things that are lost or ignored, each with its unit and wording."""
CAUSES = "good", "invalid", "bad_time", "fill", "cut", "wild_time", "unknown_thread", "stray_bytes"
"""The names under which the states of a frame, and other damage to bytes, are counted."""
GOOD, INVALID, BAD_TIME, FILLED, CUT, WILD, UNKNOWN_THREAD, STRAY = range(len(CAUSES))
"""The indices into CAUSES. The first five are the states that a frame can have."""

_PAGE_BITS = 4096
"""The numbers that one integer of a loss counter's bit set stands for."""

Entries = list[tuple[str, list[int]]]
"""What a task entered in copies of loss counters: pairs of a counter's id and its numbers."""

_originals: "WeakValueDictionary[str, LossCounter]" = WeakValueDictionary()
_entries: ContextVar[Entries] = ContextVar("entries")
_lock = threading.Lock()


@dataclass(frozen=True)
class Loss:
    """An amount of one cause of loss, spread evenly over the samples from `start` to `stop`."""

    cause: str
    amount: int = 1
    start: int = 0
    stop: int = 0


@dataclass(frozen=True)
class Damage:
    """Runs of spoilt frames or stray bytes, placed in time. Each field has an entry per run."""

    start: RealArray
    """The slot at which each run starts. Each of a datastream's n threads takes 1/n of a slot."""
    stop: RealArray
    """The slot at which each run stops."""
    cause: IntArray
    """Each run's cause, as an index into CAUSES."""
    amount: IntArray
    """Each run's number of frames, or its bytes if the cause is STRAY."""

    def within(self, low: float, high: float) -> RealArray:
        """Return the amount of each of CAUSES that lies from slot `low` to `high`."""
        share = np.minimum(self.stop, high) - np.maximum(self.start, low)
        share = np.maximum(share, 0) / (self.stop - self.start)
        return np.bincount(self.cause, share * self.amount, len(CAUSES)).astype(float)


class LossStatistics:
    """The losses of one cursor, counted within the range of samples that was asked for.

    Headers are read ahead of the range, so a loss is held until the cursor has passed it, and only
    its share within the range counts. The range begins at `start`, and the recording at
    `first_valid`. Positions are samples for a `Loss`, and slots for `Damage`.
    """

    def __init__(self, start: int, first_valid: int) -> None:
        self.counts: Counter[str] = Counter()
        """The losses that are known to lie in the range, by cause."""
        self.part_filled = LossCounter()
        """The frames in which workers found some fill pattern as they loaded them."""
        self.floor = start if start > first_valid else -ENDLESS
        """The position from which losses count. Those before the recording's first valid sample
        belong to a range that begins with it."""
        self._held: deque[Loss] = deque()

    def hold(self, loss: Loss) -> None:
        """Keep a loss until it is known how much of it lies in the range."""
        self._held.append(loss)

    def pass_to(self, position: int) -> None:
        """Count the held losses that end at or before `position`."""
        while self._held and self._held[0].stop <= position:
            loss = self._held.popleft()
            self.counts[loss.cause] += self._share(loss, position)

    def totals(self, stop: int = -ENDLESS) -> Counter[str]:
        """Return all that was counted, with the share of the held losses that is before `stop`."""
        totals = self.counts.copy()
        for loss in self._held:
            totals[loss.cause] += self._share(loss, stop)
        totals["part_fill"] = self.part_filled.count()
        return +totals

    def _share(self, loss: Loss, stop: int) -> int:
        """Return the amount of a loss between the range's start and `stop`, rounded up."""
        overlap = min(loss.stop, stop) - max(loss.start, self.floor)
        return -(-loss.amount * max(overlap, 0) // (loss.stop - loss.start))


def summarize_losses(losses: Counter[str]) -> str:
    """Return the losses in words, or an empty string if nothing was lost."""
    parts = [
        f"{losses[cause]:,} {words}" for cause, words in _OTHER_LOSSES.items() if losses[cause] > 0
    ]
    if n_lost := sum(losses[cause] for cause in FRAME_LOSS_CAUSES):
        causes = ", ".join(
            f"{losses[cause]:,} {words}"
            for cause, words in FRAME_LOSS_CAUSES.items()
            if losses[cause]
        )
        parts.insert(0, f"lost {n_lost:,} of {n_lost + losses['frames']:,} frames ({causes})")
    return "; ".join(parts)


class LossCounter:
    """A set of numbers, at about a bit each, in which workers enter the losses that they meet.

    A number entered twice counts once. A pickled copy keeps nothing itself: `with_entries` and
    `post` carry what it is given back to the original.
    """

    def __init__(self, copy_of: str | None = None) -> None:
        self._key, self._is_copy = copy_of or uuid.uuid4().hex, copy_of is not None
        self._pages: dict[int, int] = defaultdict(int)
        if not self._is_copy:
            _originals[self._key] = self

    def __reduce__(self) -> tuple[Any, ...]:
        return LossCounter, (self._key,)

    def enter(self, numbers: Iterable[int]) -> None:
        """Add these numbers to the set."""
        if self._is_copy:
            _entries.get([]).append((self._key, list(numbers)))
            return
        with _lock:
            for number in numbers:
                self._pages[number // _PAGE_BITS] |= 1 << number % _PAGE_BITS

    def count(self) -> int:
        """Return how many different numbers were entered."""
        with _lock:
            return sum(page.bit_count() for page in self._pages.values())


def run_and_collect_losses(function: Callable[[Any], Any], task: Any) -> tuple[Any, Entries]:
    """Run a task on a worker, and return its result with what it entered in loss counters."""
    entries: Entries = []
    token = _entries.set(entries)
    try:
        return function(task), entries
    finally:
        _entries.reset(token)


def enter_collected_losses(result: Any, entries: Entries) -> Any:
    """Enter a worker's numbers in the original loss counters, and return its result."""
    for counter_id, numbers in entries:
        if (counter := _originals.get(counter_id)) is not None:
            counter.enter(numbers)
    return result
