"""A pair's lag products, segment by segment of a row: all that a search keeps of the samples."""

import numpy as np
from scipy import fft

from qcorr_cli.arrays import ComplexArray, InexactArray, IntArray, RealArray
from qcorr_cli.bins import Bins
from qcorr_cli.correlator.decoding import DecodedStream, joined
from qcorr_cli.correlator.fft_correlator import transform_for
from qcorr_cli.correlator.kernels.lag_products_reference import SLACK
from qcorr_cli.correlator.subintegrations import drift_length
from qcorr_cli.delay.polynomials import DelayPolynomial
from qcorr_cli.frequency_band import Band
from qcorr_cli.intervals import overlaps, split_evenly
from qcorr_cli.search.search_window import Tile, points_per_lag

_SAMPLES_AT_ONCE = 1 << 19
_POINTS_KEPT = 1 << 21
"""Of the spectra that wait for their inverse transform."""
_FINE_STEPS = 256
"""A phase is exact at every so many points, and linear between."""
_OVERLAP_POINTS = 129


class SegmentAccumulation:
    """Σ x y* along a track, as (n_segments, n_points) from lag −reach to reach.

    The sums are analytic and twice oversampled. x and y have unit variance, and quantization is
    left in: it moves no peak.
    """

    def __init__(self, tile: Tile, segment: int, row: range, band: Band) -> None:
        """`segment` may be longer than the tile's, so that a lower sky frequency turns as much."""
        self._tile, self._segment, self._row, self._band = tile, segment, row, band
        self.sums = np.zeros((-(-len(row) // segment), tile.n_points(band)), np.complex64)
        self._lags = np.linspace(-tile.reach, tile.reach, _OVERLAP_POINTS)
        self._overlap = np.zeros(_OVERLAP_POINTS)

    @property
    def overlap(self) -> RealArray:
        """How many products each point has."""
        points = np.linspace(-self._tile.reach, self._tile.reach, self.sums.shape[1])
        return np.interp(points, self._lags, self._overlap)

    def add(
        self, x: DecodedStream, y: DecodedStream, polynomial: DelayPolynomial, positions: range
    ) -> None:
        """y must reach the tile's lags past `positions`."""
        reach, origin = self._tile.reach, self._row.start
        own = range(positions.start - origin, positions.stop - origin)
        segments = Bins.of_rows(own, self._segment)
        # Over four times the drift of a cell, a peak loses 3%.
        drifting = 4 * drift_length(polynomial, Bins.of_rows(positions, 1 << 62))
        block = min(max(self._segment, reach // 3), max(4 * reach, 8192), drifting)
        size = _fast_size(block + 2 * reach)
        starts, stops, whose = split_evenly(
            segments.starts + origin, segments.stops + origin, min(size - 2 * reach, drifting)
        )
        delays = polynomial.shift_at((starts + stops) / 2)
        shifts = np.rint(delays).astype(np.int64)
        x_valid, y_valid = joined(x.runs), joined(y.runs)
        used = np.intersect1d(
            overlaps(starts, stops, *x_valid)[2],
            overlaps(starts + shifts - reach, stops + shifts + reach, *y_valid)[2],
        )
        if not len(used):
            return
        self._add_overlap(positions, x_valid, y_valid, shifts[len(shifts) // 2])
        numbers = whose + own.start // self._segment
        by_time, by_count = starts[used] // _SAMPLES_AT_ONCE, numbers[used] * size // _POINTS_KEPT
        for some in np.split(used, np.flatnonzero(np.diff(by_time + by_count)) + 1):
            blocks = starts[some], stops[some], shifts[some], delays[some] - shifts[some]
            distinct, which = np.unique(numbers[some], return_inverse=True)
            spectra = self._cross_spectra((x, y), polynomial, blocks, which, size)
            self._add_lags(spectra, distinct, size, x.compiled)

    def _add_overlap(
        self,
        positions: range,
        x: tuple[IntArray, IntArray],
        y: tuple[IntArray, IntArray],
        shift: int,
    ) -> None:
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
        """X Y* of the blocks, added up by segment, at a transform's frequencies within the band."""
        (starts, stops, shifts, _), reach, band = blocks, self._tile.reach, self._band
        y_starts, lengths = starts + shifts - reach, stops - starts
        x_first, y_first = int(starts[0]), int(y_starts.min())
        x = _standardized(signals[0], x_first, int(stops[-1]))
        y = _standardized(signals[1], y_first, int((y_starts + lengths).max()) + 2 * reach)
        if polynomial.rotates:
            coarse = polynomial.turns_at(y_first + np.arange(0.0, len(y), _FINE_STEPS))
            y = y * _phasors(coarse, polynomial.frequency_at(y_first + len(y) / 2))[: len(y)]

        n_bins, compiled = int(size * band.width), signals[0].compiled
        x_transform, y_transform = (
            transform_for(1, size, compiled, np.isrealobj(series), name)
            for name, series in (("x", x), ("y", y))
        )
        x_row, y_row = x_transform.source[0], y_transform.source[0]
        x_spectrum, y_spectrum = x_transform.spectra[0, :n_bins], y_transform.spectra[0, :n_bins]
        frequencies = np.arange(0, n_bins, _FINE_STEPS) / size
        spectra = np.zeros((segments[-1] + 1, n_bins), np.complex64)
        first, shift_in_use = 0, None
        for start, stop, shift, fraction, segment in zip(
            *(each.tolist() for each in (*blocks, segments)), strict=True
        ):
            # Short blocks share a transform of y, in which each has its own place.
            if shift != shift_in_use or stop - first > size - 2 * reach:
                first, shift_in_use = start, shift
                own = y[start + shift - reach - y_first :][:size]
                y_row[: len(own)], y_row[len(own) :] = own, 0
                y_transform.run()
                np.conjugate(y_spectrum, out=y_spectrum)
            x_row[: start - first] = x_row[stop - first :] = 0
            x_row[start - first : stop - first] = x[start - x_first : stop - x_first]
            x_transform.run()
            x_spectrum *= y_spectrum
            if fraction:
                x_spectrum *= _phasors(-fraction * frequencies, -fraction / size)[:n_bins]
                if band.low:  # the upper half of the bins is a turn lower
                    x_spectrum[size // 2 :] *= np.complex64(np.exp(2j * np.pi * fraction))
            spectra[segment] += x_spectrum
        return spectra

    def _add_lags(
        self, spectra: ComplexArray, segments: IntArray, size: int, compiled: bool
    ) -> None:
        n_bins, size = spectra.shape[1], size * points_per_lag(self._band)
        n_positive = int(self._band.high / self._band.width * n_bins)
        first_negative = size - (n_bins - n_positive)
        transform = transform_for(1, size, compiled, name="lags")
        row, lags = transform.source[0], transform.spectra[0, : self.sums.shape[1]]
        for segment, spectrum in zip(segments.tolist(), spectra, strict=True):
            spectrum *= np.float32(1 / n_bins)
            row[:n_positive], row[first_negative:] = spectrum[:n_positive], spectrum[n_positive:]
            row[n_positive:first_negative] = 0
            transform.run()
            self.sums[segment] += lags


def _fast_size(least: int) -> int:
    """The next of 4, 5 or 6 times a power of two, for which FFTW is at its best."""
    unit = 1 << max((least - 1).bit_length() - 3, 1)
    return next(size for factor in (4, 5, 6, 8) if (size := factor * unit) >= least)


def _phasors(coarse_turns: RealArray, frequency: float) -> ComplexArray:
    """e^(2πi turns), from the turns at every _FINE_STEPS points and their rate between."""
    coarse, fine = (
        np.exp(2j * np.pi * (turns % 1)).astype(np.complex64)
        for turns in (coarse_turns, frequency * np.arange(_FINE_STEPS))
    )
    return np.outer(coarse, fine).ravel()


def _standardized(signal: DecodedStream, start: int, stop: int) -> InexactArray:
    """Of zero mean and unit variance where valid, and zero elsewhere."""
    values = signal.values(start, stop)[:, :-SLACK]
    low, high = (np.clip(ends - start, 0, stop - start) for ends in joined(signal.runs))
    n_valid = max(int((high - low).sum()), 1)
    parts = np.empty((stop - start, len(values)), np.float32)
    for part, own in zip(parts.T, values, strict=True):
        np.subtract(own, np.float32(own.sum(dtype=np.int64) / n_valid), out=part)
    for gap in zip([0, *high.tolist()], [*low.tolist(), stop - start], strict=True):
        parts[slice(*gap)] = 0
    flat = parts.ravel()
    flat *= np.float32(np.sqrt(n_valid / max(float(flat @ flat), 1e-9)))
    return flat if len(values) == 1 else flat.view(np.complex64)


def spectrum_near(lags: ComplexArray, band: Band) -> tuple[RealArray, ComplexArray]:
    """The band's frequencies and the cross spectrum there, from an odd number of whole lags."""
    size = 4 * len(lags)
    frequencies = (fft.fftfreq(size) - band.low) % 1 + band.low
    centred = np.exp(-2j * np.pi * frequencies * (len(lags) // 2))
    return frequencies, fft.ifft(lags, size) * centred
