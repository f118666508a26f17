"""Give a time to spoilt frames and stray bytes, from the sound frames around them."""

from dataclasses import dataclass

import numpy as np

from qcorr_cli.arrays import IntArray, RealArray
from qcorr_cli.recording.frames.layout import CAUSES, CUT, STRAY, Lane
from qcorr_cli.recording.frames.scan import Scan
from qcorr_cli.recording.frames.timeline import Timeline


@dataclass(frozen=True)
class Damage:
    """Stretches of damage; each field has one entry for each."""

    start: RealArray
    stop: RealArray
    """In slots. Each of a lane's n threads takes 1/n of a slot."""
    cause: IntArray
    """An index into CAUSES."""
    amount: IntArray
    """Frames; for STRAY, bytes."""

    def within(self, low: float, high: float) -> RealArray:
        """The amount of each cause from slot `low` to `high`."""
        share = np.minimum(self.stop, high) - np.maximum(self.start, low)
        share = np.maximum(share, 0) / (self.stop - self.start)
        return np.bincount(self.cause, share * self.amount, len(CAUSES)).astype(float)


class DamageMap:
    """Feed it a lane's scans in order, from `offset` on."""

    def __init__(self, timeline: Timeline, lane: Lane, offset: int) -> None:
        self._format, self._n_threads = timeline.format, max(len(lane.threads), 1)
        self._covered = offset
        """The end of the last whole frame."""
        self._anchor: tuple[int, int] | None = None
        """The offset and slot of the last frame that began a slot."""
        self._first_slot = timeline.first_slot()

    def place(
        self,
        found: Scan,
        rejected: dict[int, IntArray],
        offsets: IntArray,
        slots: IntArray,
        is_last: bool,
    ) -> Damage | None:
        """The damage in a scan, if any. `rejected` has the offsets of more frames by their cause,
        and `offsets` and `slots` are those of the trusted frames, in any order."""
        stride = self._format.stride
        stray, n_stray = self._stray_bytes(found, is_last)
        spoilt = np.concatenate([found.spoilt_offsets, *rejected.values()])
        offsets, slots = self._anchors(offsets, slots)
        if not len(spoilt) and not len(stray):
            return None
        causes = np.repeat(list(rejected), [len(each) for each in rejected.values()])
        first, causes, counts = _runs(spoilt, np.append(found.spoilt_states, causes), stride)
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

    def _stray_bytes(self, found: Scan, is_last: bool) -> tuple[IntArray, IntArray]:
        """Where each stretch outside whole frames begins, and its size."""
        whole = found.frames.offset
        if len(found.spoilt_offsets):
            whole = np.sort(np.append(whole, found.spoilt_offsets[found.spoilt_states != CUT]))
        # A sequence number goes with the frame after it, even one in the next scan.
        gap = self._format.gap_bytes
        starts = np.append(self._covered, whole + self._format.frame_bytes)
        stops = np.append(whole - gap, found.stop - gap * (not is_last))
        self._covered = max(int(starts[-1]), int(stops[-1]))
        (stray,) = np.nonzero(stops - starts > 0)
        return starts[stray], (stops - starts)[stray]

    def _anchors(self, offsets: IntArray, slots: IntArray) -> tuple[IntArray, IntArray]:
        """The frames that begin a slot, in file order, from the last of the scans before."""
        if self._anchor:
            offsets, slots = np.append(self._anchor[0], offsets), np.append(self._anchor[1], slots)
        if len(offsets):
            order = np.argsort(offsets, kind="stable")
            order = order[np.append(True, np.diff(slots[order]) != 0)]
            offsets, slots = offsets[order], slots[order]
            self._anchor = int(offsets[-1]), int(slots[-1])
        return offsets, slots


def _runs(offsets: IntArray, causes: IntArray, stride: int) -> tuple[IntArray, IntArray, IntArray]:
    """Successive frames of one cause as one: each run's offset, cause and number of frames."""
    order = np.argsort(offsets)
    offsets, causes = offsets[order], causes[order]
    begins = (np.diff(offsets, prepend=0) != stride) | (np.diff(causes, prepend=-1) != 0)
    (firsts,) = np.nonzero(begins)
    return offsets[firsts], causes[firsts], np.diff(firsts, append=len(offsets))
