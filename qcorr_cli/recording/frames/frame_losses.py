"""Work out which frames were used, lost or ignored, for a cursor's loss statistics.

A spoilt frame has no stamp that can be trusted, so it is placed in time by the sound frames around
it. A missing frame leaves no bytes at all, and is inferred from the holes among the slots.
"""

from collections import Counter, deque

import numpy as np

from qcorr_cli.array_helpers import IntArray, RealArray, join, select
from qcorr_cli.errors import QcorrError
from qcorr_cli.recording.frames.frame_finding import FoundFrames
from qcorr_cli.recording.frames.frame_format import Datastream
from qcorr_cli.recording.frames.time_stamps_and_duplicates import (
    DIGEST,
    MASK,
    SLOT,
    STEP,
    THREAD,
    ChosenFrames,
    Timeline,
    shared_stamps,
)
from qcorr_cli.recording.loss_statistics import (
    CAUSES,
    CUT,
    FRAME_LOSS_CAUSES,
    STRAY,
    Damage,
    LossStatistics,
)
from qcorr_cli.recording.time_ordered_cursor import MAX_MISPLACED_UNITS

MAX_PIPE_DISORDER_SECONDS = 2
"""The seconds of later data after which a pipe's missing frame is given up, to keep rows coming."""
_MAX_REMEMBERED_FRAMES = 1 << 17
"""The most used frames that are remembered, to tell whether a late frame repeats one."""
_MAX_REMEMBERED_RANGES = 4096
"""The most ranges whose used frames and holes are remembered."""


class FrameLosses:
    """The count of these threads' frames that were used, lost or ignored from `first_slot` on."""

    def __init__(self, timeline: Timeline, threads: list[int], first_slot: int) -> None:
        self._timeline, self._n_threads = timeline, len(threads)
        self._first_slot = self.next_slot = first_slot
        self._first_expected = max(first_slot, timeline.first_slot(threads))
        self._statistics = LossStatistics(first_slot, timeline.first_slot(threads))
        self._counts, self.part_filled = self._statistics.counts, self._statistics.part_filled
        self._last_used: int | None = None
        self._holes: deque[tuple[int, int]] = deque(maxlen=_MAX_REMEMBERED_RANGES)
        self._used: deque[IntArray] = deque()
        self._n_remembered = 0
        self._damage: list[Damage] = []
        self._passed_damage = np.zeros((2, len(CAUSES)))

    def note(self, cause: str, n_frames: int) -> None:
        """Count frames that are known to lie in the requested range."""
        self._counts[cause] += n_frames

    def note_damage(self, damage: Damage | None) -> None:
        """Keep damage until it is known whether it lies in the requested range."""
        if damage is not None:
            self._damage.append(damage)

    def note_taken(self, choice: ChosenFrames, low: int, high: int) -> None:
        """Count the slots from `low` to `high`, but for those that an earlier take covered."""
        low = max(low, self.next_slot)
        fresh = select(choice.table, choice.table[SLOT] >= low)
        self._note_present(fresh)
        for cause, slots in choice.rejected.items():
            self._counts[cause] += int(np.count_nonzero(slots >= low))
        if fresh.shape[1] < (high - self.next_slot) * self._n_threads:
            self._holes.append((self.next_slot, high))
        self.next_slot = max(self.next_slot, high)
        self._remember(fresh)
        if self._damage and self._last_used is not None:
            damage = join(self._damage)
            is_passed = damage.stop <= self._last_used
            self._passed_damage += self._amounts(select(damage, is_passed), np.inf, np.inf)
            self._damage = [] if is_passed.all() else [select(damage, ~is_passed)]

    def note_passed(self, table: IntArray) -> None:
        """Count the frames that were passed over in the other recording's gap as not lost."""
        if table[SLOT, -1] >= self.next_slot:
            self._note_present(select(table, table[SLOT] >= self.next_slot))

    def in_time(self, table: IntArray) -> IntArray:
        """Return the frames that can still be used, and count those that come too late."""
        gone = table[SLOT] < self.next_slot
        if not gone.any():
            return table
        description = self._timeline.description
        passed = select(table, gone & (table[SLOT] >= self._first_slot))
        passed = self._without_repeats(passed)[SLOT]
        late = sum(np.count_nonzero((passed >= a) & (passed < b)) for a, b in self._holes)
        early = np.count_nonzero(gone & (table[SLOT] < self._timeline.first_slot()))
        self._counts["duplicate"] += len(passed) - int(late)
        self._counts["late"] += int(late + early)
        if self._counts["rival"] > MAX_MISPLACED_UNITS:
            raise shared_stamps(description.name)
        if self._counts["late"] > MAX_MISPLACED_UNITS:
            raise out_of_order(description.name, self._timeline.reorder_limit)
        return select(table, ~gone)

    def losses(self, goes_on: bool, is_exhausted: bool) -> Counter[str]:
        """Return the counts by cause. A hole that no damage explains counts as `missing`.

        `goes_on` says that frames follow the range, and `is_exhausted` that it ran past all frames.
        """
        stop = self._first_expected if self._last_used is None else self._last_used + 1
        ceiling = np.inf if is_exhausted else max(stop, self.next_slot)
        stop = max(stop, self.next_slot * goes_on)
        amounts = self._passed_damage + sum(self._amounts(d, ceiling, stop) for d in self._damage)
        in_range, in_holes = (
            self._statistics.totals() + Counter(dict(zip(CAUSES, by_cause, strict=True)))
            for by_cause in np.rint(amounts).astype(int).tolist()
        )
        n_holes = (stop - self._first_expected) * self._n_threads - self._counts["frames"]
        in_range["missing"] = n_holes - sum(in_holes[cause] for cause in FRAME_LOSS_CAUSES)
        return +in_range

    def _amounts(self, damage: Damage, ceiling: float, stop: float) -> RealArray:
        """Return (2, n_causes): the damage in the range, and what explains holes before `stop`."""
        # A slot's first or last threads may be spoilt, and seem to lie in the slot beside it.
        slack = 1 - 1 / self._n_threads
        holes = (
            max(self._first_expected - slack, self._statistics.floor),
            min(stop + slack, ceiling),
        )
        return np.stack([damage.within(self._statistics.floor, ceiling), damage.within(*holes)])

    def _note_present(self, table: IntArray) -> None:
        self._counts["frames"] += table.shape[1]
        if table.size:
            self._counts["masked"] += int(np.count_nonzero(table[MASK] != -1))
            self._last_used = max(int(table[SLOT].max()), self._last_used or 0)

    def _remember(self, table: IntArray) -> None:
        if table.size:
            self._used.append(table)
            self._n_remembered += table.shape[1]
        while len(self._used) > _MAX_REMEMBERED_RANGES or (
            self._used and self._n_remembered - self._used[0].shape[1] > _MAX_REMEMBERED_FRAMES
        ):
            self._n_remembered -= self._used.popleft().shape[1]

    def _without_repeats(self, table: IntArray) -> IntArray:
        """Count the frames whose stamps were used lately, and return the others."""
        if not table.size or not self._used:
            return table
        used = join(list(self._used))
        n_threads = len(self._timeline.thread_ids)
        used_stamps, stamps = (
            frames[SLOT] * n_threads + frames[THREAD] for frames in (used, table)
        )
        order = np.argsort(used_stamps, kind="stable")
        match = order[np.minimum(used_stamps[order].searchsorted(stamps), len(used_stamps) - 1)]
        repeats = used_stamps[match] == stamps
        differs = repeats & (used[DIGEST, match] != table[DIGEST])
        in_sequence = (table[STEP] == 0) | (table[STEP] == 1) | (used[STEP, match] != 1)
        self._counts["duplicate"] += int(np.count_nonzero(repeats & ~differs))
        self._counts["rival"] += int(np.count_nonzero(differs & in_sequence))
        self._counts["wild_time"] += int(np.count_nonzero(differs & ~in_sequence))
        return select(table, ~repeats)


def out_of_order(name: str, limit: int) -> QcorrError:
    """Return the error for frames that lie too far from their places."""
    return QcorrError(
        f"{name}: frames lie further out of order than qcorr can mend ({limit >> 20} MiB, and in a "
        f"pipe {MAX_PIPE_DISORDER_SECONDS} s). Give threads or scans that were joined as "
        "separate files, or name a file instead of a pipe."
    )


class DamageMap:
    """The placing in time of spoilt frames and stray bytes, from the sound frames around them.

    It is given what is found in one datastream, in file order from `offset` on.
    """

    def __init__(self, timeline: Timeline, datastream: Datastream, offset: int) -> None:
        self._format, self._n_threads = timeline.format, max(len(datastream.threads), 1)
        self._covered = offset
        """The offset at which the last whole frame ends."""
        self._anchor: tuple[int, int] | None = None
        """The offset and slot of the last frame that began a slot."""
        self._first_slot = timeline.first_slot()

    def place(
        self,
        found_frames: FoundFrames,
        rejected: dict[int, IntArray],
        offsets: IntArray,
        slots: IntArray,
        is_last: bool,
    ) -> Damage | None:
        """Return the damage in a range of bytes, or None if there is none.

        `rejected` has the offsets of further unusable frames by their cause, and `offsets` and
        `slots` are those of the trusted frames, in any order.
        """
        stride = self._format.stride
        stray, n_stray = self._stray_bytes(found_frames, is_last)
        spoilt = np.concatenate([found_frames.spoilt_offsets, *rejected.values()])
        offsets, slots = self._anchors(offsets, slots)
        if not len(spoilt) and not len(stray):
            return None
        causes = np.repeat(list(rejected), [len(group) for group in rejected.values()])
        first, causes, counts = _runs(spoilt, np.append(found_frames.spoilt_states, causes), stride)
        first, n_bytes = np.append(first, stray), np.append(counts * stride, n_stray)

        slot_bytes, share = stride * self._n_threads, 1 / self._n_threads
        if len(offsets):
            after = offsets.searchsorted(first, "right")
            before = np.maximum(after - 1, 0)
            start = slots[before] + (first - offsets[before]) / slot_bytes
            # Stray bytes take no time, so stay clear of the frames that follow.
            ceiling = np.maximum(np.append(slots, np.inf)[after] + 1 - share, slots[before] + 1)
        else:
            start, ceiling = np.full(len(first), self._first_slot - 2.0), self._first_slot - 1
        start = np.minimum(start, ceiling - share)
        stop = np.maximum(np.minimum(start + n_bytes / slot_bytes, ceiling), start + share)
        stop = np.maximum(stop, np.nextafter(start, np.inf))
        causes = np.append(causes, np.full(len(stray), STRAY))
        return Damage(start, stop, causes, np.append(counts, n_stray))

    def _stray_bytes(self, found_frames: FoundFrames, is_last: bool) -> tuple[IntArray, IntArray]:
        """Return where each run of bytes outside whole frames begins, and its size."""
        whole = found_frames.frames.offset
        if len(found_frames.spoilt_offsets):
            whole = np.sort(
                np.append(whole, found_frames.spoilt_offsets[found_frames.spoilt_states != CUT])
            )
        # A sequence number goes with the frame after it, even one in the next scan.
        gap = self._format.gap_bytes
        starts = np.append(self._covered, whole + self._format.frame_bytes)
        stops = np.append(whole - gap, found_frames.stop - gap * (not is_last))
        self._covered = max(int(starts[-1]), int(stops[-1]))
        (stray,) = np.nonzero(stops - starts > 0)
        return starts[stray], (stops - starts)[stray]

    def _anchors(self, offsets: IntArray, slots: IntArray) -> tuple[IntArray, IntArray]:
        """Return the offsets and slots of the frames that begin a slot, from the last one known."""
        if self._anchor:
            offsets, slots = np.append(self._anchor[0], offsets), np.append(self._anchor[1], slots)
        if len(offsets):
            order = np.argsort(offsets, kind="stable")
            order = order[np.append(True, np.diff(slots[order]) != 0)]
            offsets, slots = offsets[order], slots[order]
            self._anchor = int(offsets[-1]), int(slots[-1])
        return offsets, slots


def _runs(offsets: IntArray, causes: IntArray, stride: int) -> tuple[IntArray, IntArray, IntArray]:
    """Group successive frames of one cause, and return each run's offset, cause and frame count."""
    order = np.argsort(offsets)
    offsets, causes = offsets[order], causes[order]
    begins = (np.diff(offsets, prepend=0) != stride) | (np.diff(causes, prepend=-1) != 0)
    (firsts,) = np.nonzero(begins)
    return offsets[firsts], causes[firsts], np.diff(firsts, append=len(offsets))
