"""Decide from a baseline's fringes whether they agree on one clock, and name the fault if not.

Times and delays are in seconds, and clock rates in s/s. All are of y against x, beyond the model.
"""

from collections import defaultdict
from dataclasses import dataclass, field, replace
from fractions import Fraction
from itertools import pairwise

import numpy as np
from scipy.special import chdtrc

from qcorr_cli import timescale
from qcorr_cli.array_helpers import BoolArray, RealArray
from qcorr_cli.estimation.flagging import MAX_FALSE_ALARM
from qcorr_cli.observation.observation import Observation
from qcorr_cli.observation.station_schedule import name_list
from qcorr_cli.output.columns import RowBatch
from qcorr_cli.output.number_formatting import with_error
from qcorr_cli.search.channel_labels import channel_labels

_CHANCE_SCATTER = 0.01
"""The chance below which the channels' scatter is taken to be more than their noise."""
_FAULT_SIGMAS = 6
"""The standard errors by which values must differ to show a fault."""
_MIN_OFFSET_SAMPLES, _MIN_OFFSET_TURNS = 0.04, 0.02
"""The least offset of a channel that is reported, in delay and in phase over an integration."""
_MAX_CABLE_DELAY = 250e-9
"""The most by which channels may differ and yet share a clock. It is some 50 m of cable."""
_MIN_JUMP_SAMPLES = 0.5
_MIN_RATE_SIGMAS = 3
"""The standard errors that a clock rate must reach to be recommended.

A rate that is mostly noise would spoil the clock a little later.
"""
_SWAPPED_RATE_SHARE = 0.03
"""How nearly a residual rate must be −2 times the model's, to show that sidebands are swapped."""
_MAX_JUMPS_NAMED = 4


@dataclass(frozen=True)
class ClockEstimate:
    """A clock's error at one time. The rate is NaN if it is not known."""

    time: Fraction
    delay: float
    delay_error: float
    rate: float
    rate_error: float

    @property
    def significant_rate(self) -> float:
        """The rate, or 0 if it may be only noise."""
        return self.rate if abs(self.rate) > _MIN_RATE_SIGMAS * self.rate_error else 0.0

    @property
    def delay_text(self) -> str:
        """The delay in µs, with its error."""
        return with_error(self.delay * 1e6, self.delay_error * 1e6)

    @property
    def rate_text(self) -> str:
        """The rate in ps/s with its error, or nothing if it is not known."""
        return with_error(self.rate * 1e12, self.rate_error * 1e12) * bool(np.isfinite(self.rate))


@dataclass
class Verdict:
    """What a baseline's fringes say of its clocks and its wiring."""

    clock: ClockEstimate | None = None
    """The clock that the evidence agrees on, if there is one."""
    faults: dict[str, list[str]] = field(default_factory=lambda: defaultdict(list))
    """The notes on each fault, by a few words that name it."""

    @property
    def notes(self) -> list[str]:
        """The notes on all the faults."""
        return [note for notes in self.faults.values() for note in notes]


def _robust_mean(values: RealArray, errors: RealArray, is_joint: bool) -> tuple[float, float]:
    """Return the weighted mean and its error, leaving out channels far from the median."""
    if is_joint or not np.isfinite(values).all():
        return float(values[0]), float(errors[0])
    distance = np.abs(values - np.sort(values)[len(values) // 2])
    near = distance <= 8 * np.median(distance) + 5 * errors
    values, weights = values[near], np.maximum(errors[near], 1e-30) ** -2.0
    mean = np.average(values, weights=weights)
    # Channels differ by their own cables and filters, which no clock can mend.
    chi_square, dof = weights @ (values - mean) ** 2, max(len(values) - 1, 1)
    scatter = chi_square / dof if chdtrc(dof, chi_square) < _CHANCE_SCATTER else 1
    return float(mean), float(np.sqrt(scatter / weights.sum()))


def _within_window(batch: RowBatch) -> BoolArray:
    may_be_outside = np.array(["window" in flags for flags in batch["flags"]])
    return (batch["false_alarm"] <= MAX_FALSE_ALARM) & ~may_be_outside


def mean_clock(batch: RowBatch, time: Fraction, is_joint: bool) -> ClockEstimate | None:
    """Return the mean of an integration's fringes, or None if none lies within the search."""
    if not (used := _within_window(batch)).any():
        return None
    delay = _robust_mean(batch["residual_delay"][used], batch["delay_err"][used], is_joint)
    rate = _robust_mean(batch["residual_rate"][used], batch["residual_rate_err"][used], is_joint)
    return ClockEstimate(time, *delay, *rate)


def judge_clock(
    batch: RowBatch,
    clock: ClockEstimate | None,
    history: list[ClockEstimate],
    jumps: list[tuple[Fraction, float]],
    observation: Observation,
) -> Verdict:
    """Return the verdict from the best integration's rows and their mean `clock`.

    `history` has the clock of every integration with a sure fringe, and `jumps` the time and size
    of those that were found within integrations.
    """
    verdict = Verdict(clock)
    if clock is None:
        verdict.faults["window"].append(
            "the fringe may lie outside the search. Widen --max-delay or --max-rate."
        )
        return verdict
    if _has_swapped_sidebands(clock, observation):
        verdict.faults["sidebands swapped"].append(
            f"the residual rate of {clock.rate_text} ps/s is -2 times the model's, so the "
            "sidebands look swapped, and no clock is given. Check the schedule, and see "
            "--channel-order."
        )
        verdict.clock = None
        return verdict
    if not jumps:  # each channel's fit may have settled on another side of one
        _compare_channels(batch, verdict, observation)
    jumps = jumps or _jumps_between(history, observation)
    for time, size in jumps[:_MAX_JUMPS_NAMED]:
        verdict.faults["clock jumps"].append(
            f"the delay jumps by {size * 1e6:+.4f} us at about "
            f"{timescale.iso_time(round(time, 6))}, so no one clock is given. Choose a side with "
            "--start or --duration."
        )
        verdict.clock = None
    return verdict


def _has_swapped_sidebands(clock: ClockEstimate, observation: Observation) -> bool:
    """Return True if the fringe turns as fast as the model says, but the other way."""
    model = observation.delay_model
    position = round((clock.time - observation.grid.start_time) * model.exact_sample_rate)
    expected = -2 * model.delay_polynomial(position).rate_at(position)
    if not (observation.has_geometry and abs(clock.rate) > _FAULT_SIGMAS * clock.rate_error):
        return False
    return abs(clock.rate - expected) < 4 * clock.rate_error + _SWAPPED_RATE_SHARE * abs(expected)


def _compare_channels(batch: RowBatch, verdict: Verdict, observation: Observation) -> None:
    """Note channels that disagree in delay or in rate, and withhold what they do not agree on."""
    assert verdict.clock
    clock, sure = verdict.clock, _within_window(batch) & batch["is_own_known"]
    rate, duration = observation.delay_model.sample_rate, float(batch["duration"][0])
    delays, errors = batch["own_delay"] - clock.delay, batch["own_delay_err"]
    if _disagree(delays[sure], errors[sure], _MIN_OFFSET_SAMPLES / rate):
        offsets = _offsets_in_words(delays * 1e9, errors * 1e9, sure, "ns", observation)
        most_are_near = np.mean(np.abs(delays[sure]) < _MAX_CABLE_DELAY / 2) > 0.5
        is_shared = most_are_near or np.ptp(delays[sure]) < _MAX_CABLE_DELAY
        ending = "" if is_shared else " They are too far apart to share a clock."
        verdict.faults["delays differ"].append(
            f"the channels disagree in delay: {offsets}.{ending}"
        )
        verdict.clock = clock if is_shared else None
    rates, errors = batch["own_rate"] - clock.rate, batch["own_rate_err"]
    highest = np.abs([own.sky_freq for own in observation.delay_model.tunings]).max() * rate
    if highest and _disagree(rates[sure], errors[sure], _MIN_OFFSET_TURNS / highest / duration):
        offsets = _offsets_in_words(rates * 1e12, errors * 1e12, sure, "ps/s", observation)
        verdict.faults["rates differ"].append(
            f"the channels disagree in rate, so no clock rate is given: {offsets}. Check their "
            "oscillators and sidebands."
        )
        verdict.clock = verdict.clock and replace(verdict.clock, rate=np.nan)


def _disagree(values: RealArray, errors: RealArray, tolerance: float) -> bool:
    """Return True if any two values differ clearly, and by more than a tolerance."""
    if len(values) < 2 or not np.isfinite(values).all():
        return False
    margins = _FAULT_SIGMAS * errors / np.sqrt(2)
    return bool((values - margins).max() > (values + margins).min() and np.ptp(values) > tolerance)


def _offsets_in_words(
    values: RealArray, errors: RealArray, sure: BoolArray, unit: str, observation: Observation
) -> str:
    """Return the channels' mean offsets by polarization and by IF, or else one by one.

    A channel that does not go with the others of its polarization and IF is named too.
    """
    grid, labels = observation.grid, np.array(channel_labels(observation))
    groupings = {}
    if "polarization" in grid.pair_labels:
        groupings["by polarization"] = grid.pair_labels["polarization"]
        for side, station in enumerate(observation.stations):
            streams = observation.streams[-side]
            groupings[f"by IF at {station}"] = np.array(
                [streams[i].if_name or "?" for i in grid.pairs[:, side]]
            )

    def means(names: RealArray, chosen: BoolArray) -> str:
        groups = {name: chosen & (names == name) for name in dict.fromkeys(names[chosen])}
        return name_list(
            [
                f"{name} {np.average(values[own], weights=errors[own] ** -2.0):+.1f}"
                for name, own in groups.items()
            ],
            ", ",
        )

    parts = [
        f"{title}, {means(names, sure)} {unit}"
        for title, names in groupings.items()
        if len(set(names[sure])) > 1
    ]
    kinds = (
        np.array(["/".join(own) for own in zip(*groupings.values(), strict=True)])
        if groupings
        else labels
    )
    is_explained = parts and not any(
        _disagree(values[own], errors[own], float(np.ptp(values[sure])) / 4)
        for own in (sure & (kinds == kind) for kind in set(kinds))
    )
    return "; ".join(parts + [f"by channel, {means(labels, sure)} {unit}"] * (not is_explained))


def _jumps_between(
    history: list[ClockEstimate], observation: Observation
) -> list[tuple[Fraction, float]]:
    """Return the time and size of each step in delay from one integration to the next."""
    jumps = []
    for earlier, later in pairwise(history):
        elapsed = float(later.time - earlier.time)
        drifts = [np.nan_to_num(own.rate) * elapsed for own in (earlier, later)]
        step = later.delay - earlier.delay - np.mean(drifts)
        doubt = np.nan_to_num(max(earlier.rate_error, later.rate_error)) * elapsed
        error = np.linalg.norm([earlier.delay_error, later.delay_error, doubt])
        least = _MIN_JUMP_SAMPLES / observation.delay_model.sample_rate + np.ptp(drifts)
        if abs(step) > max(_FAULT_SIGMAS * error, least):
            jumps.append(((earlier.time + later.time) / 2, float(step)))
    return jumps
