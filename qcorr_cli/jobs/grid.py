"""The integrations' places in time."""

from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from qcorr_cli import clock
from qcorr_cli.arrays import Array
from qcorr_cli.errors import UsageError
from qcorr_cli.jobs.reporter import Reporter
from qcorr_cli.output.columns import Batch
from qcorr_cli.quantities import Length, parse_quantity, parse_time

ENDLESS = 1 << 60
"""The length of `all`, in samples."""


@dataclass(frozen=True)
class Grid:
    """Positions count samples from `start_time`, where row 0 begins."""

    start_time: Fraction
    sample_rate: Fraction | None
    row_length: int
    pairs: Array

    @property
    def start_ns(self) -> int:
        return round(self.start_time * clock.NANO)

    def row_bounds(self, start: int, length: int) -> tuple[Array, Array]:
        """The starts and lengths of the rows in a stretch that begins with one."""
        starts = np.arange(start, start + length, self.row_length)
        return starts, np.minimum(self.row_length, start + length - starts)

    def leading_columns(self, starts: Array, lengths: Array, per_pair: int = 1) -> Batch:
        """time, duration, channel, x and y, for rows ordered by time, then pair."""
        times, durations = np.full(len(starts), self.start_ns), np.full(len(starts), np.nan)
        if rate := self.sample_rate:
            top, bottom = clock.NANO * rate.denominator, 2 * rate.numerator
            middles = (2 * starts + lengths).tolist()
            times += [(twice * top + bottom // 2) // bottom for twice in middles]
            durations = lengths / float(rate)
        per_time = len(self.pairs) * per_pair
        channels = np.tile(np.repeat(np.arange(len(self.pairs)), per_pair), len(starts))
        return {
            "time": np.repeat(times, per_time),
            "duration": np.repeat(durations, per_time),
            "channel": channels,
            "x": self.pairs[channels, 0],
            "y": self.pairs[channels, 1],
        }


def whole_samples(text: str, option: str, rate: Fraction | None, reporter: Reporter) -> int:
    """A length in samples; ENDLESS for `all`."""
    length = Length.parse(text, option)
    exact = length.in_samples(rate)
    if exact is None:
        if length.seconds and option != "--integration":
            raise UsageError(f"{option} {text} needs the sample rate. Give --sample-rate.")
        return ENDLESS
    if round(exact) < 1:
        raise UsageError(f"{option} {text} is shorter than one sample. Give a longer one.")
    if abs(round(exact) / exact - 1) > 1e-6:
        reporter.note(f"{option} {text} is rounded to {round(exact):,} samples.")
    return min(round(exact), ENDLESS)


def start_offset(text: str | None, first_time: Fraction, rate: Fraction | None) -> int:
    """Samples from `first_time` to --start, which is negative for an earlier UTC time."""
    if text is None:
        return 0
    if text.lower().endswith("samples"):
        return 0 if text.lower() == "0samples" else Length.parse(text, "--start").samples or 0
    time = parse_time(text, "--start")
    seconds = parse_quantity(text, "s", "--start") if time is None else time - first_time
    if time is None and seconds < 0:
        raise UsageError(f"--start {text} is negative. Give an offset from the first sample.")
    if seconds and not rate:
        raise UsageError(f"--start {text} needs the sample rate. Give --sample-rate.")
    return min(round(seconds * (rate or 0)), ENDLESS)
