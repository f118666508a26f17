"""Gather what the page of `qcorr fringe --plot` shows, from a search's best integration."""

from dataclasses import replace

import numpy as np

from qcorr_cli import timescale
from qcorr_cli.array_helpers import ComplexArray, IntArray, RealArray, ratio
from qcorr_cli.checks.changing_power import level_counts
from qcorr_cli.correlator.configuration import Correlator
from qcorr_cli.correlator.cross_spectra import band_frequencies
from qcorr_cli.estimation.flagging import MAX_FALSE_ALARM, MIN_POWER_SIGMAS
from qcorr_cli.execution.task_runner import Runner
from qcorr_cli.observation.observation import Observation
from qcorr_cli.output.columns import RowBatch
from qcorr_cli.output.plot_data import FringeChannel, FringeFit, FringePage, FringePlane
from qcorr_cli.search.channel_labels import channel_labels
from qcorr_cli.search.fringe_rows import delays_and_rates
from qcorr_cli.search.fringe_search import FringeSearcher, SearchResult
from qcorr_cli.search.peak_finding import Peak
from qcorr_cli.search.sampler_verdicts import sampler_health

_N_POINTS = 32
"""The number of points in each channel's spectrum on the page."""
_N_SEGMENTS = 32
"""The number of time segments in which the page shows amplitude and phase."""


def fringe_page(
    best: tuple[SearchResult, RowBatch],
    searcher: FringeSearcher,
    observation: Observation,
    runner: Runner,
    closing: list[str],
) -> FringePage:
    """Return the page's contents, with the lines of advice `closing` at its end.

    The integration's samples are read once more, for their spectra.
    """
    (result, batch), rate = best, observation.delay_model.sample_rate
    integration, is_combined = result.integration, observation.request.search.combine
    layout = replace(searcher.config.layout, n_points=_N_POINTS)
    config = replace(searcher.config, layout=layout, correlator=Correlator.SPECTRA)
    accumulation = searcher.accumulate_at_peaks(integration, result.peaks, config, runner)
    assert accumulation.spectra is not None
    cross, powers = accumulation.spectra.coherence()[0][0], accumulation.spectra.powers[:, 0]
    cross[accumulation.spectra.power_significance[0] < MIN_POWER_SIGMAS] = np.nan
    counts, labels = level_counts(accumulation.tables[0]), channel_labels(observation)
    channels = [
        FringeChannel(
            label,
            amp=float(batch["amp"][pair]),
            amp_err=float(batch["amp_err"][pair]),
            phase=float(batch["phase"][pair]),
            snr=float(batch["snr"][pair]),
            flags=str(batch["flags"][pair]),
            samplers=(sampler_health(counts[0][pair]), sampler_health(counts[1][pair])),
            freqs=band_frequencies(_N_POINTS, config.band) * rate,
            cross=cross[pair],
            power_x=powers[0, pair],
            power_y=powers[1, pair],
            sky_freq=integration.polynomials[pair].sky_freq * rate or None,
        )
        for pair, label in enumerate(labels)
    ]
    # Combined, the plane's rates are those of the highest sky frequency.
    ranks = np.abs(integration.rate_ratios) if is_combined else batch["snr"]
    shown = int(np.where(result.usable, ranks, -1).argmax())
    fitted = np.flatnonzero(result.usable) if is_combined else np.array([shown])
    if (peak := result.peaks[shown]).is_sampled:  # its picture would show too much noise
        pairs = list(range(len(labels))) if is_combined else [shown]
        peak = searcher.search_plane(integration, pairs, runner)[shown]
    fit = _fringe_fit(batch, shown, fitted, observation.has_geometry)
    start = observation.delay_model.time_at(integration.positions.start)
    duration = len(integration.positions) / rate
    title = f"{len(fitted)} channels" if is_combined else labels[shown]
    return FringePage(
        stations=observation.stations,
        source=observation.source_at(start),
        start=timescale.iso_time(start),
        duration=duration,
        fit=fit,
        is_detected=fit.false_alarm <= MAX_FALSE_ALARM,
        is_combined=is_combined,
        plane=_fringe_plane(result, shown, peak, len(fitted), fit.snr, observation, title),
        channels=channels,
        segment_times=(np.arange(_N_SEGMENTS) + 0.5) * duration / _N_SEGMENTS,
        segments=_history(result, fitted, is_combined),
        closing=tuple(closing),
    )


def _fringe_fit(batch: RowBatch, shown: int, fitted: IntArray, has_geometry: bool) -> FringeFit:
    """Return the page's headline: the `shown` pair's delay and rate, and the `fitted` pairs' SNR.

    The amplitude is the rms of the fitted pairs', less the bias of noise.
    """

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


def _fringe_plane(
    result: SearchResult,
    shown: int,
    peak: Peak,
    n_pairs: int,
    snr: float,
    observation: Observation,
    title: str,
) -> FringePlane:
    """Return the plane round the `shown` pair's peak as SNR, on axes of seconds and Hz."""
    integration = result.integration
    rate = observation.delay_model.sample_rate
    model = delays_and_rates([integration.polynomials[shown]], integration.middle, rate)[:, 0]
    delay, fringe_rate = model * (not observation.has_geometry)
    power: RealArray = np.maximum(peak.picture - (n_pairs - 1), 0)
    picture = np.sqrt(power / max(peak.power + 1, 1e-30)) * snr
    return FringePlane(
        delay + peak.delays / rate, fringe_rate + peak.frequencies * rate, picture, title
    )


def _history(result: SearchResult, fitted: IntArray, is_combined: bool) -> ComplexArray:
    """Return the fitted pairs' ρ in each time segment.

    Channels that are combined are first brought to one phase.
    """
    assert result.accumulation is not None
    sums, n = result.accumulation.history[fitted], result.accumulation.history_n[fitted]
    if is_combined:
        sums = sums * np.exp(-1j * np.angle(sums.sum(axis=1, keepdims=True)))
    sums, n = (
        values.reshape(len(fitted), _N_SEGMENTS, -1).sum(axis=(0, 2)) for values in (sums, n)
    )
    return ratio(sums, n, np.nan)
