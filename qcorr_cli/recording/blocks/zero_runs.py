"""Find the runs of zeros that lost packets leave, and tell them from noise that is merely weak."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import ceil

import numpy as np

from qcorr_cli.array_helpers import BoolArray, IntArray, RealArray
from qcorr_cli.intervals import true_intervals

SURPRISE_BITS = 64
"""The surprise at which a run counts as lost: noise would make it less than once in 2⁶⁴ samples.
Each zero value counts for at most one bit, which allows for samples that depend on each other."""
_WEAK_MARGIN = 20
"""The factor by which a lost run must exceed the runs of weak noise. Those have geometric lengths,
so if a tenth are longer than L, then 10⁻²⁰ are longer than 20 L."""
_MANY_CHANNELS = 8
"""The number of channels from which a packet may be too short for its loss to show in one
stream."""

Hole = tuple[IntArray, IntArray, IntArray]
"""Some streams, and the starts and stops of the runs that they all lost."""


@dataclass(frozen=True)
class ZeroFinder:
    """A search for lost packets in raw samples that are shaped (polarization, channel, heap,
    time)."""

    bits: int
    n_parts: int
    blanks: tuple[int, ...]
    """The raw samples that a recorder may write for no data."""
    surprise: RealArray
    """The surprise of one blank sample in bits, shaped (polarization, channel). It is 0 for a
    stream that is always blank."""

    @classmethod
    def for_samples(
        cls, bits: int, n_parts: int, blanks: tuple[int, ...], raw_samples: IntArray
    ) -> "ZeroFinder":
        """Return the finder for a recording, from some (polarization, channel, time) raw samples.

        The chance of a blank is measured after samples that are not blank, so losses do not move
        it.
        """
        filled = ~np.isin(raw_samples, blanks)
        # The 8 keeps a handful of samples from vouching for a stream.
        stays = (filled[..., 1:] & filled[..., :-1]).sum(axis=-1) / (filled.sum(axis=-1) + 8)
        return cls(bits, n_parts, blanks, np.minimum(-np.log2(1 - stays), n_parts))

    def holes(self, raw_samples: IntArray) -> Iterator[Hole]:
        """Yield the runs that were lost, with times counted from the first of these samples."""
        n_channels, shortest = raw_samples.shape[1], SURPRISE_BITS // self.n_parts
        for blank in self.blanks:
            for polarization, channel in np.argwhere(
                self._suspects(raw_samples, blank, shortest // 2)
            ):
                series = raw_samples[polarization, channel].reshape(-1)
                runs = self._lost(series, blank, shortest, self.surprise[polarization, channel])
                yield np.array([polarization * n_channels + channel]), *runs
            if n_channels >= _MANY_CHANNELS:
                for polarization, channels in enumerate(raw_samples):
                    runs = self._lost_in_all(channels, blank, self.surprise[polarization])
                    yield polarization * n_channels + np.arange(n_channels), *runs

    def _suspects(self, raw_samples: IntArray, blank: int, step: int) -> BoolArray:
        """Return the streams that may have 2 × `step` successive blanks, by every step-th
        sample."""
        n_heaps, length = raw_samples.shape[2:]
        n_looks = n_heaps * length // step
        if n_heaps == 1:
            seen = raw_samples[:, :, 0, : n_looks * step : step] == blank
        elif step % length == 0 or length % step == 0:
            seen = raw_samples[:, :, :: max(step // length, 1), ::step] == blank
            seen = seen.reshape(*raw_samples.shape[:2], -1)[..., :n_looks]
        else:
            seen = raw_samples[:, :, *np.divmod(np.arange(n_looks) * step, length)] == blank
        suspects = np.zeros(raw_samples.shape[:2], bool)
        if not seen.any():
            return suspects
        seen = np.ascontiguousarray(seen)
        n_seen = np.count_nonzero(seen, axis=-1)
        crowded = n_seen > 0.4 * n_looks  # cheaper to search whole than look by look
        seen[crowded] = False
        polarization, channel, look = np.unravel_index(np.flatnonzero(seen), seen.shape)
        for ahead in range(1, step):
            if not len(look):
                break
            still = (
                raw_samples[polarization, channel, *np.divmod(look * step + ahead, length)] == blank
            )
            polarization, channel, look = polarization[still], channel[still], look[still]
        suspects[polarization, channel] = True
        return suspects | crowded & ((n_seen < n_looks) | (self.surprise > 0))

    def _lost(
        self, series: IntArray, blank: int, shortest: int, surprise: float
    ) -> tuple[IntArray, IntArray]:
        """Return one stream's runs of at least `shortest` blanks that its noise cannot have
        made."""
        starts, stops = true_intervals(series == blank)
        lengths = stops - starts
        if lengths.max(initial=0) < shortest:
            return starts[:0], stops[:0]
        beside = np.append(starts[starts > 0] - 1, stops[stops < len(series)])
        if not len(beside):
            is_lost = lengths * surprise >= SURPRISE_BITS
        elif self._is_weak(series[beside] ^ blank, surprise):
            is_lost = lengths >= max(shortest, _WEAK_MARGIN * np.quantile(lengths, 0.9))
        else:
            is_lost = lengths >= shortest
        return starts[is_lost], stops[is_lost]

    def _is_weak(self, beside: IntArray, surprise: float) -> bool:
        """Return True if the samples beside runs of blanks look like weak noise.

        Noise leaves zero by a single step, but a lost packet ends anywhere.
        """
        if self.bits == 2:
            return True
        values = beside.astype(np.int64) >> self.bits * np.arange(self.n_parts)[:, None]
        n_small = np.count_nonzero(((values + 1) % (1 << self.bits) <= 2).all(axis=0))
        # One small value alone does not speak against a stream that is known to be strong.
        return bool(2 * n_small > len(beside) and (n_small > 1 or surprise < self.n_parts))

    def _lost_in_all(
        self, raw_samples: IntArray, blank: int, surprise: RealArray
    ) -> tuple[IntArray, IntArray]:
        """Return the runs, too short for `_lost`, in which all channels of a polarization are
        blank."""
        if surprise.sum() <= 2 * self.n_parts:
            return np.empty(0, np.int64), np.empty(0, np.int64)
        shortest, best = ceil(SURPRISE_BITS / surprise.sum()), surprise.argmax()
        series = raw_samples[best].reshape(-1)
        starts, stops = self._lost(series, blank, shortest, surprise[best])
        is_short = stops - starts < 2 * SURPRISE_BITS
        starts, lengths = starts[is_short], (stops - starts)[is_short]
        times = np.repeat(starts - (np.cumsum(lengths) - lengths), lengths)
        times += np.arange(len(times))
        gone = np.zeros(len(series), bool)
        gone[times] = (raw_samples[:, *np.divmod(times, raw_samples.shape[2])] == blank).all(axis=0)
        starts, stops = true_intervals(gone)
        return starts[stops - starts >= shortest], stops[stops - starts >= shortest]
