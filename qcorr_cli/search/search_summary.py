"""Sum up a fringe search in a few notes: which channels have a fringe, and what to do next.

With geometry, the notes give the error of the station's clock, as a fringe test needs. Without it,
they give the options with which `correlate` follows the fringe.
"""

import shlex
from dataclasses import dataclass, field
from fractions import Fraction

import numpy as np

from qcorr_cli.delay.delay_phase_polynomial import DelayPolynomial
from qcorr_cli.estimation.flagging import MAX_FALSE_ALARM, SURE_FALSE_ALARM
from qcorr_cli.job_request import ManualDelay
from qcorr_cli.observation.observation import Observation
from qcorr_cli.output.columns import RowBatch
from qcorr_cli.output.plot_data import FringePage
from qcorr_cli.search.chance_detections import SearchTrials
from qcorr_cli.search.channel_labels import channel_labels
from qcorr_cli.search.clock_verdict import ClockEstimate, Verdict, judge_clock, mean_clock
from qcorr_cli.search.fringe_search import SearchResult
from qcorr_cli.search.sampler_verdicts import sampler_health

_CLEARLY_BETTER = 12.5, 0.05
"""The gain in a peak's power for which the other band zero is recommended.

It must exceed both the first value, which is 5σ, and the second as a share of the power.
"""
_STRONG_SNR, _EMPTY_SNR = 10, 3.5
"""Beside a channel of the first SNR, one below the second has no share in a combined fringe."""
_MAX_ADVICE_LINES = 4
"""The most sets of options for `correlate` that the notes list."""
_TURNS_WITHOUT_DRIFT = 30
"""The turns of fringe phase beyond which --sky-freq is recommended.

At 8 GHz and 32 MHz sampling, the delay drifts by an eighth of a sample over this many.
"""
_ALL_OF = {1: "the one channel", 2: "both channels"}
_MAX_NAMED_CHANNELS = 8
"""The most channels without a fringe that a note names."""


@dataclass
class SearchSummary:
    """What a search has shown beyond its rows, gathered as the integrations come in."""

    wants_page: bool = False
    """True if `page` is to be filled in."""
    best: tuple[SearchResult, RowBatch] | None = None
    """The result and rows of the integration with the most detections, and then the most signal."""
    detections: dict[int, tuple[float, DelayPolynomial]] = field(default_factory=dict)
    """Each detected pair's best SNR, and the delay polynomial that goes with it."""
    trials: SearchTrials = field(default_factory=SearchTrials)
    prefers_other_zero: bool = False
    """True if a fringe fitted clearly better with the other --band-zero."""
    advice: list[str] = field(default_factory=list)
    """The notes that give the answer and what to do next, once all integrations are done."""
    page: FringePage | None = None
    """The fringe page of the best integration, if wanted, once all integrations are done."""
    verdict: Verdict = field(default_factory=Verdict)
    """What the fringes say of the clocks and the wiring, once all integrations are done."""
    sampler_faults: tuple[dict[str, set[int]], ...] = field(default_factory=lambda: ({}, {}))
    """For x and for y, the streams that have shown each fault of a sampler."""
    n_pairs: int = 0
    clocks: list[ClockEstimate] = field(default_factory=list)
    """The mean clock of each integration that has a sure fringe."""
    jumps: list[tuple[Fraction, float]] = field(default_factory=list)
    """The time and the size in seconds of each jump in delay within an integration."""
    _best_score: tuple[int, bool, float] = 0, False, -1.0

    @property
    def median_snr(self) -> float:
        """The median of the detected pairs' best SNRs."""
        return float(np.median([snr for snr, _ in self.detections.values()]))

    def remember(self, result: SearchResult, batch: RowBatch, observation: Observation) -> None:
        """Record one integration's result and rows."""
        self._remember_clock(result, batch, observation)
        self._remember_samplers(result, observation)
        self.trials.add(batch["false_alarm"])
        detected = batch["false_alarm"] <= MAX_FALSE_ALARM
        if observation.request.search.combine and (batch["snr"] > _STRONG_SNR).any():
            detected &= batch["is_own_known"] | (batch["snr"] > _EMPTY_SNR)
        for pair in np.flatnonzero(detected).tolist():
            snr, peak = float(batch["snr"][pair]), result.peaks[pair]
            if snr > self.detections.get(pair, (0,))[0]:
                self.detections[pair] = snr, result.polynomials[pair]
            gain = peak.power_with_other_zero - peak.power
            if gain > max(_CLEARLY_BETTER[0], _CLEARLY_BETTER[1] * peak.power):
                self.prefers_other_zero = True
        has_rate = bool(np.isfinite(batch["residual_rate"]).any())
        score = int(detected.sum()), has_rate, float(np.nansum(batch["snr"] ** 2))
        if result.usable.any() and score > self._best_score:
            self.best, self._best_score = (result, batch), score

    def drop_chance_detections(self, is_combined: bool) -> None:
        """Keep only the detections that noise would not make in so many rows."""
        real = self.trials.pairs_with_fringe(is_combined)
        self.detections = {pair: own for pair, own in self.detections.items() if pair in real}

    def _remember_clock(
        self, result: SearchResult, batch: RowBatch, observation: Observation
    ) -> None:
        model = observation.delay_model
        if jump := result.jump:
            self.jumps.append((model.time_at(jump.position), jump.size / model.sample_rate))
        elif (batch["false_alarm"] < SURE_FALSE_ALARM).any():
            self.clocks += filter(None, [_mean_clock(result, batch, observation)])

    def _remember_samplers(self, result: SearchResult, observation: Observation) -> None:
        self.n_pairs = len(pairs := observation.grid.pairs)
        is_suspect = (result.raised["dead"] | result.raised["levels"]).ravel()
        for pair in np.flatnonzero(is_suspect).tolist():
            for faults, counts, stream in zip(
                self.sampler_faults, result.level_counts, pairs[pair], strict=True
            ):
                if (verdict := sampler_health(counts[pair]).verdict) != "ok":
                    faults.setdefault(verdict, set()).add(int(stream))


def _mean_clock(
    result: SearchResult, batch: RowBatch, observation: Observation
) -> ClockEstimate | None:
    time = observation.delay_model.time_at(round(result.integration.middle))
    return mean_clock(batch, time, observation.request.search.combine)


def _tracking_notes(
    observation: Observation, detections: dict[int, tuple[float, DelayPolynomial]]
) -> list[str]:
    """Return the notes that say how `correlate` can follow the fringes.

    `detections` has each pair's SNR and delay polynomial, and must not be empty.
    """
    options, x = _tracking_options(observation, detections), observation.x
    notes = [
        f"to track this fringe, give correlate: {line}" for line in options[:_MAX_ADVICE_LINES]
    ]
    if (n_more := len(options) - _MAX_ADVICE_LINES) > 0:
        notes.append(f"{n_more} weaker pair(s) need other options; search them with --pairs.")
    length = max(x.stops) - min(x.starts) if x.stops else float(x.sample_rate or 1)
    fastest = max(abs(polynomial.fringe_rate) for _, polynomial in detections.values())
    if fastest * length > _TURNS_WITHOUT_DRIFT and not observation.delay_model.tunings[0].sky_freq:
        notes.append(
            "on the sky, such a fringe rate comes with a drifting delay. To follow it, search "
            "again with --sky-freq."
        )
    return notes


def _tracking_options(
    observation: Observation, detections: dict[int, tuple[float, DelayPolynomial]]
) -> list[str]:
    """Return the options that follow the detections: one line if they agree, else one per pair."""
    given = observation.request.model or ManualDelay()
    rate = float(observation.grid.sample_rate or 1)
    polynomials = {
        pair: polynomial.from_time(-observation.skipped)
        for pair, (_, polynomial) in sorted(detections.items(), key=lambda item: -item[1][0])
    }
    best = next(iter(polynomials.values()))
    length = min(
        observation.grid.integration_length, observation.expected_length or observation.limit
    )

    def agrees(polynomial: DelayPolynomial) -> bool:
        slip = (polynomial.fringe_rate - best.fringe_rate) + polynomial.sky_freq * (
            polynomial.rate - best.rate
        )
        return abs(polynomial.delay - best.delay) < 0.15 and abs(slip) * length < 0.1

    def words(polynomial: DelayPolynomial, pair: int | None) -> str:
        values = {
            "--delay": f"{polynomial.delay / rate * 1e6:.6f}us",
            "--delay-rate": polynomial.rate and f"{polynomial.rate:.12g}",
            "--delay-accel": given.accel and f"{float(given.accel):.12g}",
            "--fringe-rate": polynomial.fringe_rate != polynomial.oscillator_offset
            and f"{(polynomial.fringe_rate - polynomial.oscillator_offset) * rate:z.4f}Hz",
        }
        pairs = observation.request.selection.pairs
        if not isinstance(pairs, str):
            pairs = ",".join(f"{x}:{y}" for x, y in pairs)
        if pair is not None:
            pairs = "{}:{}".format(*observation.grid.pairs[pair])
        parts = [] if pairs == "auto" else [f"--pairs {shlex.quote(pairs)}"]
        if band := observation.request.selection.band:
            parts.append("--band " + ":".join(f"{float(edge) / 1e6:.15g}MHz" for edge in band))
        parts += [f"{name} {value}" for name, value in values.items() if value]
        for listed in given.sky_freqs:
            chosen = listed if pair is None or len(listed) == 1 else [listed[pair]]
            parts.append("--sky-freq " + ",".join(f"{float(f) / 1e6:.15g}MHz" for f in chosen))
        return " ".join(parts)

    if all(map(agrees, polynomials.values())):
        return [words(best, None)]
    return [words(polynomial, pair) for pair, polynomial in polynomials.items()]


def summarize_search(
    summary: SearchSummary,
    observation: Observation,
    searched: tuple[float, float],
    miswiring: dict[str, str],
) -> None:
    """Give a search its verdict, and the notes that close it.

    `searched` is the range on either side of the delay model, in seconds and in Hz. `miswiring` has
    a note on each fault that explains missing fringes.
    """
    n_pairs, is_combined = len(observation.grid.pairs), observation.request.search.combine
    if summary.detections and summary.best:
        clock = _mean_clock(*summary.best, observation)
        summary.verdict = judge_clock(
            summary.best[1], clock, summary.clocks, summary.jumps, observation
        )
    for fault, note in miswiring.items():
        summary.verdict.faults[fault].append(note)
    if not summary.detections:
        also = ", or --combine" if n_pairs > 1 and not is_combined else ""
        advice = "" if miswiring else f" Try a wider --max-delay or --max-rate{also}."
        if n_peaks := summary.trials.n_peaks.sum():
            advice = f" Among so many rows, noise can leave {n_peaks} without no_fringe.{advice}"
        summary.advice = [
            f"no fringe was found within {searched[0] * 1e6:.6g}us and {searched[1]:.6g}Hz of the "
            f"model.{advice}",
            *summary.verdict.notes,
        ]
        return
    lines = [_detections_note(summary, observation)] * (n_pairs > 1 or observation.has_geometry)
    if summary.prefers_other_zero:
        other = "centre" if observation.band.low == 0 else "edge"
        lines.append(
            f"the fringe fits clearly better with --band-zero {other}. Search again with it."
        )
    if observation.has_geometry:
        summary.advice = lines + summary.verdict.notes + _clock_notes(summary, observation)
    else:
        # Without geometry the pairs need have nothing in common, unless they are combined.
        faults = [
            name
            for name in summary.verdict.faults
            if name == "clock jumps" or (is_combined and name != "window")
        ]
        lines += [note for name in faults for note in summary.verdict.faults[name]]
        summary.advice = lines + _tracking_notes(observation, summary.detections)


def _detections_note(summary: SearchSummary, observation: Observation) -> str:
    """Return the note that says which channels have a fringe, and how strong."""
    labels = channel_labels(observation)
    snrs = [snr for snr, _ in summary.detections.values()]
    low, high = f"{min(snrs):.3g}", f"{max(snrs):.3g}"
    of_snr = f"SNR {low}" if low == high else f"SNR {low} to {high}"
    missing = [label for pair, label in enumerate(labels) if pair not in summary.detections]
    is_combined = observation.request.search.combine
    found = f"a fringe in {len(snrs)} of {len(labels)} channels"
    found += f" together, each of {of_snr}" if is_combined else f", of {of_snr}"
    if not missing and is_combined:
        return f"{found}."
    if not missing:
        which = f"all {len(labels)} channels" if len(labels) > 2 else _ALL_OF[len(labels)]
        return f"a fringe in {which}, of {of_snr}."
    named = ", ".join(missing[:_MAX_NAMED_CHANNELS]) + ", …" * (len(missing) > _MAX_NAMED_CHANNELS)
    kind = "pair " if len(missing) == 1 else "pairs "
    named = named if "polarization" in observation.grid.pair_labels else kind + named
    return f"{found}; none in {named}."


def _clock_notes(summary: SearchSummary, observation: Observation) -> list[str]:
    """Return the notes that give y's clock error, and the $CLOCK line or options that mend it."""
    if (clock := summary.verdict.clock) is None or summary.best is None:
        return []
    (x, y), rate = observation.stations, clock.significant_rate
    measured = f"{clock.delay_text} us" + f" and {clock.rate_text} ps/s" * bool(clock.rate_text)
    lines = [f"the clock of {y} against {x}, beyond the model: {measured}."]
    if observation.spans_scans(summary.best[0].integration.positions):
        lines.append("the integration spans two scans, and so gives no clock rate. Shorten it.")
    if statement := observation.clock_statement(clock.delay, rate, clock.time):
        return [*lines, f"for {y} in $CLOCK: {statement}"]
    given = observation.request.model or ManualDelay()
    delay = (
        clock.delay
        + float(given.delay)
        - rate * float(clock.time - observation.delay_model.reference)
    )
    rate += float(given.rate)
    options = f"--delay {delay * 1e6:.6f}us" + f" --delay-rate {rate:.9g}" * bool(rate)
    return [*lines, f"to track this fringe, give correlate: {options}"]
