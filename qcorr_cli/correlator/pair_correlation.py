"""Correlate one pair along the delay model, from its packed samples to its accumulated sums.

This sums the pair's lag products, and passes them on to be corrected for quantization and averaged.
If tones are to be removed, the products are summed a second time through notch filters.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from qcorr_cli.array_helpers import IntArray, RealArray, sum_by
from qcorr_cli.checks.bursts_and_misfit import noise_gain
from qcorr_cli.checks.changing_power import level_counts
from qcorr_cli.checks.line_noise import LineSums, PairLines
from qcorr_cli.checks.notch_filters import notch_loss, notch_ringing
from qcorr_cli.checks.tones import DistantLags, SignBits, correlate_filtered
from qcorr_cli.correlator.band_average import BandAccumulation, BandSetting, accumulate_band
from qcorr_cli.correlator.bandpasses_and_lines import (
    COARSE,
    COMPLETE,
    FINE,
    SEARCHED,
    PairSpectra,
    Sampling,
    measure_spectra,
)
from qcorr_cli.correlator.chunk_loading import ChunkLoader
from qcorr_cli.correlator.cross_spectra import (
    SpectrumAccumulation,
    accumulate_spectra,
    lags_for_points,
)
from qcorr_cli.correlator.decoded_stream import DecodedStream, sample_level_counts
from qcorr_cli.correlator.down_conversion import (
    ConvertedStream,
    down_convert,
    linear_bias,
    with_converted,
)
from qcorr_cli.correlator.kernels.lag_products_reference import MAX_FRINGE_FREQUENCY, N_LAGS
from qcorr_cli.correlator.lag_window import LagWindowLoss
from qcorr_cli.correlator.level_weights import LevelWeights
from qcorr_cli.correlator.passband_filters import (
    edge_factor,
    in_series,
    lags_for_passband,
    passband_gains,
)
from qcorr_cli.correlator.quantization_correction import FilteredSubIntegrations, PairCorrelations
from qcorr_cli.correlator.subintegration_sums import (
    CorrelatorChoice,
    StreamWithMeans,
    measure_subintegrations,
)
from qcorr_cli.correlator.subintegrations import SliceLayout, SubintLengths
from qcorr_cli.lazy_attributes import lazy
from qcorr_cli.recording.packed_samples import PackedSamples
from qcorr_cli.stats.level_choice_and_faults import EstimationMethod
from qcorr_cli.stats.solver_interface import UNCORRECTED
from qcorr_cli.time_bins import Bins

_MIN_SPREAD = 0.1
"""The floor on the weights' rms, which keeps a dead input from being divided by zero."""
_MIN_FFT_LAGS = 256
"""The fewest lags on either side that are worth a transform."""
_MAX_CONVERTED = 4
"""The most bands that are cut from one wide stream at once. Each takes 16 MB or more."""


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
class StreamLevels:
    """The weights that stand for one stream's levels throughout a chunk, and their spread."""

    weights: LevelWeights
    by_recorded_level: IntArray
    """The weights that are decoded, (n_recorded_levels, n_parts). They conjugate y if need be."""
    gain: float
    """The correlation of the weights with the analogue signal."""
    means: tuple[float, float]
    spread: float


@dataclass(frozen=True)
class PairCalibration:
    """A pair's levels and spectra in one chunk. A search measures them once for all its passes."""

    levels: list[StreamLevels]
    spectra: PairSpectra


class ChunkPair:
    """One pair's samples in one chunk."""

    def __init__(
        self,
        loader: ChunkLoader,
        pair: int,
        has_strong_lines: bool = False,
        calibration: PairCalibration | None = None,
    ) -> None:
        """Open a pair. Its levels and spectra are measured when needed, unless they are given."""
        self._loader, self._config, self._pair = loader, loader.config, pair
        self._polynomial = loader.chunk.polynomials[pair]
        self._has_strong_lines, self._calibration = has_strong_lines, calibration
        self._passband, self._conversion = (
            self._config.passband_of(pair),
            self._config.conversion_of(pair),
        )

    @lazy
    def spectra(self) -> PairSpectra:
        """The pair's bandpasses and lines, in as much detail as the job and the signal need."""
        if self._calibration:
            return self._calibration.spectra
        if self._config.cleaning.remove_tones:
            return self._measure_spectra(COMPLETE)
        is_fine = self._has_strong_lines or self._config.layout.n_points or self._passband
        return self._measure_spectra(FINE if is_fine else COARSE)

    def calibrate_for_search(self, is_thorough: bool) -> PairCalibration:
        """Return the pair's levels and spectra.

        Lines that are to be removed are sought in all the samples if `is_thorough`, or if a part
        of them shows any.
        """
        if not self._config.cleaning.remove_tones:
            return PairCalibration(self._levels, self._measure_spectra(FINE))
        spectra = self._measure_spectra(COMPLETE if is_thorough else SEARCHED)
        if spectra.lines and spectra.may_hide_lines:
            spectra = self._measure_spectra(COMPLETE)
        return PairCalibration(self._levels, spectra)

    def _measure_spectra(self, sampling: Sampling) -> PairSpectra:
        gains, positions = (self._levels[0].gain, self._levels[1].gain), self._loader.positions
        return measure_spectra(
            self.streams,
            gains,
            positions,
            self._polynomial,
            self._config.band,
            sampling,
            self._passband,
        )

    @property
    def removed_lines(self) -> PairLines | None:
        """The lines that are filtered out of both inputs, or None if there are none to remove."""
        return self.spectra.lines if self._config.cleaning.remove_tones else None

    @lazy
    def _filters(self) -> tuple[RealArray, RealArray] | None:
        """The gains of the filters for x and for y, which remove lines and cut the band."""
        notches = self.removed_lines.notches if self.removed_lines else None
        if not self._passband:
            return notches
        positions, band = self._loader.positions, self._config.band
        frequency = self._polynomial.frequency_at((positions.start + positions.stop) / 2)
        x, y = (passband_gains(self._passband, band, shift) for shift in (0, frequency))
        return (in_series(x, notches[0]), in_series(y, notches[1])) if notches else (x, y)

    @property
    def is_filtered(self) -> bool:
        """True if what is correlated is not the samples in the count tables and bit planes."""
        return bool(self._filters or self._conversion)

    def converted_signs(self) -> tuple[int, SignBits, RealArray] | None:
        """Return the side that is cut from a wider band, its signs and their means.

        Return None if there is none, or if a filter follows, which signs would hardly show.
        """
        if self._filters or not self._conversion:
            return None
        side = self._conversion.side
        return side, *self.streams[side].held_signs(bool(side and self._polynomial.conjugate))

    def line_sums(self, n: RealArray) -> LineSums | None:
        """Return what the pair's lines do in bins of n samples, or None if they cannot matter."""
        removes = self._config.cleaning.remove_tones
        if not (removes or self._has_strong_lines) or not (lines := self.spectra.lines):
            return None
        gain = self._levels[0].gain * self._levels[1].gain if removes else None
        return LineSums.of(lines, float(self.spectra.continuum_noise[0]), n, gain)

    def release(self) -> None:
        """Let go of the pair's own copies of its samples, and keep only the packed ones."""
        for name in ("filtered_streams", "streams", "_converted"):
            vars(self).pop(name, None)

    def band_average(
        self, where: PairBins, method: EstimationMethod, n_history_bins: int = 0
    ) -> BandAccumulation | None:
        """Return the band-averaged sums in each bin, or None without valid samples.

        Products are counted directly, which is much the faster, if each input has at most four
        levels, nothing is filtered, the fringe is slow and ±31 lags hold the band. Otherwise they
        come from transforms.
        """
        ends = self._loader.positions.start, self._loader.positions.stop
        is_countable = (
            max(method.n_levels(n_levels) for n_levels in where.tables.shape[-2:]) <= 4
            and max(abs(self._polynomial.frequency_at(end)) for end in ends) <= MAX_FRINGE_FREQUENCY
            and not self.is_filtered
        )
        min_lags = lags_for_passband(self._passband) if self._passband else _MIN_FFT_LAGS
        loss = self.spectra.lag_window(self._config.band, N_LAGS if is_countable else min_lags)
        choice = CorrelatorChoice(loss.n_lags, loss.n_lags == N_LAGS, bool(self._passband))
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

    def distant_lags_after_filters(
        self, intervals: Bins, lags: IntArray, valid_shares: RealArray, size: float
    ) -> DistantLags:
        """Return the tone check's sums of the filtered streams, with an axis of one pair.

        `size` is the continuum's |ρ|.
        """
        assert self._filters
        band, shape = self._config.band, self.spectra.shape
        ringing = size * notch_ringing(self._filters[0], band, shape, lags)
        series, gain = [], 1.0
        for side, positions in enumerate(self._ranges):
            values = self.filtered_streams[side].centred(positions.start, positions.stop)
            power = float(np.vdot(values, values).real) / max(int(np.count_nonzero(values)), 1)
            series.append(values)
            gain *= self._levels[side].gain * power**0.5 or 1
        starts = self._ranges[0].start, self._ranges[1].start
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

    @lazy
    def _ranges(self) -> tuple[range, range]:
        """The positions of x and of y that the correlator reads."""
        positions, reach = self._loader.positions, 2 * N_LAGS
        shifts = np.rint(self._polynomial.shift_at(np.linspace(positions.start, positions.stop, 3)))
        y_reach = reach + self._loader.y_reach
        return range(positions.start - reach, positions.stop + reach), range(
            positions.start + int(shifts.min()) - y_reach,
            positions.stop + int(shifts.max()) + y_reach,
        )

    @lazy
    def streams(self) -> tuple[DecodedStream, DecodedStream]:
        """x and y, requantized if the job asks for that, and the wider cut to the other's band."""
        streams = [self._decoded(side) for side in (0, 1)]
        if self._conversion:
            streams[self._conversion.side] = self._converted.stream
        return streams[0], streams[1]

    def _decoded(self, side: int) -> DecodedStream:
        own, place = self._levels[side], list(self._places)[side]
        compiled = self._loader.is_compiled
        return DecodedStream(*place, own.by_recorded_level, compiled, own.means, own.spread)

    @lazy
    def _converted(self) -> ConvertedStream:
        """The wider stream. Later pairs that take other bands from it are served at once."""
        assert self._conversion
        loader, config, side = self._loader, self._config, self._conversion.side
        weights = self._levels[side].weights.by_recorded_level
        picked, streams = (
            replace(self._decoded(side), weights=weights),
            config.layout.grid.pairs[:, side],
        )
        if (self._pair, weights.tobytes()) not in loader.converted:
            later = [pair for pair in loader.pairs or range(len(streams)) if pair >= self._pair]
            served = [pair for pair in later if streams[pair] == picked.stream][:_MAX_CONVERTED]
            reach = config.halo + loader.y_reach * side + 1
            positions = loader.paired(loader.positions)[side]
            converted = down_convert(
                picked,
                [own for own in map(config.conversion_of, served) if own],
                config.band,
                range(positions.start - reach, positions.stop + reach),
                [bool(side and loader.chunk.polynomials[pair].conjugate) for pair in served],
            )
            for pair, own in zip(served, converted, strict=True):
                loader.converted[pair, weights.tobytes()] = own
        return loader.converted.pop((self._pair, weights.tobytes()))

    @lazy
    def filtered_streams(self) -> tuple[DecodedStream, DecodedStream]:
        """x and y through their filters, if there are lines to remove or a band to cut."""
        if not self._filters:
            return self.streams
        x, y = (
            stream.filtered(gains, positions, bool(self._passband))
            for stream, gains, positions in zip(
                self.streams, self._filters, self._ranges, strict=True
            )
        )
        return x, y

    @property
    def _places(self) -> Iterator[tuple[PackedSamples, int, int]]:
        """The packed samples, stream number and origin of x and then of y."""
        streams = self._config.layout.grid.pairs[self._pair].tolist()
        return zip(self._loader.whole.samples, streams, self._loader.chunk.origins, strict=True)

    @lazy
    def _levels(self) -> list[StreamLevels]:
        """The weights of x and y, from a sample of their levels so that no tables are needed."""
        if self._calibration:
            return self._calibration.levels
        sides = []
        for side, place in enumerate(self._places):
            counts = sample_level_counts(*place, self._ranges[side], self._loader.is_compiled)
            is_conjugate = side == 1 and self._polynomial.conjugate
            if is_conjugate:
                counts[1] = counts[1, ::-1].copy()
            weights = LevelWeights.choose(counts.T, self._config.method)
            by_level, shares = weights.by_recorded_level, counts.T / max(counts[0].sum(), 1)
            means = (shares * by_level).sum(axis=0)
            spread = max(float(np.sqrt((shares * (by_level - means) ** 2).sum())), _MIN_SPREAD)
            if is_conjugate:
                by_level = np.stack([by_level[:, 0], by_level[::-1, 1]], axis=1)
            gain = weights.gain(counts)
            sides.append(StreamLevels(weights, by_level, gain, (means[0], means[-1]), spread))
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
        weights = [side.weights.under(method) for side in self._levels]
        scales = list(map(LevelWeights.scale, weights, counts, held))
        x_signs, y_signs = map(LevelWeights.sign_scale, weights, counts)
        if conversion := self._conversion:
            scales[conversion.side] = replace(scales[conversion.side], means=0 * x_signs.means)
        x, y = (
            StreamWithMeans(stream, scale.means, signs.means)
            for stream, scale, signs in zip(self.streams, scales, (x_signs, y_signs), strict=True)
        )
        arguments = self._polynomial, where.bins, choice, lengths
        if not (measured := measure_subintegrations(x, y, *arguments)):
            return None
        filtered = None
        if filters := self._filters:
            x, y = (
                replace(side, signal=stream, means=side.means * gains[0])
                for side, stream, gains in zip((x, y), self.filtered_streams, filters, strict=True)
            )
            left = measure_subintegrations(x, y, *arguments)
            y_loss = notch_loss(filters[1]) if self._passband else None
            filtered = left and FilteredSubIntegrations(left[0], notch_loss(filters[0]), y_loss)
        is_fitted = method.sigma == "fit" and where.held_tables is None
        has_magnitudes = max(len(side.by_level) for side in weights) > 2
        correlations = PairCorrelations(
            measured[0],
            measured[1].bin_of_subint,
            (scales[0], scales[1]),
            (x_signs, y_signs) if has_magnitudes and not conversion else None,
            self._polynomial.rotates,
            is_normalized=is_fitted or method.estimator == "pearson" or bool(conversion),
            filtered=filtered,
        )
        if conversion:
            correlations = with_converted(correlations, conversion.side, self._converted)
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
        noise, band_share = self.spectra.noise, 1.0
        if filtered := pair.filtered:
            left = filtered.subints.powers.sum(axis=0) / np.maximum(
                pair.subints.powers.sum(0), 1e-9
            )
            passed, least = 1 - filtered.loss.mean(), 1e-3
            if self._passband:
                gains = passband_gains(self._passband, self._config.band)
                band_share, least = 1 - notch_loss(gains).mean(), 1e-18
                kept, analogue = (pair.subints.n @ own for own in pair.powers_in_band)
                passed *= (kept / analogue).prod() * edge_factor(self._passband, self._config.band)
            noise = self.spectra.continuum_noise if self.removed_lines else noise
            noise = noise * passed / band_share * self.spectra.band_power / max(left.prod(), least)
        setting = BandSetting(
            self._config.band,
            loss,
            loss.n_lags if loss else min(pair.subints.n_lags, _MIN_FFT_LAGS),
            noise,
            self.spectra.breadth,
            where.integration_starts,
            method.estimator in UNCORRECTED,
            band_share,
            (n_history_bins, where.bin_length),
        )
        band = accumulate_band(pair, layout, setting)
        if self._passband:
            nearest = np.abs(pair.analogue(pair.measured(pair.subints))).max(axis=1)
            factor = 2 if pair.rotates and not self._config.band.is_complex else 1
            whole = sum_by(nearest * factor * pair.subints.n, pair.bin_numbers, pair.n_bins)
            band = replace(band, in_whole_band=whole)
        if self._conversion:
            side = self._conversion.side
            share = self._converted.noise_spectrum.sum()
            bias = linear_bias(pair, side, self._levels[side].gain, share, np.abs(band.rho))
            band = replace(band, linear_bias=bias * band.n)
            band.power_shares[:, side] = np.nan
        # The tables count unfiltered samples, so their spikes say nothing of the filtered noise.
        if self.is_filtered:
            return band
        x, y = (side.weights.by_recorded_level[:, 0] for side in self._levels)
        gain = noise_gain(where.tables, x, y, np.minimum(np.abs(band.rho), 1))
        return replace(band, noise=band.noise * gain[:, None])
