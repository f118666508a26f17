"""The integrations' places in time."""

from dataclasses import dataclass, field
from fractions import Fraction

import numpy as np

from qcorr_cli import timescale
from qcorr_cli.arrays import Array, IntArray, RealArray
from qcorr_cli.errors import UsageError
from qcorr_cli.recording.interface import Description
from qcorr_cli.reporter import Reporter
from qcorr_cli.request import Length, Start

ENDLESS = 1 << 60
"""The length of `all`, in samples."""


@dataclass(frozen=True)
class IntegrationGrid:
    """Positions count samples from `start_time`, where row 0 begins."""

    start_time: Fraction
    sample_rate: Fraction | None
    integration_length: int
    pairs: IntArray
    """(n_pairs, 2) streams."""
    pair_labels: dict[str, Array] = field(default_factory=dict)
    """Further columns that describe each pair, (n_pairs,) each."""
    retunings: list[tuple[int, RealArray]] = field(default_factory=list)
    """Ascending positions from which the label `sky_freq` has other values."""

    @property
    def start_ns(self) -> int:
        return round(self.start_time * timescale.NANO)

    def integration_bounds(self, start: int, length: int) -> tuple[IntArray, IntArray]:
        """The starts and lengths of the rows in a stretch that begins with one."""
        starts = np.arange(start, start + length, self.integration_length)
        return starts, np.minimum(self.integration_length, start + length - starts)

    def leading_columns(
        self, starts: IntArray, lengths: IntArray, per_pair: int = 1
    ) -> dict[str, Array]:
        """time, duration, channel, x and y, for rows ordered by time, then pair."""
        times, durations = np.full(len(starts), self.start_ns), np.full(len(starts), np.nan)
        if rate := self.sample_rate:
            top, bottom = timescale.NANO * rate.denominator, 2 * rate.numerator
            middles = (2 * starts + lengths).tolist()
            times += [(twice * top + bottom // 2) // bottom for twice in middles]
            durations = lengths / float(rate)
        per_time = len(self.pairs) * per_pair
        channels = np.tile(np.repeat(np.arange(len(self.pairs)), per_pair), len(starts))
        labels = {name: own[channels] for name, own in self.pair_labels.items()}
        if self.retunings:
            positions, later = zip(*self.retunings, strict=True)
            tunings = np.stack([self.pair_labels["sky_freq"], *later])
            chosen = np.searchsorted(positions, starts + lengths // 2, side="right")
            labels["sky_freq"] = tunings[np.repeat(chosen, per_time), channels]
        return {
            "time": np.repeat(times, per_time),
            "duration": np.repeat(durations, per_time),
            "channel": channels,
            "x": self.pairs[channels, 0],
            "y": self.pairs[channels, 1],
            **labels,
        }


def whole_samples(length: Length, option: str, rate: Fraction | None, reporter: Reporter) -> int:
    """A length in samples; ENDLESS for `all`."""
    exact = length.in_samples(rate)
    if exact is None:
        if length.seconds and option != "--integration":
            raise UsageError(f"{option} {length} needs the sample rate. Give --sample-rate.")
        return ENDLESS
    if round(exact) < 1:
        raise UsageError(f"{option} {length} is shorter than one sample. Give a longer one.")
    if abs(round(exact) / exact - 1) > 1e-6:
        reporter.note(f"{option} {length} is rounded to {round(exact):,} samples.")
    return min(round(exact), ENDLESS)


def start_offset(start: Start | None, first_time: Fraction, rate: Fraction | None) -> int:
    """Samples from `first_time` to --start, which is negative for an earlier UTC time."""
    if start is None:
        return 0
    if start.offset and start.offset.samples is not None:
        return start.offset.samples
    seconds = start.offset.seconds or 0 if start.offset else (start.utc or 0) - first_time
    if seconds and not rate:
        raise UsageError(f"--start {start} needs the sample rate. Give --sample-rate.")
    return min(round(seconds * (rate or 0)), ENDLESS)


def start_time(found: list[Description], start: Start | None) -> Fraction:
    """When the samples asked for begin: at --start, within the stretch that all recordings have.

    Where the rate is unknown, so is an offset in samples.
    """

    def time_of(side: Description, sample: int) -> Fraction:
        return side.epoch + (sample / side.sample_rate if side.sample_rate else 0)

    first, rate = max(time_of(side, min(side.starts)) for side in found), found[0].sample_rate
    wanted = first
    if start and start.offset:
        samples = start.offset.samples or 0
        wanted += (start.offset.seconds or 0) + (samples / rate if rate else 0)
    elif start and start.utc is not None:
        wanted = start.utc
    ends = [time_of(side, max(side.stops)) for side in found if side.stops and side.sample_rate]
    return max(first, min([wanted, *ends]))
