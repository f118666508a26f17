"""Settle the frame rate from the frame counts, the headers and what the user says."""

from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from qcorr_cli.arrays import Array
from qcorr_cli.errors import QcorrError
from qcorr_cli.units import hertz


@dataclass(frozen=True)
class FrameCounts:
    at_least: int
    """Frames per second, from the highest frame number seen."""
    n_turns: int
    """How many seconds were seen to end just there."""

    @classmethod
    def of(cls, seconds: Array, numbers: Array) -> "FrameCounts":
        highest = int(numbers.max(initial=0))
        ends = np.unique(seconds[numbers == highest])
        n_turns = int(np.isin(ends + 1, seconds).sum())
        # The highest number may lie in the last second, when earlier ones lost their ends.
        any_turn = np.isin(np.unique(seconds) + 1, seconds).any()
        return cls(highest + 1, max(n_turns, int(any_turn)))

    def allows(self, per_second: Fraction) -> bool:
        """A second's last frames may be lost, but hardly the same many twice, or just half."""
        if per_second.denominator != 1 or per_second < self.at_least:
            return False
        if not self.n_turns or per_second <= self.at_least + self.slack:
            return True
        return self.n_turns == 1 and per_second % self.at_least != 0

    @property
    def slack(self) -> int:
        return 1 + self.at_least // 50

    def inferred(self, samples_per_frame: int) -> int:
        """Sample rates are nearly always 2^a 5^b, which shows up a lost last frame."""
        if _odd_factor(self.at_least * samples_per_frame) > (3 if self.n_turns < 2 else 7):
            for count in range(self.at_least + 1, self.at_least + self.slack + 1):
                if _odd_factor(count * samples_per_frame) in (1, 3) and self.n_turns < 3:
                    return count
        return self.at_least


def _odd_factor(number: int) -> int:
    for prime in (2, 5):
        while number % prime == 0:
            number //= prime
    return number


def settle_rate(
    counts: FrameCounts,
    samples_per_frame: int,
    in_header: list[Fraction],
    given: Fraction | None,
    name: str,
) -> tuple[Fraction | None, list[str]]:
    """The sample rate, if anything shows it, and notes on how it was found."""
    counted = Fraction(counts.inferred(samples_per_frame) * samples_per_frame)
    # The field's second reading needs the evidence of a whole second.
    readings = in_header if counts.n_turns or given else in_header[:1]
    fitting = [rate for rate in readings if counts.allows(rate / samples_per_frame)]
    if given:
        problem = None
        if (given / samples_per_frame).denominator != 1:
            problem = f"a second must hold a whole number of its {samples_per_frame}-sample frames"
        elif not counts.allows(given / samples_per_frame):
            problem = f"its frame numbers show {'' if counts.n_turns else 'at least '}"
            problem += hertz(counted)
        elif fitting and given not in fitting:
            problem = f"its headers say {hertz(fitting[0])}"
        if problem:
            raise QcorrError(
                f"a sample rate of {hertz(given)} contradicts {name}: {problem}. "
                f"Correct --sample-rate or --format{'; a bare number is in Hz' * (given < 10**4)}."
            )
        return given, []
    if fitting:
        rate = min(fitting)
        if rate == in_header[0]:
            return rate, []
        return rate, [
            f"{name}: the headers' rate field holds the sample rate, not the bandwidth; "
            f"the frame counts show {hertz(rate)}."
        ]
    if not counts.n_turns:
        return None, []
    if in_header:
        return counted, [
            f"{name}: the headers say {hertz(in_header[0])}, but the frame counts show "
            f"{hertz(counted)}, which is used."
        ]
    if counts.n_turns < 2:
        return counted, [
            f"{name}: took the sample rate as {hertz(counted)}, from the end of one second. "
            "If that is wrong, give --sample-rate."
        ]
    return counted, []
