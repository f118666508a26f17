"""Count the frames that were used, lost or ignored, within the stretch that was asked for."""

from collections import Counter, deque

import numpy as np

from qcorr_cli.arrays import IntArray, RealArray, join, select
from qcorr_cli.errors import QcorrError
from qcorr_cli.recording.frames.damage import Damage
from qcorr_cli.recording.frames.layout import CAUSES
from qcorr_cli.recording.frames.rivals import Choice, shared_stamps
from qcorr_cli.recording.frames.timeline import DIGEST, MASK, SLOT, STEP, THREAD, Timeline
from qcorr_cli.recording.loss_counter import LossCounter
from qcorr_cli.recording.losses import LOST

MAX_STRAYS = 16
"""More misplaced frames than this are no accident, and end the run."""
PIPE_PATIENCE = 2
"""Seconds of later data after which a pipe's missing frame is given up, to keep rows coming."""
_REMEMBERED_FRAMES = 1 << 17
_REMEMBERED_TAKES = 4096


class Account:
    """Of these threads, from `first_slot` on."""

    def __init__(self, timeline: Timeline, threads: list[int], first_slot: int) -> None:
        self._timeline, self._n_threads = timeline, len(threads)
        self._first_slot = self.next_slot = first_slot
        self._first_expected = max(first_slot, timeline.first_slot(threads))
        # What lies before a recording's first frame belongs to a stretch that begins with that.
        self._floor = first_slot if first_slot > timeline.first_slot(threads) else -np.inf
        self._last_used: int | None = None
        self._counts: Counter[str] = Counter()
        self._holes: deque[tuple[int, int]] = deque(maxlen=_REMEMBERED_TAKES)
        self._used: deque[IntArray] = deque()
        self._n_remembered = 0
        self._damage: list[Damage] = []
        self._passed_damage = np.zeros((2, len(CAUSES)))
        self.part_filled = LossCounter()

    def note(self, cause: str, n_frames: int) -> None:
        """Count frames that are known to lie in the stretch."""
        self._counts[cause] += n_frames

    def note_damage(self, damage: Damage | None) -> None:
        """Keep damage until it is known whether it lies in the stretch."""
        if damage is not None:
            self._damage.append(damage)

    def note_taken(self, choice: Choice, low: int, high: int) -> None:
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
        """Frames passed over in the other recording's gap are not lost."""
        if table[SLOT, -1] >= self.next_slot:
            self._note_present(select(table, table[SLOT] >= self.next_slot))

    def in_time(self, table: IntArray) -> IntArray:
        """The frames that can still be used; the others are counted."""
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
        if self._counts["rival"] > MAX_STRAYS:
            raise shared_stamps(description.name)
        if self._counts["late"] > MAX_STRAYS:
            raise out_of_order(description.name, self._timeline.reorder_limit)
        return select(table, ~gone)

    def losses(self, goes_on: bool, is_exhausted: bool) -> Counter[str]:
        """`goes_on` if there are frames after the stretch; `is_exhausted` if it ran past all."""
        stop = self._first_expected if self._last_used is None else self._last_used + 1
        ceiling = np.inf if is_exhausted else max(stop, self.next_slot)
        stop = max(stop, self.next_slot * goes_on)
        amounts = self._passed_damage + sum(self._amounts(d, ceiling, stop) for d in self._damage)
        in_stretch, in_holes = (
            self._counts + Counter(dict(zip(CAUSES, row, strict=True)))
            for row in np.rint(amounts).astype(int).tolist()
        )
        in_stretch["part_fill"] = self.part_filled.count()
        n_holes = (stop - self._first_expected) * self._n_threads - self._counts["frames"]
        in_stretch["missing"] = n_holes - sum(in_holes[cause] for cause in LOST)
        return +in_stretch

    def _amounts(self, damage: Damage, ceiling: float, stop: float) -> RealArray:
        """By cause: the damage in the stretch, and that which accounts for holes before `stop`."""
        # A slot's first or last threads may be spoilt, and seem to lie in the slot beside it.
        slack = 1 - 1 / self._n_threads
        holes = max(self._first_expected - slack, self._floor), min(stop + slack, ceiling)
        return np.stack([damage.within(self._floor, ceiling), damage.within(*holes)])

    def _note_present(self, table: IntArray) -> None:
        self._counts["frames"] += table.shape[1]
        if table.size:
            self._counts["masked"] += int(np.count_nonzero(table[MASK] != -1))
            self._last_used = max(int(table[SLOT].max()), self._last_used or 0)

    def _remember(self, table: IntArray) -> None:
        if table.size:
            self._used.append(table)
            self._n_remembered += table.shape[1]
        while len(self._used) > _REMEMBERED_TAKES or (
            self._used and self._n_remembered - self._used[0].shape[1] > _REMEMBERED_FRAMES
        ):
            self._n_remembered -= self._used.popleft().shape[1]

    def _without_repeats(self, table: IntArray) -> IntArray:
        """Count the frames whose stamps were used lately, and return the others."""
        if not table.size or not self._used:
            return table
        used = join(list(self._used))
        n_threads = len(self._timeline.thread_ids)
        keys, own = (each[SLOT] * n_threads + each[THREAD] for each in (used, table))
        order = np.argsort(keys, kind="stable")
        twin = order[np.minimum(keys[order].searchsorted(own), len(keys) - 1)]
        repeats = keys[twin] == own
        differs = repeats & (used[DIGEST, twin] != table[DIGEST])
        in_sequence = (table[STEP] == 0) | (table[STEP] == 1) | (used[STEP, twin] != 1)
        self._counts["duplicate"] += int(np.count_nonzero(repeats & ~differs))
        self._counts["rival"] += int(np.count_nonzero(differs & in_sequence))
        self._counts["wild_time"] += int(np.count_nonzero(differs & ~in_sequence))
        return select(table, ~repeats)


def out_of_order(name: str, limit: int) -> QcorrError:
    """The refusal of frames that lie too far from their places."""
    return QcorrError(
        f"{name}: frames lie further out of order than qcorr can mend ({limit >> 20} MiB, and in a "
        f"pipe {PIPE_PATIENCE} s). Give threads or scans that were joined as separate files, "
        "or name a file instead of a pipe."
    )
