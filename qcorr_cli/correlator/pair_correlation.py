"""Correlate one pair along the delay model, from its packed samples to its accumulated sums.

This chooses the correlator, sums the lags, and passes them on to be corrected for quantization and
averaged. If tones are to be removed, the lags are summed a second time through notch filters.
"""

from dataclasses import dataclass, replace

import numpy as np

from qcorr_cli.array_helpers import IntArray
from qcorr_cli.checks.tones import notch_loss
from qcorr_cli.correlator.band_average import (
    BandAccumulation,
    BandSetting,
    LagWindowLoss,
    accumulate_band,
)
from qcorr_cli.correlator.bandpass_preview import MIN_FFT_LAGS, PairPreview
from qcorr_cli.correlator.cross_spectra import (
    SpectrumAccumulation,
    accumulate_spectra,
    lags_for_points,
)
from qcorr_cli.correlator.kernels.lag_products_reference import MAX_FRINGE_FREQUENCY
from qcorr_cli.correlator.level_weights_and_decoding import DecodedStream, LevelWeights
from qcorr_cli.correlator.quantization_correction import FilteredSubIntegrations, PairCorrelations
from qcorr_cli.correlator.subintegration_sums import (
    LAG_CORRELATOR,
    CorrelatorChoice,
    StreamWithMeans,
    measure_subintegrations,
)
from qcorr_cli.correlator.subintegrations import MIN_SUBINT_SAMPLES
from qcorr_cli.delay.delay_phase_polynomial import DelayPolynomial
from qcorr_cli.frequency_band import Band
from qcorr_cli.recording.packed_samples import PackedSamples
from qcorr_cli.stats.level_choice_and_faults import EstimationMethod
from qcorr_cli.time_bins import Bins

_SUBINTS_PER_BIN = 128
"""The short sub-integrations in a bin. The scatter of so many gives an error bar to 8%."""
_LONG_SUBINTS_PER_BIN = 8
"""The long sub-integrations in a bin.

The noise in one biases ρ by under a tenth of the bin's error.
"""
_MAX_SUBINT_SAMPLES = 1 << 18
"""The most samples in a short sub-integration."""
_UNLIMITED_SAMPLES = 1 << 40
"""A sub-integration length so great that it never divides a bin."""


@dataclass(frozen=True)
class PairInput:
    """One stream of a pair, with the counts of its levels."""

    samples: PackedSamples
    stream: int
    origin: int
    """The recording's sample number at position 0."""
    counts: IntArray
    """The level counts after any conjugation, (n_bins, n_parts, n_recorded_levels)."""
    level_counts: IntArray | None = None
    """Other counts from which to take the thresholds, as under a long --sigma-window."""


@dataclass(frozen=True)
class LagSetting:
    """The settings by which a pair's lags are summed and averaged."""

    band: Band
    method: EstimationMethod
    bin_length: int
    """The samples that one bin has in all, over as many chunks as it takes."""
    removes_lines: bool
    compiled: bool
    n_points: int = 0
    """The number of points in the spectrum, or 0 if no spectrum is wanted."""
    history: tuple[int, int] = 0, 1
    """The number of time bins in which ρ is followed, and the integration's length in samples."""


def choose_correlator(
    preview: PairPreview, polynomial: DelayPolynomial, bins: Bins, suits_lag_correlator: bool
) -> tuple[CorrelatorChoice, LagWindowLoss]:
    """Return the correlator for a pair, and the response of its lag window.

    The lag correlator needs small weights, a slow enough fringe, and little power at the band's
    edges.
    """
    assert preview.losses is not None
    shortest, fft_loss = preview.losses
    fastest = max(
        abs(polynomial.frequency_at(float(end))) for end in (bins.starts[0], bins.stops[-1])
    )
    if (
        suits_lag_correlator
        and shortest.n_lags == LAG_CORRELATOR.n_lags
        and fastest <= MAX_FRINGE_FREQUENCY
    ):
        return LAG_CORRELATOR, shortest
    return CorrelatorChoice(fft_loss.n_lags), fft_loss


def measure_pair(
    inputs: tuple[PairInput, PairInput],
    polynomial: DelayPolynomial,
    bins: Bins,
    integration_starts: IntArray,
    preview: PairPreview,
    setting: LagSetting,
) -> tuple[BandAccumulation, SpectrumAccumulation | None] | None:
    """Return a pair's band average and any spectra, or None if it has no valid samples.

    `integration_starts` gives the position at which each bin's integration begins.
    """
    method, band = setting.method, setting.band
    weights = [LevelWeights.choose(side.counts.sum(axis=0).T, method) for side in inputs]
    x_scale, y_scale = (
        w.scale(i.counts, i.level_counts) for w, i in zip(weights, inputs, strict=True)
    )
    x_signs, y_signs = (w.sign_scale(i.counts) for w, i in zip(weights, inputs, strict=True))
    x, y = (
        StreamWithMeans(
            decoded_stream(
                side.samples, side.stream, side.origin, w, is_conjugate, setting.compiled
            ),
            s.means,
            signs.means,
            s.spread.max() or 1,
        )
        for side, w, s, signs, is_conjugate in zip(
            inputs,
            weights,
            (x_scale, y_scale),
            (x_signs, y_signs),
            (False, polynomial.conjugate),
            strict=True,
        )
    )
    lines = preview.lines if setting.removes_lines else None
    loss: LagWindowLoss | None = None
    if setting.n_points:
        choice = CorrelatorChoice(lags_for_points(setting.n_points, band), with_autos=True)
        lengths = (_UNLIMITED_SAMPLES, _UNLIMITED_SAMPLES)
    else:
        suits_lag_correlator = not lines and all(side.is_small for side in weights)
        choice, loss = choose_correlator(preview, polynomial, bins, suits_lag_correlator)
        lengths = _subint_lengths(setting.bin_length, choice)
    if not (measured := measure_subintegrations(x, y, polynomial, bins, choice, lengths)):
        return None
    subints, layout = measured

    filtered = None
    if lines:
        x, y = (
            replace(side, signal=side.signal.filtered(notch), means=side.means * notch[0])
            for side, notch in zip((x, y), lines.notches, strict=True)
        )
        measured = measure_subintegrations(x, y, polynomial, bins, choice, lengths)
        filtered = measured and FilteredSubIntegrations(measured[0], notch_loss(lines.notches[0]))
    is_fitted = method.sigma == "fit" and inputs[0].level_counts is None
    pair = PairCorrelations(
        subints,
        layout.bin_of_subint,
        (x_scale, y_scale),
        polynomial.rotates,
        is_normalized=is_fitted or method.estimator == "pearson",
        filtered=filtered,
    )
    noise = preview.noise
    if filtered:
        left = filtered.subints.powers.sum(axis=0) / np.maximum(subints.powers.sum(axis=0), 1e-9)
        noise = preview.continuum_noise * (1 - filtered.loss.mean()) / max(left.prod(), 1e-3)
    has_magnitudes = max(len(side.by_level) for side in weights) > 2
    band_setting = BandSetting(
        band,
        loss,
        choice.n_lags if loss else min(choice.n_lags, MIN_FFT_LAGS),
        noise,
        preview.breadth,
        integration_starts,
        (x_signs, y_signs) if has_magnitudes else None,
        setting.history,
    )
    spectra = accumulate_spectra(pair, setting.n_points, band) if setting.n_points else None
    return accumulate_band(pair, layout.long_subint_of, band_setting), spectra


def decoded_stream(
    samples: PackedSamples,
    stream: int,
    origin: int,
    weights: LevelWeights,
    is_conjugate: bool,
    compiled: bool,
) -> DecodedStream:
    """Return a stream that decodes to `weights`, conjugating the samples if `is_conjugate`.

    The weights are those chosen for the signal after that conjugation.
    """
    by_level = weights.by_recorded_level
    if is_conjugate:
        by_level = np.stack([by_level[:, 0], by_level[::-1, 1]], axis=1)
    return DecodedStream(samples, stream, origin, by_level, compiled)


def _subint_lengths(bin_length: int, choice: CorrelatorChoice) -> tuple[int, int]:
    """Return the samples in a short sub-integration and in a long one."""
    shortest = max(MIN_SUBINT_SAMPLES, 4 * choice.n_lags)
    short = max(min(bin_length // _SUBINTS_PER_BIN, _MAX_SUBINT_SAMPLES), shortest)
    return short, max(bin_length // _LONG_SUBINTS_PER_BIN, 8 * shortest)
