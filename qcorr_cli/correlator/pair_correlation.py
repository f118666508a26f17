"""Measure one pair along its track: choose the engine, sum the lags, and undo quantization."""

from dataclasses import dataclass, replace

import numpy as np

from qcorr_cli.arrays import IntArray
from qcorr_cli.bins import Bins
from qcorr_cli.checks.tones import notch_loss
from qcorr_cli.correlator.band_average import BandAccumulation, BandSetting, WindowLoss, band_sums
from qcorr_cli.correlator.cross_spectra import SpectrumAccumulation, lags_for_points, spectrum_sums
from qcorr_cli.correlator.decoding import DecodedStream, Weights
from qcorr_cli.correlator.kernels.lag_products_reference import FASTEST_FRINGE
from qcorr_cli.correlator.lag_correlator import COUNTING, Engine, Side, measure_cells
from qcorr_cli.correlator.preview import TRANSFORMED_LAGS, PairPreview
from qcorr_cli.correlator.quantization_correction import Correlations, Filtered
from qcorr_cli.correlator.subintegrations import SHORTEST_CELL
from qcorr_cli.delay.polynomials import DelayPolynomial
from qcorr_cli.frequency_band import Band
from qcorr_cli.recording.packed_samples import PackedSamples
from qcorr_cli.stats.sampler_levels import Method

_CELLS_PER_KEY = 128
"""Their scatter gives an error bar to 8%."""
_LONG_CELLS_PER_KEY = 8
"""The noise in so long a cell biases ρ by under a tenth of the key's error."""
_LONGEST_CELL = 1 << 18
_WHOLE = 1 << 40


@dataclass(frozen=True)
class PairInput:
    """One side of a pair."""

    block: PackedSamples
    stream: int
    zero: int
    counts: IntArray
    """(n_keys, n_parts, n_recorded_levels), of the signal as it is used: conjugated, if need be."""
    level_counts: IntArray | None = None
    """Counts to take the levels from instead, as under a long --sigma-window."""


@dataclass(frozen=True)
class LagSetting:
    band: Band
    method: Method
    key_length: int
    """The samples that a key has in all, over as many spans as it takes."""
    removes_lines: bool
    compiled: bool
    n_points: int = 0
    """Of a spectrum; 0 for none."""
    history: tuple[int, int] = 0, 1
    """Into how many bins a row of what length is cut, to follow ρ in time."""


def choose_engine(
    preview: PairPreview, polynomial: DelayPolynomial, keys: Bins, is_countable: bool
) -> tuple[Engine, WindowLoss]:
    """Counting needs small weights, a slow enough fringe, and little power at the band's edges."""
    assert preview.losses is not None
    shortest, transformed = preview.losses
    fastest = max(
        abs(polynomial.frequency_at(float(end))) for end in (keys.starts[0], keys.stops[-1])
    )
    if is_countable and shortest.n_lags == COUNTING.n_lags and fastest <= FASTEST_FRINGE:
        return COUNTING, shortest
    return Engine(transformed.n_lags), transformed


def measure_pair(
    inputs: tuple[PairInput, PairInput],
    polynomial: DelayPolynomial,
    keys: Bins,
    origins: IntArray,
    preview: PairPreview,
    setting: LagSetting,
) -> tuple[BandAccumulation, SpectrumAccumulation | None] | None:
    """Sums for each key, whose row begins at its entry of `origins`. None without valid samples."""
    method, band = setting.method, setting.band
    weights = [Weights.choose(each.counts.sum(axis=0).T, method) for each in inputs]
    x_scale, y_scale = (
        w.scale(i.counts, i.level_counts) for w, i in zip(weights, inputs, strict=True)
    )
    x_signs, y_signs = (w.sign_scale(i.counts) for w, i in zip(weights, inputs, strict=True))
    x, y = (
        Side(
            signal_of(own.block, own.stream, own.zero, w, is_conjugate, setting.compiled),
            s.means,
            signs.means,
            s.spread.max() or 1,
        )
        for own, w, s, signs, is_conjugate in zip(
            inputs,
            weights,
            (x_scale, y_scale),
            (x_signs, y_signs),
            (False, polynomial.conjugate),
            strict=True,
        )
    )
    lines = preview.lines if setting.removes_lines else None
    loss: WindowLoss | None = None
    if setting.n_points:
        engine, lengths = (
            Engine(lags_for_points(setting.n_points, band), with_autos=True),
            (_WHOLE, _WHOLE),
        )
    else:
        is_countable = not lines and all(each.is_small for each in weights)
        engine, loss = choose_engine(preview, polynomial, keys, is_countable)
        lengths = _cell_lengths(setting.key_length, engine)
    if not (found := measure_cells(x, y, polynomial, keys, engine, lengths)):
        return None
    cells, layout = found

    filtered = None
    if lines:
        x, y = (
            replace(side, signal=side.signal.filtered(notch), means=side.means * notch[0])
            for side, notch in zip((x, y), lines.notches, strict=True)
        )
        found = measure_cells(x, y, polynomial, keys, engine, lengths)
        filtered = found and Filtered(found[0], notch_loss(lines.notches[0]))
    is_fitted = method.sigma == "fit" and inputs[0].level_counts is None
    pair = Correlations(
        cells,
        layout.key_of_cell,
        (x_scale, y_scale),
        polynomial.rotates,
        is_normalized=is_fitted or method.estimator == "pearson",
        filtered=filtered,
    )
    noise = preview.noise
    if filtered:
        left = filtered.cells.powers.sum(axis=0) / np.maximum(cells.powers.sum(axis=0), 1e-9)
        noise = preview.continuum_noise * (1 - filtered.loss.mean()) / max(left.prod(), 1e-3)
    has_magnitudes = max(len(each.by_level) for each in weights) > 2
    band_setting = BandSetting(
        band,
        loss,
        engine.n_lags if loss else min(engine.n_lags, TRANSFORMED_LAGS),
        noise,
        preview.breadth,
        origins,
        (x_signs, y_signs) if has_magnitudes else None,
        setting.history,
    )
    spectra = spectrum_sums(pair, setting.n_points, band) if setting.n_points else None
    return band_sums(pair, layout.part_of_cell, band_setting), spectra


def signal_of(
    block: PackedSamples,
    stream: int,
    zero: int,
    weights: Weights,
    is_conjugate: bool,
    compiled: bool,
) -> DecodedStream:
    """`weights` are those of the signal as it is used: conjugated, if need be."""
    by_level = weights.by_recorded_level
    if is_conjugate:
        by_level = np.stack([by_level[:, 0], by_level[::-1, 1]], axis=1)
    return DecodedStream(block, stream, zero, by_level, compiled)


def _cell_lengths(key_length: int, engine: Engine) -> tuple[int, int]:
    shortest = max(SHORTEST_CELL, 4 * engine.n_lags)
    short = max(min(key_length // _CELLS_PER_KEY, _LONGEST_CELL), shortest)
    return short, max(key_length // _LONG_CELLS_PER_KEY, 8 * shortest)
