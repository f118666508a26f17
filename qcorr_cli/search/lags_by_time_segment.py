"""Correlate a pair in each short segment of an integration, at the delays being searched.

These lag products are all that a search keeps of the samples. Their transform over the segments is
the plane of delay and fringe rate.
"""

import numpy as np
from scipy import fft

from qcorr_cli.array_helpers import ComplexArray, InexactArray, IntArray, RealArray
from qcorr_cli.correlator.fft_correlator import fft_plan_for
from qcorr_cli.correlator.kernels.lag_products_reference import SPARE_VALUES
from qcorr_cli.correlator.level_weights_and_decoding import DecodedStream, joined_runs
from qcorr_cli.correlator.subintegrations import drift_length
from qcorr_cli.delay.delay_phase_polynomial import DelayPolynomial
from qcorr_cli.frequency_band import Band
from qcorr_cli.intervals import overlaps, split_evenly
from qcorr_cli.search.search_window import Tile, points_per_lag
from qcorr_cli.time_bins import Bins

_SAMPLES_AT_ONCE = 1 << 19
_MAX_WAITING_POINTS = 1 << 21
"""The most points of cross spectra that wait for their inverse transform."""
_FINE_STEPS = 256
"""The points between exact values of a phase, which is taken as linear between them."""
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
        self._tile, self._segment, self._integration, self._band = tile, segment, integration, band
        self.sums = np.zeros((-(-len(integration) // segment), tile.n_points(band)), np.complex64)
        self._lags = np.linspace(-tile.reach, tile.reach, _OVERLAP_POINTS)
        self._overlap = np.zeros(_OVERLAP_POINTS)

    @property
    def overlap(self) -> RealArray:
        """The number of products at each point of the delay axis, (n_points,)."""
        points = np.linspace(-self._tile.reach, self._tile.reach, self.sums.shape[1])
        return np.interp(points, self._lags, self._overlap)

    def add(
        self, x: DecodedStream, y: DecodedStream, polynomial: DelayPolynomial, positions: range
    ) -> None:
        """Add the products of x at `positions`.

        The samples of y must reach the tile's lags past them.
        """
        reach, integration_start = self._tile.reach, self._integration.start
        relative = range(positions.start - integration_start, positions.stop - integration_start)
        segments = Bins.regular(relative, self._segment)
        # Over four times the drift of a sub-integration, a peak loses 3%.
        drifting = 4 * drift_length(polynomial, Bins.regular(positions, 1 << 62))
        block_length = min(max(self._segment, reach // 3), max(4 * reach, 8192), drifting)
        size = _fast_size(block_length + 2 * reach)
        starts, stops, parents = split_evenly(
            segments.starts + integration_start,
            segments.stops + integration_start,
            min(size - 2 * reach, drifting),
        )
        delays = polynomial.shift_at((starts + stops) / 2)
        shifts = np.rint(delays).astype(np.int64)
        x_valid, y_valid = joined_runs(x.runs), joined_runs(y.runs)
        used = np.intersect1d(
            overlaps(starts, stops, *x_valid)[2],
            overlaps(starts + shifts - reach, stops + shifts + reach, *y_valid)[2],
        )
        if not len(used):
            return
        self._add_overlap(positions, x_valid, y_valid, shifts[len(shifts) // 2])
        numbers = parents + relative.start // self._segment
        by_time = starts[used] // _SAMPLES_AT_ONCE
        by_count = numbers[used] * size // _MAX_WAITING_POINTS
        for group in np.split(used, np.flatnonzero(np.diff(by_time + by_count)) + 1):
            blocks = starts[group], stops[group], shifts[group], delays[group] - shifts[group]
            distinct, which = np.unique(numbers[group], return_inverse=True)
            spectra = self._cross_spectra((x, y), polynomial, blocks, which, size)
            self._add_lags(spectra, distinct, size, x.compiled)

    def _add_overlap(
        self,
        positions: range,
        x: tuple[IntArray, IntArray],
        y: tuple[IntArray, IntArray],
        shift: int,
    ) -> None:
        """Count the products at each lag, from the intervals in which x and y are valid."""
        edges, lengths = np.stack(y, axis=1).ravel(), y[1] - y[0]
        before = np.stack([np.cumsum(lengths) - lengths, np.cumsum(lengths)], axis=1).ravel()
        low, high = (
            np.interp(
                np.clip(end, positions.start, positions.stop) + shift + self._lags[:, None],
                edges,
                before,
            )
            for end in x
        )
        self._overlap += (high - low).sum(axis=1)

    def _cross_spectra(
        self,
        signals: tuple[DecodedStream, DecodedStream],
        polynomial: DelayPolynomial,
        blocks: tuple[IntArray, IntArray, IntArray, RealArray],
        segments: IntArray,
        size: int,
    ) -> ComplexArray:
        """Return X Y* of the blocks, summed by segment, at an FFT's frequencies within the band.

        `blocks` are their starts, stops, whole shifts and fractional delays.
        """
        (starts, stops, shifts, _), reach, band = blocks, self._tile.reach, self._band
        y_starts, lengths = starts + shifts - reach, stops - starts
        x_first, y_first = int(starts[0]), int(y_starts.min())
        x = _standardized(signals[0], x_first, int(stops[-1]))
        y = _standardized(signals[1], y_first, int((y_starts + lengths).max()) + 2 * reach)
        if polynomial.rotates:
            coarse = polynomial.turns_at(y_first + np.arange(0.0, len(y), _FINE_STEPS))
            y = y * _phasors(coarse, polynomial.frequency_at(y_first + len(y) / 2))[: len(y)]

        n_freq_bins, compiled = int(size * band.width), signals[0].compiled
        x_transform, y_transform = (
            fft_plan_for(1, size, compiled, np.isrealobj(series), name)
            for name, series in (("x", x), ("y", y))
        )
        x_input, y_input = x_transform.source[0], y_transform.source[0]
        x_spectrum = x_transform.spectra[0, :n_freq_bins]
        y_spectrum = y_transform.spectra[0, :n_freq_bins]
        frequencies = np.arange(0, n_freq_bins, _FINE_STEPS) / size
        spectra = np.zeros((segments[-1] + 1, n_freq_bins), np.complex64)
        first, shift_in_use = 0, None
        for start, stop, shift, fraction, segment in zip(
            *(column.tolist() for column in (*blocks, segments)), strict=True
        ):
            # Short blocks share a transform of y, in which each has its own place.
            if shift != shift_in_use or stop - first > size - 2 * reach:
                first, shift_in_use = start, shift
                y_block = y[start + shift - reach - y_first :][:size]
                y_input[: len(y_block)], y_input[len(y_block) :] = y_block, 0
                y_transform.run()
                np.conjugate(y_spectrum, out=y_spectrum)
            x_input[: start - first] = x_input[stop - first :] = 0
            x_input[start - first : stop - first] = x[start - x_first : stop - x_first]
            x_transform.run()
            x_spectrum *= y_spectrum
            if fraction:
                x_spectrum *= _phasors(-fraction * frequencies, -fraction / size)[:n_freq_bins]
                if band.low:  # the upper half of the bins is a turn lower
                    x_spectrum[size // 2 :] *= np.complex64(np.exp(2j * np.pi * fraction))
            spectra[segment] += x_spectrum
        return spectra

    def _add_lags(
        self, spectra: ComplexArray, segments: IntArray, size: int, compiled: bool
    ) -> None:
        """Transform cross spectra to oversampled lags, and add them to their `segments`."""
        n_freq_bins, size = spectra.shape[1], size * points_per_lag(self._band)
        n_positive = int(self._band.high / self._band.width * n_freq_bins)
        first_negative = size - (n_freq_bins - n_positive)
        transform = fft_plan_for(1, size, compiled, name="lags")
        padded, lags = transform.source[0], transform.spectra[0, : self.sums.shape[1]]
        for segment, spectrum in zip(segments.tolist(), spectra, strict=True):
            spectrum *= np.float32(1 / n_freq_bins)
            padded[:n_positive] = spectrum[:n_positive]
            padded[first_negative:] = spectrum[n_positive:]
            padded[n_positive:first_negative] = 0
            transform.run()
            self.sums[segment] += lags


def _fast_size(min_size: int) -> int:
    """Return the next of 4, 5 or 6 times a power of two, for which FFTW is at its best."""
    unit = 1 << max((min_size - 1).bit_length() - 3, 1)
    return next(size for factor in (4, 5, 6, 8) if (size := factor * unit) >= min_size)


def _phasors(coarse_turns: RealArray, frequency: float) -> ComplexArray:
    """Return e^(2πi turns), from the turns at every _FINE_STEPS points and their rate between."""
    coarse, fine = (
        np.exp(2j * np.pi * (turns % 1)).astype(np.complex64)
        for turns in (coarse_turns, frequency * np.arange(_FINE_STEPS))
    )
    return np.outer(coarse, fine).ravel()


def _standardized(signal: DecodedStream, start: int, stop: int) -> InexactArray:
    """Return a stream's values with zero mean and unit variance where valid, and zero elsewhere."""
    values = signal.values(start, stop)[:, :-SPARE_VALUES]
    low, high = (np.clip(ends - start, 0, stop - start) for ends in joined_runs(signal.runs))
    n_valid = max(int((high - low).sum()), 1)
    parts = np.empty((stop - start, len(values)), np.float32)
    for part, weights in zip(parts.T, values, strict=True):
        np.subtract(weights, np.float32(weights.sum(dtype=np.int64) / n_valid), out=part)
    for gap in zip([0, *high.tolist()], [*low.tolist(), stop - start], strict=True):
        parts[slice(*gap)] = 0
    flat = parts.ravel()
    flat *= np.float32(np.sqrt(n_valid / max(float(flat @ flat), 1e-9)))
    return flat if len(values) == 1 else flat.view(np.complex64)


def spectrum_near(lags: ComplexArray, band: Band) -> tuple[RealArray, ComplexArray]:
    """Return the band's frequencies and the cross spectrum there, from an odd number of lags."""
    size = 4 * len(lags)
    frequencies = (fft.fftfreq(size) - band.low) % 1 + band.low
    centred = np.exp(-2j * np.pi * frequencies * (len(lags) // 2))
    return frequencies, fft.ifft(lags, size) * centred
