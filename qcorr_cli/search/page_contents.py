"""Fill the fringe page from a search's best row."""

from dataclasses import replace

import numpy as np

from qcorr_cli import timescale
from qcorr_cli.arrays import ComplexArray, IntArray, RealArray, ratio
from qcorr_cli.checks.power_weighting import level_counts, powers_of
from qcorr_cli.correlator.cross_spectra import band_frequencies
from qcorr_cli.estimation.flagging import DETECTION, FAINT, SIGNIFICANT
from qcorr_cli.execution.runner import Runner
from qcorr_cli.observation.observation import Observation
from qcorr_cli.output.columns import RowBatch
from qcorr_cli.output.plot_data import (
    FringeChannel,
    FringeFit,
    FringePage,
    FringePlane,
    SamplerHealth,
)
from qcorr_cli.search.fringe_rows import delays_and_rates
from qcorr_cli.search.fringe_search import Searcher, SearchResult
from qcorr_cli.stats.sampler_levels import is_dead, level_faults

_POINTS = 32
_SEGMENTS = 32


def fringe_page(
    best: tuple[SearchResult, RowBatch],
    searcher: Searcher,
    observation: Observation,
    runner: Runner,
    closing: list[str],
) -> FringePage:
    """The row's samples are read once more, for their spectra."""
    (searched, batch), rate = best, observation.delay_model.sample_rate
    row, is_combined = searched.row, observation.request.search.combine
    config = replace(searcher.config, layout=replace(searcher.config.layout, n_points=_POINTS))
    sums = searcher.sums_along(row, searched.peaks, config, runner)
    assert sums.spectra is not None
    cross, powers = sums.spectra.coherence()[0][0], sums.spectra.powers[:, 0]
    cross[sums.spectra.power_significance[0] < FAINT] = np.nan
    counts, labels = level_counts(sums.tables[0]), channel_labels(observation)
    channels = [
        FringeChannel(
            label,
            amp=float(batch["amp"][pair]),
            amp_err=float(batch["amp_err"][pair]),
            phase=float(batch["phase"][pair]),
            snr=float(batch["snr"][pair]),
            flags=str(batch["flags"][pair]),
            samplers=(_health(counts[0][pair]), _health(counts[1][pair])),
            freqs=band_frequencies(_POINTS, config.band) * rate,
            cross=cross[pair],
            power_x=powers[0, pair],
            power_y=powers[1, pair],
            sky_freq=row.polynomials[pair].sky_freq * rate or None,
        )
        for pair, label in enumerate(labels)
    ]
    # Combined, the plane's rates are those of the highest sky frequency.
    ranks = np.abs(searcher.rate_ratios(row)) if is_combined else batch["snr"]
    shown = int(np.where(searched.usable, ranks, -1).argmax())
    fitted = np.flatnonzero(searched.usable) if is_combined else np.array([shown])
    fit = _fit(batch, shown, fitted, observation.has_geometry)
    start = observation.delay_model.time_at(row.positions.start)
    duration = len(row.positions) / rate
    title = f"{len(fitted)} channels" if is_combined else labels[shown]
    return FringePage(
        stations=observation.stations,
        source=observation.source_at(start),
        start=timescale.iso_time(start),
        duration=duration,
        fit=fit,
        is_detected=fit.false_alarm <= DETECTION,
        is_combined=is_combined,
        plane=_plane(searched, shown, len(fitted), fit.snr, observation, title),
        channels=channels,
        segment_times=(np.arange(_SEGMENTS) + 0.5) * duration / _SEGMENTS,
        segments=_history(searched, fitted, is_combined),
        closing=tuple(closing),
    )


def channel_labels(observation: Observation) -> list[str]:
    """By the schedule's names and polarizations, or else by the streams' numbers."""
    grid = observation.grid
    if "polarization" not in grid.pair_labels:
        return [f"{x}:{y}" for x, y in grid.pairs.tolist()]
    names = [observation.streams[0][x].name or str(x) for x in grid.pairs[:, 0].tolist()]
    return [
        f"{name} {own}" for name, own in zip(names, grid.pair_labels["polarization"], strict=True)
    ]


def _health(counts: IntArray) -> SamplerHealth:
    """From (n_parts, n_levels) counts."""
    n_levels = counts.shape[1]
    if is_dead(counts.T).any():
        return SamplerHealth(verdict="dead" if counts.any() else "no data")
    faults = [name for name, z in level_faults(counts.T).items() if z.max() > 2 * SIGNIFICANT]
    if n_levels == 2:
        return SamplerHealth(verdict=", ".join(faults) or "ok")
    inner = counts[:, n_levels // 4 : 3 * n_levels // 4].sum() / counts.sum()
    return SamplerHealth(float(powers_of(counts) ** -0.5), 1 - inner, ", ".join(faults) or "ok")


def _fit(batch: RowBatch, shown: int, fitted: IntArray, has_geometry: bool) -> FringeFit:
    def value(name: str) -> float:
        return float(batch[name][shown])

    snr, amp, error = (batch[name][fitted] for name in ("snr", "amp", "amp_err"))
    # Noise adds 2 to each SNR²; the fit has taken one pair's share.
    signal_share = max(1 - 2 * (len(fitted) - 1) / (snr**2).sum(), 0)
    return FringeFit(
        delay=value("delay"),
        delay_err=value("delay_err"),
        fringe_rate=value("fringe_rate"),
        fringe_rate_err=value("fringe_rate_err"),
        amp=float(np.sqrt((amp**2).mean() * signal_share)),
        amp_err=float(np.sqrt((error**2).mean() / len(fitted))),
        snr=float(np.sqrt((snr**2).sum() * signal_share)),
        false_alarm=value("false_alarm"),
        residual_delay=value("residual_delay") if has_geometry else None,
        residual_rate=value("residual_rate") if has_geometry else None,
        residual_rate_err=value("residual_rate_err"),
    )


def _plane(
    searched: SearchResult,
    shown: int,
    n_pairs: int,
    snr: float,
    observation: Observation,
    title: str,
) -> FringePlane:
    row, peak, rate = searched.row, searched.peaks[shown], observation.delay_model.sample_rate
    model = delays_and_rates([row.polynomials[shown]], row.middle, rate)[:, 0]
    delay, fringe_rate = model * (not observation.has_geometry)
    power: RealArray = np.maximum(peak.picture - (n_pairs - 1), 0)
    picture = np.sqrt(power / max(peak.power + 1, 1e-30)) * snr
    return FringePlane(
        delay + peak.delays / rate, fringe_rate + peak.frequencies * rate, picture, title
    )


def _history(searched: SearchResult, fitted: IntArray, is_combined: bool) -> ComplexArray:
    """Channels that are combined are first brought to one phase."""
    assert searched.sums is not None
    sums, n = searched.sums.history[fitted], searched.sums.history_n[fitted]
    if is_combined:
        sums = sums * np.exp(-1j * np.angle(sums.sum(axis=1, keepdims=True)))
    sums, n = (each.reshape(len(fitted), _SEGMENTS, -1).sum(axis=(0, 2)) for each in (sums, n))
    return ratio(sums, n, np.nan)
