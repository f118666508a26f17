"""Read one stream of packed samples by position, as the small integers that correlators multiply.

A stream may also be filtered, to remove tones or cut its band. Its values are then held in memory.
"""

from dataclasses import dataclass, replace

import numpy as np

from qcorr_cli.array_helpers import ByteArray, CountArray, InexactArray, IntArray, RealArray
from qcorr_cli.checks.notch_filters import NotchFilter
from qcorr_cli.checks.tones import SignBits
from qcorr_cli.correlator.kernels.lag_products_reference import SPARE_VALUES
from qcorr_cli.intervals import overlaps
from qcorr_cli.lazy_attributes import lazy
from qcorr_cli.recording.bit_planes import BitPlanes
from qcorr_cli.recording.packed_samples import (
    BIT,
    MARGIN,
    START,
    STOP,
    Coding,
    PackedSamples,
    padded,
)

_LEVEL_SNIPPETS, _LEVEL_SNIPPET_SAMPLES = 8, 1 << 15
"""The number and length of the snippets whose levels stand for those of a whole chunk."""
_FILTERED_RANGE = 700
"""The size to which filtered values are scaled before rounding.

The sum of 2,048 of their squares fits in 32 bits.
"""
HELD_RMS = 6000
"""The rms to which a whole band is scaled before a part is cut out. 16 bits then hold any part."""
_RESCALED_RMS = 200
"""The greatest rms of such a part once it is scaled down. Values are clipped at 5 times that."""


def valid_intervals(samples: PackedSamples, stream: int, origin: int) -> tuple[IntArray, IntArray]:
    """Return the positions at which each interval of a stream's valid samples starts and stops.

    `origin` is the recording's sample number at position 0.
    """
    runs = samples.joined_runs[samples.holds_stream(stream)]
    starts, stops = runs[:, START] - origin, runs[:, STOP] - origin
    if len(runs) > 1:  # runs may touch, if their masks differ for other streams
        apart = starts[1:] > stops[:-1]
        return starts[np.append(True, apart)], stops[np.append(apart, True)]
    return starts, stops


def round_into(values: RealArray, limit: float, out: IntArray, compiled: bool) -> None:
    """Clip contiguous float32 values to ± `limit`, and round them into 16-bit `out`."""
    if compiled:
        from qcorr_cli.correlator.kernels import sample_decoding

        sample_decoding.round_into(values.reshape(-1), np.float32(limit), out.reshape(-1))
    else:
        out[:] = np.rint(values.clip(-limit, limit))


def sample_level_counts(
    samples: PackedSamples, stream: int, origin: int, within: range, compiled: bool
) -> IntArray:
    """Return a stream's level counts in a few of its valid snippets, (n_parts, n_levels)."""
    coding = samples.coding
    numbers = np.tile(np.arange(1, coding.n_levels + 1)[:, None], coding.n_parts)
    numbered = DecodedStream(samples, stream, origin, numbers, compiled)
    starts, stops = np.clip(numbered.valid_intervals, within.start, within.stop)
    counts, ends = np.zeros((coding.n_parts, coding.n_levels), np.int64), np.cumsum(stops - starts)
    if not ends.any():
        return counts
    # The snippets begin at even steps through the valid samples, so none lies in a gap.
    elapsed = np.arange(0, ends[-1], max(ends[-1] // _LEVEL_SNIPPETS + 1, _LEVEL_SNIPPET_SAMPLES))
    run = np.searchsorted(ends, elapsed, side="right")
    firsts = stops[run] - ends[run] + elapsed
    lasts = np.minimum(firsts + _LEVEL_SNIPPET_SAMPLES, within.stop)
    if compiled:
        from qcorr_cli.correlator.kernels.sample_decoding import count_values

        return count_values(numbered.kernel_stream, firsts, lasts)
    for start, stop in zip(firsts.tolist(), lasts.tolist(), strict=True):
        parts = numbered.values(start, stop)
        counts += [np.bincount(part, minlength=coding.n_levels + 1)[1:] for part in parts]
    return counts


@dataclass(frozen=True)
class DecodedStream:
    """One stream of packed samples, read as integer weights and perhaps notch-filtered."""

    samples: PackedSamples
    stream: int
    origin: int
    """The recording's sample number at position 0."""
    weights: IntArray
    """The weight of each recorded level, (n_recorded_levels, n_parts). None of them is zero.

    So a value of zero marks an invalid sample. The few filtered values that round to it pass for
    invalid too, which only spares them the subtraction of the mean.
    """
    compiled: bool
    means: tuple[float, float] = (0.0, 0.0)
    """The rough means of the values' real and imaginary parts."""
    spread: float = 1.0
    """The rough rms of the values about their mean, both parts together."""
    held: tuple[range, IntArray] | None = None
    """Some positions, and the filtered values there as (n, n_parts), or None without a filter."""
    unit: float = 1
    """The value that stands for a weight of 1."""

    @property
    def n_parts(self) -> int:
        """The number of parts in a sample: 1 if it is real, and 2 if it is complex."""
        return self.samples.coding.n_parts

    @lazy
    def valid_intervals(self) -> tuple[IntArray, IntArray]:
        """The positions at which each interval of valid samples starts and stops."""
        return valid_intervals(self.samples, self.stream, self.origin)

    def n_valid_before(self, positions: CountArray) -> CountArray:
        """Return the number of valid samples before each of some positions."""
        edges, counts = self._valid_so_far
        return np.interp(positions, edges, counts) if len(edges) else 0 * positions

    @lazy
    def _valid_so_far(self) -> tuple[IntArray, IntArray]:
        """The starts and stops in order, and the number of valid samples before each."""
        edges = np.array(self.valid_intervals).T.ravel()
        added = np.zeros(len(edges), np.int64)
        added[1::2] = edges[1::2] - edges[::2]
        return edges, added.cumsum()

    def mean_values(self, starts: IntArray, stops: IntArray) -> RealArray:
        """Return the mean of the valid values in each of some intervals, (n_intervals, n_parts)."""
        if self.compiled:
            from qcorr_cli.correlator.kernels.sample_decoding import sum_values

            sums = sum_values(self.kernel_stream, starts, stops)
        else:
            sums = np.array(
                [self.values(*ends).sum(axis=1) for ends in zip(starts, stops, strict=True)]
            )
        return (
            sums / np.maximum(self.n_valid_before(stops) - self.n_valid_before(starts), 1)[:, None]
        )

    def filtered(self, gains: RealArray, positions: range, is_cut: bool = False) -> "DecodedStream":
        """Return the stream at `positions`, through a filter with these gains by FFT bin.

        The samples should reach len(gains) / 2 past those positions. If the band `is_cut`, and
        not only notched, the values are scaled to what is left of it.
        """
        factor: float = 1 if self.held else max(_FILTERED_RANGE // int(abs(self.weights).max()), 1)
        factor, limit = (
            (HELD_RMS / self.spread, 32e3) if is_cut else (factor, 1.4 * _FILTERED_RANGE)
        )
        notch_filter = NotchFilter(gains * factor, self.n_parts == 2, self.compiled)
        values, reach = np.empty((len(positions), self.n_parts), np.int16), notch_filter.reach
        for at in range(0, len(positions), notch_filter.block_length):
            some = positions[at : at + notch_filter.block_length]
            parts = self.values(some.start - reach, some.stop + reach)[:, :-SPARE_VALUES]
            block = notch_filter.apply(parts)
            values[at : at + len(some)] = np.rint(block, out=block).clip(-limit, limit, out=block)
        means = np.array(self.means) / self.unit * float(gains[0])
        return replace(self, means=tuple(means)).holding(
            positions, values, self.unit * factor, is_cut
        )

    def holding(
        self, positions: range, values: IntArray, unit: float, rescale: bool
    ) -> "DecodedStream":
        """Return the stream with other values at `positions`, in which `unit` is a weight of 1.

        Its `means` must be in weights. With `rescale`, the values are first brought into range.
        """
        stream = replace(self, held=(positions, values))
        places = [
            np.arange(*ends, len(positions) // 32768 + 1)
            for ends in zip(*stream._held_intervals, strict=True)
        ]
        sample = values[np.concatenate([[positions.start], *places]) - positions.start]
        spread = float(np.sqrt(sample.var(axis=0).sum()))
        if rescale:
            n_dropped = int(spread / _RESCALED_RMS).bit_length()
            values += (1 << n_dropped) >> 1
            values >>= n_dropped
            values.clip(-5 * _RESCALED_RMS, 5 * _RESCALED_RMS, out=values)
            unit, spread = unit / 2**n_dropped, spread / 2**n_dropped
        means = tuple(np.array(self.means) * unit)
        return replace(stream, means=means, spread=max(spread, 1.0), unit=unit)

    @property
    def _held_intervals(self) -> tuple[IntArray, IntArray]:
        """The starts and stops of the valid samples among those that are held."""
        assert self.held
        return overlaps(
            np.array([self.held[0].start]), np.array([self.held[0].stop]), *self.valid_intervals
        )[:2]

    def held_signs(self, is_conjugated: bool) -> tuple[SignBits, RealArray]:
        """Return the signs of the held values as stream 0, and the mean sign of each part.

        Values that were conjugated are first turned back.
        """
        assert self.held
        (positions, values), n_parts = self.held, self.n_parts
        flipped = 0b10101010 * is_conjugated
        bits = np.packbits(values.ravel() >= 0, bitorder="little")
        masks = (0xFF,) if n_parts == 1 else (0b01010101, 0b10101010)
        ones = np.array([np.bitwise_count(bits & mask).sum(dtype=np.int64) for mask in masks])
        data = padded(len(bits))
        data[MARGIN:-MARGIN] = bits ^ flipped
        starts, stops = np.subtract(self._held_intervals, positions.start)
        runs = np.stack(
            [0 * starts, starts, stops, 8 * MARGIN + starts * n_parts, 0 * starts - 1], 1
        )
        coding, everywhere = Coding(1, 1, n_parts == 2, (0, 1)), range(len(positions))
        planes = BitPlanes(coding, np.zeros(1, int), everywhere, self.compiled)
        planes.add(PackedSamples(coding, data, runs), everywhere)
        return SignBits(planes, -positions.start), 2 * ones / len(positions) - 1

    def centred(self, start: int, stop: int) -> InexactArray:
        """Return the values as floats less their mean, with zeros for the invalid samples."""
        values = self.values(start, stop)[:, : stop - start]
        series = np.empty((stop - start, self.n_parts), np.float32)
        n_valid = int(np.diff(self.n_valid_before(np.array([start, stop])))[0])
        for index, part in enumerate(values):
            mean = np.float32(part.sum(dtype=np.int64) / max(n_valid, 1))
            np.subtract(part, mean, out=series[:, index])
        if n_valid < stop - start:
            series *= values.T != 0
        return series.view(np.complex64 if self.n_parts == 2 else np.float32)[:, 0]

    def values(self, start: int, stop: int) -> IntArray:
        """Return the values at some positions, as int16 of (n_parts, stop − start + SPARE_VALUES).

        Invalid samples and the spare values are zero.
        """
        if self.compiled:
            from qcorr_cli.correlator.kernels.sample_decoding import decode

            values = np.empty((self.n_parts, stop - start + SPARE_VALUES), np.int16)
            decode(self.kernel_stream, start, stop, values)
            return values
        values = np.zeros((self.n_parts, stop - start + SPARE_VALUES), np.int16)
        if self.held:
            first, ends = self.held[0].start, (np.array([start]), np.array([stop]))
            for low, high in zip(*overlaps(*ends, *self._held_intervals)[:2], strict=True):
                values[:, low - start : high - start] = self.held[1][low - first : high - first].T
            return values
        wanted = [self.stream], self.origin + start, self.origin + stop
        (levels,), (valid,) = self.samples.decode(*wanted)
        for part, table in enumerate(self.weights.T.astype(np.int16)):
            values[part, :-SPARE_VALUES] = table.take(levels[part]) * valid
        return values

    @lazy
    def kernel_stream(self) -> tuple[ByteArray, IntArray, IntArray, int, int, int, int]:
        """The stream as kernels take it.

        That is the data, the runs that hold it, each part's weight for each code, the bits per
        sample and per code, its first bit in a sample, and `origin`. A code of 16 bits is a
        filtered value itself.
        """
        coding, data, runs = self.samples.coding, self.samples.data, self.samples.runs
        by_code = np.ascontiguousarray(self.weights[list(coding.level_of_code)].T, np.int16)
        if not self.held:
            if not self.samples.holds_stream(self.stream).all():
                runs = runs.compress(self.samples.holds_stream(self.stream, runs), axis=0)
            first_bit = self.stream % coding.n_channels * coding.bits * coding.n_parts
            return data, runs, by_code, coding.sample_bits, coding.bits, first_bit, self.origin
        (starts, stops), width = self._held_intervals, 16 * self.n_parts
        runs = np.zeros((len(starts), runs.shape[1]), np.int64)
        runs[:, START], runs[:, STOP] = starts, stops
        runs[:, BIT] = (starts - self.held[0].start) * width
        data = self.held[1].reshape(-1).view(np.uint8)
        data.flags.writeable = False
        return data, runs, by_code, width, 16, 0, 0
