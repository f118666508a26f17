"""Place the integrations in time, and convert --start, --duration and --integration to samples.

A *position* is the number of one of x's samples, counted from the start of the first integration.
Everything from here to the output counts time in positions.
"""

from dataclasses import dataclass, field, replace
from fractions import Fraction

import numpy as np

from qcorr_cli import timescale
from qcorr_cli.array_helpers import Array, IntArray, RealArray
from qcorr_cli.errors import UsageError
from qcorr_cli.job_request import ENDLESS, Length, Start
from qcorr_cli.notes_and_progress import Reporter
from qcorr_cli.recording.recording_interface import RecordingDescription


@dataclass(frozen=True)
class BandCuts:
    """How the bands in which the pairs are correlated relate to the samples of the grid."""

    shares: RealArray
    """Each pair's bandwidth over that which the samples could hold, (n_pairs,)."""
    zeros: RealArray
    """The frequency in Hz from which each pair's results count, within x's band, (n_pairs,)."""
    samples_per_sample: float
    """The samples of the kind that x recorded, real or complex, that one of the grid's makes."""


@dataclass(frozen=True)
class IntegrationGrid:
    """The integrations and pairs of a result: integration i begins at i × `integration_length`."""

    start_time: Fraction
    """The time of position 0, on qcorr's time scale."""
    sample_rate: Fraction | None
    """The sample rate in Hz, or None if it is unknown."""
    integration_length: int
    """The number of samples in an integration, which is ENDLESS for `all`."""
    pairs: IntArray
    """The (n_pairs, 2) streams of x and y."""
    pair_labels: dict[str, Array] = field(default_factory=dict)
    """The further columns that describe each pair, by name, (n_pairs,) each."""
    retunings: list[tuple[int, RealArray]] = field(default_factory=list)
    """The ascending positions at which the label `sky_freq` changes, with its new values."""
    first_channel: int = 0
    """The number of the first pair in the result, if these are only some of its pairs."""
    cuts: BandCuts | None = None
    """How the pairs' bands are cut, or None if all are whole and alike in x and y."""

    def samples_in_band(self, n: RealArray) -> IntArray:
        """Return the column `n`, from the valid samples of the grid, (…, n_pairs)."""
        factor = self.cuts.shares * self.cuts.samples_per_sample if self.cuts else 1
        return np.rint(n * factor).astype(np.int64)

    def for_pairs(self, chosen: range) -> "IntegrationGrid":
        """Return the grid of some successive pairs."""
        own = slice(chosen.start, chosen.stop)
        return replace(
            self,
            pairs=self.pairs[own],
            pair_labels={name: values[own] for name, values in self.pair_labels.items()},
            retunings=[(position, values[own]) for position, values in self.retunings],
            first_channel=chosen.start,
            cuts=self.cuts
            and replace(self.cuts, shares=self.cuts.shares[own], zeros=self.cuts.zeros[own]),
        )

    @property
    def start_ns(self) -> int:
        """The start time in whole nanoseconds."""
        return round(self.start_time * timescale.NS_PER_SECOND)

    def integration_bounds(self, start: int, length: int) -> tuple[IntArray, IntArray]:
        """Return the starts and lengths of the integrations within `length` samples from `start`.

        An integration must begin at `start`. The last one may be cut short.
        """
        starts = np.arange(start, start + length, self.integration_length)
        return starts, np.minimum(self.integration_length, start + length - starts)

    def leading_columns(
        self, starts: IntArray, lengths: IntArray, per_pair: int = 1
    ) -> dict[str, Array]:
        """Return the columns that say which integration and pair each output row is of.

        They are `time` (the integration's middle, in ns), `duration` (s), `channel`, `x`, `y` and
        the pairs' labels. Rows are ordered by integration and then by pair, with `per_pair` rows
        for each.
        """
        times, durations = np.full(len(starts), self.start_ns), np.full(len(starts), np.nan)
        if rate := self.sample_rate:
            top, bottom = timescale.NS_PER_SECOND * rate.denominator, 2 * rate.numerator
            middles = (2 * starts + lengths).tolist()
            times += [(twice * top + bottom // 2) // bottom for twice in middles]
            durations = lengths / float(rate)
        per_time = len(self.pairs) * per_pair
        channels = np.tile(np.repeat(np.arange(len(self.pairs)), per_pair), len(starts))
        labels = {name: values[channels] for name, values in self.pair_labels.items()}
        if self.retunings:
            positions, later = zip(*self.retunings, strict=True)
            tunings = np.stack([self.pair_labels["sky_freq"], *later])
            tuning_indices = np.searchsorted(positions, starts + lengths // 2, side="right")
            labels["sky_freq"] = tunings[np.repeat(tuning_indices, per_time), channels]
        return {
            "time": np.repeat(times, per_time),
            "duration": np.repeat(durations, per_time),
            "channel": channels + self.first_channel,
            "x": self.pairs[channels, 0],
            "y": self.pairs[channels, 1],
            **labels,
        }


def whole_samples(length: Length, option: str, rate: Fraction | None, reporter: Reporter) -> int:
    """Return an option's length in samples, with a note if it is rounded.

    The result is ENDLESS for `all`, and for an --integration in seconds at an unknown rate.
    """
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
    """Return the samples from `first_time` to --start, which are negative for an earlier UTC."""
    if start is None:
        return 0
    if start.offset and start.offset.samples is not None:
        return start.offset.samples
    seconds = start.offset.seconds or 0 if start.offset else (start.utc or 0) - first_time
    if seconds and not rate:
        raise UsageError(f"--start {start} needs the sample rate. Give --sample-rate.")
    return min(round(seconds * (rate or 0)), ENDLESS)


def start_time(descriptions: list[RecordingDescription], start: Start | None) -> Fraction:
    """Return the time of --start, kept within the time that all the recordings cover.

    An offset in samples is ignored where the sample rate is unknown.
    """

    def time_of(side: RecordingDescription, sample: int) -> Fraction:
        return side.epoch + (sample / side.sample_rate if side.sample_rate else 0)

    first, rate = (
        max(time_of(side, min(side.starts)) for side in descriptions),
        descriptions[0].sample_rate,
    )
    wanted = first
    if start and start.offset:
        samples = start.offset.samples or 0
        wanted += (start.offset.seconds or 0) + (samples / rate if rate else 0)
    elif start and start.utc is not None:
        wanted = start.utc
    ends = [
        time_of(side, max(side.stops)) for side in descriptions if side.stops and side.sample_rate
    ]
    return max(first, min([wanted, *ends]))
