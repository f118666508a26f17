"""A fringe test's answer: is there a fringe in every channel, and what is the clock's error?"""

import numpy as np

from qcorr_cli.arrays import RealArray
from qcorr_cli.measuring.judge import DETECTION
from qcorr_cli.observation.observation import Observation
from qcorr_cli.output.values import with_error
from qcorr_cli.search.advice import advise
from qcorr_cli.search.findings import Findings
from qcorr_cli.search.page import channel_labels

_ALL_OF = {1: "the one channel", 2: "both channels"}
_MOST_NAMED = 8
_SIGNIFICANT_RATE = 3
"""Standard errors. A rate that is mostly noise would spoil the clock a little later."""


def answer(
    findings: Findings, observation: Observation, searched: tuple[float, float]
) -> list[str]:
    """A few lines. `searched` is the range on either side of the model, in seconds and Hz."""
    n_pairs, is_combined = len(observation.grid.pairs), observation.request.search.combine
    if not findings.detections:
        also = ", or --combine" if n_pairs > 1 and not is_combined else ""
        return [
            f"no fringe was found within {searched[0] * 1e6:.6g}us and {searched[1]:.6g}Hz of the "
            f"model. Try a wider --max-delay or --max-rate{also}."
        ]
    lines = [_census(findings, observation)] if n_pairs > 1 or observation.has_geometry else []
    if findings.prefers_other_zero:
        other = "centre" if observation.band.low == 0 else "edge"
        lines.append(
            f"the fringe fits clearly better with --band-zero {other}. Search again with it."
        )
    if observation.has_geometry:
        return lines + _clock(findings, observation)
    return lines + advise(observation, findings.detections)


def _census(findings: Findings, observation: Observation) -> str:
    labels = channel_labels(observation)
    snrs = [snr for snr, _ in findings.detections.values()]
    low, high = f"{min(snrs):.3g}", f"{max(snrs):.3g}"
    of_snr = f"SNR {low}" if low == high else f"SNR {low} to {high}"
    missing = [label for pair, label in enumerate(labels) if pair not in findings.detections]
    if observation.request.search.combine:
        return f"a fringe in {len(snrs)} of {len(labels)} channels together, each of {of_snr}."
    if not missing:
        which = f"all {len(labels)} channels" if len(labels) > 2 else _ALL_OF[len(labels)]
        return f"a fringe in {which}, of {of_snr}."
    named = ", ".join(missing[:_MOST_NAMED]) + ", …" * (len(missing) > _MOST_NAMED)
    kind = "pair " if len(missing) == 1 else "pairs "
    named = named if "polarization" in observation.grid.pair_labels else kind + named
    return f"a fringe in {len(snrs)} of {len(labels)} channels, of {of_snr}; none in {named}."


def _typical(values: RealArray, errors: RealArray, is_joint: bool) -> tuple[float, float]:
    """The weighted mean and its error, leaving out channels far from the median."""
    if is_joint or not np.isfinite(values).all():
        return float(values[0]), float(errors[0])
    distance = np.abs(values - np.sort(values)[len(values) // 2])
    near = distance <= 8 * np.median(distance) + 5 * errors
    values, weights = values[near], np.maximum(errors[near], 1e-30) ** -2.0
    mean = np.average(values, weights=weights)
    # Channels differ by their own cables and filters, which no clock can mend.
    scatter = weights @ (values - mean) ** 2 / max(len(values) - 1, 1)
    return float(mean), float(np.sqrt(max(scatter, 1) / weights.sum()))


def _clock(findings: Findings, observation: Observation) -> list[str]:
    assert findings.best is not None
    (searched, batch), is_joint = findings.best, observation.request.search.combine
    detected = batch["false_alarm"] <= DETECTION
    doubtful = np.array(["window" in each for each in batch["flags"]])
    if not (used := detected & ~doubtful).any():
        return ["the fringe may lie outside the search. Widen --max-delay or --max-rate."]
    delay, delay_error = _typical(batch["residual_delay"][used], batch["delay_err"][used], is_joint)
    rate, rate_error = _typical(
        batch["residual_rate"][used], batch["residual_rate_err"][used], is_joint
    )
    x, y = observation.stations
    found = f"{with_error(delay * 1e6, delay_error * 1e6)} us"
    if np.isfinite(rate):
        found += f" and {with_error(rate * 1e12, rate_error * 1e12)} ps/s"
    lines = [f"the clock of {y} against {x}, beyond the model: {found}."]
    rate = rate if abs(rate) > _SIGNIFICANT_RATE * rate_error else 0.0
    time = observation.course.time_at(round(searched.row.middle))
    if statement := observation.clock_statement(delay, rate, time):
        return [*lines, f"for {y} in $CLOCK: {statement}"]
    given, elapsed = observation.request.model, float(time - observation.course.route.reference)
    delay += (float(given.delay) if given else 0) - rate * elapsed
    rate += float(given.rate) if given else 0
    options = f"--delay {delay * 1e6:.6f}us" + f" --delay-rate {rate:.9g}" * bool(rate)
    return [*lines, f"to track this fringe, give correlate: {options}"]
