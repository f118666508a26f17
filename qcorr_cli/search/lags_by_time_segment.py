"""Correlate a pair in each short segment of an integration, at the delays being searched.

These lag products are all that a search keeps of the samples. Their transform over the segments is
the plane of delay and fringe rate.
"""

import numpy as np
from scipy import fft

from qcorr_cli.array_helpers import ComplexArray, IntArray, RealArray
from qcorr_cli.compilation.fft_plans import POINTS_AT_ONCE, FftPlan, fft_plan_for
from qcorr_cli.correlator.decoded_stream import DecodedStream
from qcorr_cli.correlator.spectral_stage import N_CROSS_PRODUCTS, FftBlocks, SpectralStage
from qcorr_cli.correlator.subintegrations import drift_length
from qcorr_cli.delay.delay_phase_polynomial import DelayPolynomial
from qcorr_cli.intervals import overlaps
from qcorr_cli.sampled_band import Band
from qcorr_cli.search.search_window import Tile, fft_size_from, points_per_lag
from qcorr_cli.time_bins import Bins

_MEAN_SAMPLES = 4096
"""The samples that give a run of blocks its mean. Its error adds 0.05% to the noise power."""
_GOLDEN_RATIO = (1 + 5**0.5) / 2
_OVERLAP_POINTS = 129
"""The number of lags at which products are counted. Counts between them are interpolated."""


class SegmentAccumulation:
    """An accumulator of Σ x y* along the delay model, for each segment and lag of a tile.

    `sums` is (n_segments, n_points), from lag −reach to reach. The sums are analytic and twice
    oversampled. Both x and y have unit variance, and quantization is left in, since it moves no
    peak.
    """

    def __init__(self, tile: Tile, segment: int, integration: range, band: Band) -> None:
        """Prepare for an integration's positions, in segments of `segment` samples.

        Those may be longer than the tile's, so that a lower sky frequency turns as much in one.
        """
        self._tile, self._segment, self._band = tile, segment, band
        starts = np.arange(integration.start, integration.stop, segment)
        stops = np.minimum(starts + segment, integration.stop)
        if tile.n_sampled:
            places = np.arange(len(starts)) ** 2 * _GOLDEN_RATIO % 1 if tile.is_scattered else 0.5
            starts = starts + np.array(max(segment - tile.n_sampled, 0) * places, np.int64)
            stops = np.minimum(starts + tile.n_sampled, stops)
        (used,) = np.nonzero(starts < stops)
        self._segments = Bins(starts[used], stops[used], used, len(starts))
        self.sums = np.zeros((len(starts), tile.n_points(band)), np.complex64)
        self._lags = np.linspace(-tile.reach, tile.reach, _OVERLAP_POINTS)
        self._overlap = np.zeros(_OVERLAP_POINTS)

    @property
    def overlap(self) -> RealArray:
        """The number of products at each point of the delay axis, (n_points,)."""
        points = np.linspace(-self._tile.reach, self._tile.reach, self.sums.shape[1])
        return np.interp(points, self._lags, self._overlap)

    def add(
        self,
        streams: tuple[DecodedStream, DecodedStream],
        polynomial: DelayPolynomial,
        positions: range,
    ) -> None:
        """Add the products of x at `positions`.

        The samples of y must reach the tile's lags past them.
        """
        (x, y), reach = streams, self._tile.reach
        if not len((segments := self._segments.within(positions)).starts):
            return
        # Over four times the drift of a sub-integration, a peak loses 3%.
        drifting = 4 * drift_length(polynomial, segments)
        longest = min(self._tile.n_sampled or self._segment, self._tile.block_length, drifting)
        size = fft_size_from(max(longest, reach // 3) + 2 * reach)
        blocks = segments.split(min(size - 2 * reach, drifting))
        starts, stops = blocks.starts, blocks.stops
        shifts = np.rint(polynomial.shift_at((starts + stops) / 2)).astype(np.int64)
        used = x.n_valid_before(stops) > x.n_valid_before(starts)
        used &= y.n_valid_before(stops + shifts + reach) > y.n_valid_before(starts + shifts - reach)
        if not used.any():
            return
        self._add_overlap(streams, segments, shifts[len(shifts) // 2])
        # An offset raises all delays alike, which in a sampled tile only leads to a full search.
        n_for_mean = 0 if self._tile.n_sampled else _MEAN_SAMPLES
        intervals = starts[used], stops[used], blocks.numbers[used]
        stage = SpectralStage(
            streams, FftBlocks.along_model(streams, polynomial, size, *intervals, reach, n_for_mean)
        )
        n_points = size * points_per_lag(self._band)
        n_at_once = max(POINTS_AT_ONCE // n_points, 1)
        to_lags = fft_plan_for("lags", n_at_once, n_points, x.compiled)
        for numbers, spectra in stage.sums_in_band(self._band, N_CROSS_PRODUCTS, n_at_once):
            self._add_lags(spectra[..., : int(size * self._band.width)], numbers, to_lags)

    def _add_overlap(
        self, streams: tuple[DecodedStream, DecodedStream], segments: Bins, shift: int
    ) -> None:
        """Count the products at each lag, from the intervals in which x and y are valid."""
        starts, stops = segments.starts, segments.stops
        if not self._tile.n_sampled:
            starts, stops = starts[:1], stops[-1:]
        low, high = (
            streams[1].n_valid_before(ends + shift + self._lags[:, None])
            for ends in overlaps(starts, stops, *streams[0].valid_intervals)[:2]
        )
        self._overlap += (high - low).sum(axis=1)

    def _add_lags(self, spectra: RealArray, segments: IntArray, to_lags: FftPlan) -> None:
        """Transform (n, Re and Im, n_bins) cross spectra to oversampled lags, and add them up."""
        (n, _, n_bins), size = spectra.shape, to_lags.source.shape[1]
        n_positive = int(self._band.high / self._band.width * n_bins)
        first_negative, padded = size - (n_bins - n_positive), to_lags.source[:n]
        for index, part in enumerate((padded.real, padded.imag)):
            part[:, :n_positive] = spectra[:, index, :n_positive]
            part[:, first_negative:] = spectra[:, index, n_positive:]
        padded[:, n_positive:first_negative] = to_lags.source[n:] = 0
        to_lags.run()
        lags = to_lags.result[:n, : self.sums.shape[1]].view(np.float32)
        lags *= np.float32(1 / n_bins)
        is_consecutive = segments[-1] - segments[0] < n
        chosen = slice(segments[0], segments[0] + n) if is_consecutive else segments
        self.sums.view(np.float32)[chosen] += lags


def spectrum_near(lags: ComplexArray, band: Band) -> tuple[RealArray, ComplexArray]:
    """Return the band's frequencies and the cross spectrum there, from an odd number of lags."""
    size = 4 * len(lags)
    frequencies = (fft.fftfreq(size) - band.low) % 1 + band.low
    centred = np.exp(-2j * np.pi * frequencies * (len(lags) // 2))
    return frequencies, fft.ifft(lags, size) * centred
