"""Present a recording at another's lower sample rate and in its kind of sample, for unequal bands.

The samples that stand in are picked from the recording with no filter. They have its levels, power
and losses, which is all that the checks ask of them. Products come instead from the recorded
samples that travel with them, which `correlator/down_conversion.py` cuts to the narrower band.
"""

from collections import Counter
from dataclasses import dataclass, replace
from fractions import Fraction
from math import ceil
from typing import cast

import numpy as np

from qcorr_cli.array_helpers import IntArray
from qcorr_cli.errors import QcorrError
from qcorr_cli.recording.packed_samples import MARGIN, Coding, PackedSamples, pack, padded
from qcorr_cli.recording.recording_interface import Mapper, Recording, RecordingDescription
from qcorr_cli.recording.time_ordered_cursor import Cursor, Extent
from qcorr_cli.unit_formatting import hertz

_MAX_RATIO_TERM = 4096
"""The largest numerator or denominator of the ratio of two sample rates, in lowest terms."""
_MIN_BLOCK_SAMPLES = 1 << 14
"""The fewest samples at the lower rate in one transform of the down-conversion."""
_RECORDED_AT_ONCE = 1 << 19
"""The recorded samples that are decoded at a time, few enough to stay in the cache."""


@dataclass(frozen=True)
class Decimation:
    """The relation between samples at the lower rate and those that were recorded."""

    ratio: Fraction
    """The recorded samples for each one at the lower rate."""
    first: int
    """The number of the recorded sample that is at the time of sample 0."""

    @property
    def block_length(self) -> int:
        """The samples at the lower rate in one transform. They span whole recorded ones."""
        unit = 32 * self.ratio.denominator
        return unit << max(ceil(_MIN_BLOCK_SAMPLES / unit) - 1, 0).bit_length()

    def recorded_number(self, sample: int) -> int:
        """Return the last recorded sample at or before the time of a sample."""
        return self.first + sample * self.ratio.numerator // self.ratio.denominator

    def number(self, recorded: int) -> int:
        """Return the first sample at or after the time of a recorded one."""
        return ceil((recorded - self.first) / self.ratio)

    def recorded_range(self, start: int, stop: int) -> tuple[int, int]:
        """Return the recorded samples that all transforms which touch a range take in."""
        margin = self.block_length
        return self.recorded_number(start - margin), self.recorded_number(stop + margin)


@dataclass(frozen=True)
class DecimatedSamples(PackedSamples):
    """Picked samples, with each stream as a thread of its own, and those they were picked from."""

    recorded: PackedSamples
    decimation: Decimation

    @classmethod
    def of(
        cls,
        recorded: PackedSamples,
        decimation: Decimation,
        coding: Coding,
        streams: list[int],
        within: range,
    ) -> "DecimatedSamples":
        """Pick the samples of some streams in a range."""
        start, stop = within.start // 8 * 8, -(-within.stop // 8) * 8
        row_bytes, width = (stop - start) * coding.sample_bits // 8, coding.sample_bits
        data, runs = padded(len(streams) * row_bytes), [np.empty((0, 5), np.int64)]
        rows = data[MARGIN:-MARGIN].reshape(len(streams), row_bytes)
        step = max(int(_RECORDED_AT_ONCE / len(streams) / decimation.ratio) // 8 * 8, 8)
        for at in range(start, stop, step):
            levels = _picked(recorded, decimation, coding, streams, range(at, min(at + step, stop)))
            packed = pack(levels, coding.bits).reshape(len(streams), -1)
            rows[:, (at - start) * width // 8 :][:, : packed.shape[1]] = packed
        for row, stream in enumerate(streams):
            valid = recorded.joined_runs[recorded.holds_stream(stream)][:, 1:3] - decimation.first
            ends = -(-valid * decimation.ratio.denominator // decimation.ratio.numerator)
            ends = ends.clip(within.start, within.stop)
            low, high = ends[ends[:, 1] > ends[:, 0]].T
            bits = 8 * (MARGIN + row * row_bytes) + (low - start) * width
            runs.append(np.stack([0 * low + stream, low, high, bits, 0 * low - 1], axis=1))
        return cls(coding, data, np.concatenate(runs), recorded, decimation)


def _picked(
    recorded: PackedSamples, decimation: Decimation, coding: Coding, streams: list[int], at: range
) -> IntArray:
    """Return the levels at the times of some samples, (n_streams, n_samples, n_parts).

    A complex sample is made of two successive real ones, and real ones of alternate parts.
    """
    first, ratio = decimation.recorded_number(at.start), decimation.ratio
    levels = recorded.levels(streams, first, decimation.recorded_number(at.stop) + 2)
    if coding.is_complex and not recorded.coding.is_complex:
        levels = np.concatenate([levels[..., :-1], levels[..., 1:]], axis=1)
    if ratio.denominator == 1:
        levels = levels[..., :: ratio.numerator][..., : len(at)]
    else:
        elapsed = at.start * ratio.numerator % ratio.denominator + ratio.numerator * np.arange(
            len(at)
        )
        levels = levels[..., elapsed // ratio.denominator]
    if recorded.coding.is_complex and not coding.is_complex:
        levels[:, 0, 1::2] = levels[:, 1, 1::2]
    return np.ascontiguousarray(levels[:, : coding.n_parts].swapaxes(1, 2))


@dataclass(frozen=True)
class _DecimatedExtent:
    """The `Extent` of a decimated recording."""

    recorded: Extent
    decimation: Decimation
    coding: Coding
    streams: list[int]

    @property
    def best_load_bytes(self) -> int:
        return self.recorded.best_load_bytes

    def load(self, start: int, stop: int) -> PackedSamples:
        recorded = self.recorded.load(*self.decimation.recorded_range(start, stop))
        return DecimatedSamples.of(
            recorded, self.decimation, self.coding, self.streams, range(start, stop)
        )


@dataclass(frozen=True)
class _DecimatedCursor:
    """The part of a `Cursor` by which chunks are planned, counting samples at the lower rate."""

    recorded: Cursor
    decimation: Decimation
    coding: Coding
    streams: list[int]
    thread_of_stream: list[int]

    def take(self, start: int, stop: int, n_job_entries: float = 0) -> Extent:
        extent = self.recorded.take(*self.decimation.recorded_range(start, stop), n_job_entries)
        return _DecimatedExtent(extent, self.decimation, self.coding, self.streams)

    def would_wait(self, start: int, stop: int) -> bool:
        return self.recorded.would_wait(*self.decimation.recorded_range(start, stop))

    def next_sample(self, position: int) -> int | None:
        found = self.recorded.next_sample(self.decimation.recorded_range(position, position)[0])
        return None if found is None else max(self.decimation.number(found), position)

    def ends(self) -> list[int]:
        ends = [self.decimation.number(end) for end in self.recorded.ends()]
        return [ends[thread] for thread in self.thread_of_stream]

    def losses(self) -> Counter[str]:
        return self.recorded.losses()


class DecimatedRecording:
    """A `Recording` at the rate of a `narrow` one, with samples that fall at the same times."""

    def __init__(self, wide: Recording, narrow: RecordingDescription) -> None:
        self._wide, recorded = wide, wide.description
        assert recorded.sample_rate and narrow.sample_rate
        ratio = recorded.sample_rate / narrow.sample_rate
        if max(ratio.numerator, ratio.denominator) > _MAX_RATIO_TERM:
            raise QcorrError(
                f"the sample rates of {hertz(recorded.sample_rate)} and "
                f"{hertz(narrow.sample_rate)} are in no simple ratio. Check them, or resample one."
            )
        # Of the first few samples, that which falls nearest to one of the other's is the anchor.
        lead = (recorded.epoch - narrow.epoch) * narrow.sample_rate
        first = min(range(ratio.numerator), key=lambda n: abs((lead + n / ratio + 0.5) % 1 - 0.5))
        self.decimation = decimation = Decimation(ratio, first)
        self._threads = [index // recorded.coding.n_channels for index in range(recorded.n_streams)]
        levels, stops = tuple(range(recorded.coding.n_levels)), recorded.stops
        self.description = replace(
            recorded,
            coding=Coding(recorded.coding.bits, 1, narrow.coding.is_complex, levels),
            thread_ids=list(range(recorded.n_streams)),
            sample_rate=narrow.sample_rate,
            epoch=recorded.epoch + first / recorded.sample_rate,
            starts=[decimation.number(recorded.starts[thread]) for thread in self._threads],
            stops=stops and [decimation.number(stops[thread]) for thread in self._threads],
            recorded_bits=float(recorded.coding.sample_bits / recorded.coding.n_channels * ratio),
        )

    def cursor(self, threads: list[int], start: int, mapper: Mapper) -> Cursor:
        """Return a cursor from sample `start`. Each of the streams is a thread here."""
        recorded = self._wide.cursor(
            sorted({self._threads[stream] for stream in threads}),
            self.decimation.recorded_range(start, start)[0],
            mapper,
        )
        coding = self.description.coding
        return cast(
            Cursor, _DecimatedCursor(recorded, self.decimation, coding, threads, self._threads)
        )

    def bytes_read(self) -> int:
        """Return the number of bytes that this process has read from the recording so far."""
        return self._wide.bytes_read()
