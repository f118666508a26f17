"""Correlate one pair along the delay model, from its packed samples to its accumulated sums.

This sums the pair's lag products, and passes them on to be corrected for quantization and averaged.
If tones are to be removed, the products are summed a second time through notch filters.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from qcorr_cli.array_helpers import IntArray, RealArray
from qcorr_cli.checks.bursts import noise_gain
from qcorr_cli.checks.changing_power import level_counts
from qcorr_cli.checks.spectral_lines import LineSums, PairLines, notch_loss, notch_ringing
from qcorr_cli.checks.tones import DistantLags, correlate_filtered
from qcorr_cli.correlator.band_average import (
    BandAccumulation,
    BandSetting,
    LagWindowLoss,
    accumulate_band,
)
from qcorr_cli.correlator.bandpass import COARSE, COMPLETE, FINE, PairSpectra, measure_spectra
from qcorr_cli.correlator.chunk_loading import ChunkLoader
from qcorr_cli.correlator.cross_spectra import (
    SpectrumAccumulation,
    accumulate_spectra,
    lags_for_points,
)
from qcorr_cli.correlator.kernels.lag_products_reference import MAX_FRINGE_FREQUENCY, N_LAGS
from qcorr_cli.correlator.level_weights_and_decoding import (
    DecodedStream,
    LevelWeights,
    sample_level_counts,
)
from qcorr_cli.correlator.quantization_correction import FilteredSubIntegrations, PairCorrelations
from qcorr_cli.correlator.subintegration_sums import (
    CorrelatorChoice,
    StreamWithMeans,
    measure_subintegrations,
)
from qcorr_cli.correlator.subintegrations import SliceLayout, SubintLengths
from qcorr_cli.stats.level_choice_and_faults import EstimationMethod
from qcorr_cli.stats.solver_interface import UNCORRECTED
from qcorr_cli.time_bins import Bins

_MIN_FFT_LAGS = 256
"""The fewest lags on either side that are worth a transform."""


@dataclass(frozen=True)
class PairBins:
    """The bins in which a pair is to be correlated, with what is already known of them."""

    bins: Bins
    tables: IntArray
    """The count tables at the nearest whole lag, (n_bins, 1 or 4, n_x_levels, n_y_levels)."""
    integration_starts: IntArray
    """The position at which each bin's integration begins."""
    bin_length: int
    """The samples that one bin has in all, over as many chunks as it takes."""
    held_tables: IntArray | None = None
    """Other tables from which to take the thresholds, as under a long --sigma-window."""


@dataclass(frozen=True)
class _Side:
    """One stream of a pair, with the weights that stand for its levels throughout a chunk."""

    stream: DecodedStream
    weights: LevelWeights
    gain: float
    """The correlation of the weights with the analogue signal."""


class ChunkPair:
    """One pair's samples in one chunk."""

    def __init__(
        self,
        loader: ChunkLoader,
        pair: int,
        has_strong_lines: bool = False,
        spectra: PairSpectra | None = None,
    ) -> None:
        """Open a pair. Its `spectra` are measured when they are needed, unless they are given."""
        self._loader, self._config, self._pair = loader, loader.config, pair
        self._polynomial = loader.chunk.polynomials[pair]
        self._has_strong_lines, self._given_spectra = has_strong_lines, spectra

    @cached_property
    def spectra(self) -> PairSpectra:
        """The pair's bandpasses and lines, in as much detail as the job and the signal need."""
        if self._given_spectra:
            return self._given_spectra
        config, sampling = self._config, COARSE
        if config.cleaning.remove_tones:
            sampling = COMPLETE
        elif self._has_strong_lines or config.layout.n_points:
            sampling = FINE
        x, y = self._sides
        streams, gains = (x.stream, y.stream), (x.gain, y.gain)
        return measure_spectra(
            streams, gains, self._loader.positions, self._polynomial, config.band, sampling
        )

    @property
    def removed_lines(self) -> PairLines | None:
        """The lines that are filtered out of both inputs, or None if there are none to remove."""
        return self.spectra.lines if self._config.cleaning.remove_tones else None

    def line_sums(self, n: RealArray) -> LineSums | None:
        """Return what the pair's lines do in bins of n samples, or None if they cannot matter."""
        removes = self._config.cleaning.remove_tones
        if not (removes or self._has_strong_lines) or not (lines := self.spectra.lines):
            return None
        gain = self._sides[0].gain * self._sides[1].gain if removes else None
        return LineSums.of(lines, float(self.spectra.continuum_noise[0]), n, gain)

    def release(self) -> None:
        """Let go of the filtered samples, which take far more memory than the packed ones."""
        vars(self).pop("_filtered_streams", None)

    def stream_to_search(self, side: int) -> DecodedStream:
        """Return x (side 0) or y (side 1), requantized and filtered as the job asks."""
        stream, lines = self._sides[side].stream, self.removed_lines
        return stream.filtered(lines.notches[side]) if lines else stream

    def band_average(
        self, where: PairBins, method: EstimationMethod, n_history_bins: int = 0
    ) -> BandAccumulation | None:
        """Return the band-averaged sums in each bin, or None without valid samples.

        Products are counted directly, which is much the faster, if the weights are small, the
        fringe is slow and a few dozen lags hold the band. Otherwise they come from transforms.
        """
        ends = self._loader.positions.start, self._loader.positions.stop
        is_countable = (
            max(method.n_levels(n_levels) for n_levels in where.tables.shape[-2:]) <= 4
            and max(abs(self._polynomial.frequency_at(end)) for end in ends) <= MAX_FRINGE_FREQUENCY
            and not self.removed_lines
        )
        loss = self.spectra.lag_window(self._config.band, N_LAGS if is_countable else _MIN_FFT_LAGS)
        choice = CorrelatorChoice(loss.n_lags, is_lag_correlator=loss.n_lags == N_LAGS)
        lengths = SubintLengths.for_bins(where.bin_length, loss.n_lags)
        if not (measured := self._correlate(where, method, choice, lengths)):
            return None
        return self._averaged(*measured, where, method, loss, n_history_bins)

    def cross_spectra(
        self, where: PairBins
    ) -> tuple[BandAccumulation, SpectrumAccumulation] | None:
        """Return the band average and the spectra in each bin, or None without valid samples."""
        config, n_points = self._config, self._config.layout.n_points
        choice = CorrelatorChoice(lags_for_points(n_points, config.band), with_autos=True)
        if not (measured := self._correlate(where, config.method, choice, SubintLengths.whole())):
            return None
        kept_lines = None if self.removed_lines else self.spectra.lines
        return (
            self._averaged(*measured, where, config.method, None, 0),
            accumulate_spectra(measured[0], n_points, config.band, kept_lines),
        )

    def distant_lags_left(
        self, intervals: Bins, lags: IntArray, valid_shares: RealArray, size: float
    ) -> DistantLags:
        """Return the tone check's sums on what the filters have left, with an axis of one pair.

        `size` is the continuum's |ρ|.
        """
        assert self.removed_lines is not None
        ringing = size * notch_ringing(
            self.removed_lines, self._config.band, self.spectra.shape, lags
        )
        series, gain = [], 1.0
        for side, positions in enumerate(self._filtered_ranges):
            values = self._filtered_streams[side].centred(positions.start, positions.stop)[0]
            power = float(np.vdot(values, values).real) / max(int(np.count_nonzero(values)), 1)
            series.append(values)
            gain *= self._sides[side].gain * power**0.5 or 1
        starts = self._filtered_ranges[0].start, self._filtered_ranges[1].start
        return correlate_filtered(
            series[0],
            series[1],
            starts,
            self._polynomial,
            intervals,
            lags,
            gain,
            valid_shares,
            ringing,
        )

    @cached_property
    def _filtered_ranges(self) -> tuple[range, range]:
        """The positions of x and of y that the correlator reads."""
        positions, reach = self._loader.positions, 2 * N_LAGS
        shifts = np.rint(self._polynomial.shift_at(np.linspace(positions.start, positions.stop, 3)))
        return range(positions.start - reach, positions.stop + reach), range(
            positions.start + int(shifts.min()) - reach, positions.stop + int(shifts.max()) + reach
        )

    @cached_property
    def _filtered_streams(self) -> list[DecodedStream]:
        """The filtered x and y. They are held, since filtering costs more than correlating."""
        return [self.stream_to_search(side).held(self._filtered_ranges[side]) for side in (0, 1)]

    @cached_property
    def _sides(self) -> list[_Side]:
        """x and y, weighted by a sample of their levels, so that no count tables are needed."""
        sides = []
        for side, samples in enumerate(self._loader.whole.samples):
            stream = int(self._config.layout.grid.pairs[self._pair, side])
            origin, positions = self._loader.chunk.origins[side], self._filtered_ranges[side]
            counts = sample_level_counts(samples, stream, origin, positions)
            is_conjugate = side == 1 and self._polynomial.conjugate
            if is_conjugate:
                counts[1] = counts[1, ::-1].copy()
            weights = LevelWeights.choose(counts.T, self._config.method)
            by_level = weights.by_recorded_level
            if is_conjugate:
                by_level = np.stack([by_level[:, 0], by_level[::-1, 1]], axis=1)
            decoded = DecodedStream(samples, stream, origin, by_level, self._loader.is_compiled)
            sides.append(_Side(decoded, weights, float(weights.scale(counts[None]).gain[0])))
        return sides

    def _correlate(
        self,
        where: PairBins,
        method: EstimationMethod,
        choice: CorrelatorChoice,
        lengths: SubintLengths,
    ) -> tuple[PairCorrelations, SliceLayout] | None:
        """Sum the lag products in each sub-integration. Return None without valid samples."""
        counts = level_counts(where.tables)
        held = (None, None) if where.held_tables is None else level_counts(where.held_tables)
        weights = [replace(side.weights, method=method) for side in self._sides]
        x_scale, y_scale = map(LevelWeights.scale, weights, counts, held)
        x_signs, y_signs = map(LevelWeights.sign_scale, weights, counts)
        x, y = (
            StreamWithMeans(side.stream, scale.means, signs.means, scale.spread.max() or 1)
            for side, scale, signs in zip(
                self._sides, (x_scale, y_scale), (x_signs, y_signs), strict=True
            )
        )
        arguments = self._polynomial, where.bins, choice, lengths
        if not (measured := measure_subintegrations(x, y, *arguments)):
            return None
        filtered = None
        if lines := self.removed_lines:
            x, y = (
                replace(side, signal=stream, means=side.means * notch[0])
                for side, stream, notch in zip(
                    (x, y), self._filtered_streams, lines.notches, strict=True
                )
            )
            left = measure_subintegrations(x, y, *arguments)
            filtered = left and FilteredSubIntegrations(left[0], notch_loss(lines.notches[0]))
        is_fitted = method.sigma == "fit" and where.held_tables is None
        has_magnitudes = max(len(side.by_level) for side in weights) > 2
        correlations = PairCorrelations(
            measured[0],
            measured[1].bin_of_subint,
            (x_scale, y_scale),
            (x_signs, y_signs) if has_magnitudes else None,
            self._polynomial.rotates,
            is_normalized=is_fitted or method.estimator == "pearson",
            filtered=filtered,
        )
        return correlations, measured[1]

    def _averaged(
        self,
        pair: PairCorrelations,
        layout: SliceLayout,
        where: PairBins,
        method: EstimationMethod,
        loss: LagWindowLoss | None,
        n_history_bins: int,
    ) -> BandAccumulation:
        """Average a pair's correlations over the band, with the noise that its samples predict."""
        noise = self.spectra.noise
        if filtered := pair.filtered:
            left = filtered.subints.powers.sum(axis=0) / np.maximum(
                pair.subints.powers.sum(0), 1e-9
            )
            kept = (1 - filtered.loss.mean()) / max(left.prod(), 1e-3)
            noise = self.spectra.continuum_noise * kept
        setting = BandSetting(
            self._config.band,
            loss,
            loss.n_lags if loss else min(pair.subints.n_lags, _MIN_FFT_LAGS),
            noise,
            self.spectra.breadth,
            where.integration_starts,
            method.estimator in UNCORRECTED,
            (n_history_bins, where.bin_length),
        )
        band = accumulate_band(pair, layout, setting)
        if filtered:  # the tables still hold the lines, whose peaks are no noise
            return band
        x, y = (side.weights.by_recorded_level[:, 0] for side in self._sides)
        gain = noise_gain(where.tables, x, y, np.minimum(np.abs(band.rho), 1))
        return replace(band, noise=band.noise * gain[:, None])
