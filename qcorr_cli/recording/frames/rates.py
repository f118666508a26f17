"""Settle the frame rate from the frame counts, the headers and what the user says."""

from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from qcorr_cli.arrays import IntArray
from qcorr_cli.errors import QcorrError
from qcorr_cli.units import hertz


@dataclass(frozen=True)
class FrameCounts:
    """What frame numbers show of the frame rate."""

    at_least: int
    """Frames per second, from the highest frame number seen."""
    n_turns: int
    """How many seconds were seen to end just there."""
    n_whole_turns: int
    """How many of those were followed by the next second's first frame."""

    @classmethod
    def of(cls, seconds: IntArray, numbers: IntArray) -> "FrameCounts":
        highest = int(numbers.max(initial=0))
        ends = np.unique(seconds[numbers == highest])
        n_turns = int(np.isin(ends + 1, seconds).sum())
        # The highest number may lie in the last second, when earlier ones lost their ends.
        any_turn = np.isin(np.unique(seconds) + 1, seconds).any()
        n_whole_turns = int(np.isin(ends + 1, seconds[numbers == 0]).sum())
        return cls(highest + 1, max(n_turns, int(any_turn)), n_whole_turns)

    def is_firm(self, samples_per_frame: int) -> bool:
        """Whether two seconds ended alike, at a round rate, with no loss seen at their turns."""
        return self.n_whole_turns >= 2 and _odd_factor(self.at_least * samples_per_frame) <= 7

    def confirms(self, per_second: Fraction) -> bool:
        """Whether a second was seen to end at this count, or just short of it."""
        return bool(self.n_turns) and self.at_least <= per_second <= self.at_least + self.slack

    def allows(self, per_second: Fraction, samples_per_frame: int) -> bool:
        """A second's last frames may be lost, but hardly the same many twice, or just half."""
        if per_second.denominator != 1 or per_second < self.at_least:
            return False
        if not self.n_turns or self.confirms(per_second):
            return True
        return not self.is_firm(samples_per_frame) and per_second % self.at_least != 0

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
    header_is_sure: bool,
    given: Fraction | None,
    name: str,
) -> tuple[Fraction | None, list[str]]:
    """The sample rate, if anything shows it, and notes on how it was found."""

    def allows(rate: Fraction) -> bool:
        return counts.allows(rate / samples_per_frame, samples_per_frame)

    counted = Fraction(counts.inferred(samples_per_frame) * samples_per_frame)
    # The field's second reading needs the evidence of a whole second.
    readings = in_header if counts.n_turns or given else in_header[:1]
    fitting = [rate for rate in readings if allows(rate)]
    if given:
        problem = None
        if (given / samples_per_frame).denominator != 1:
            problem = f"a second must hold a whole number of its {samples_per_frame}-sample frames"
        elif not allows(given):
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
        rate, notes = min(fitting), []
        if rate != in_header[0]:
            notes.append(
                f"{name}: the headers' rate field holds the sample rate, not the bandwidth; "
                f"the frame counts show {hertz(rate)}."
            )
        if counts.confirms(rate / samples_per_frame):
            return rate, notes
        if counts.n_turns:
            return rate, [
                f"{name}: took the sample rate as {hertz(rate)}, from the headers, though no "
                f"second was seen to hold more than {hertz(counted)}. If that is wrong, give "
                "--sample-rate."
            ]
        if not header_is_sure and allows(in_header[1]):
            notes.append(
                f"{name}: took the headers' rate field as a bandwidth, so the sample rate as "
                f"{hertz(rate)}; that is unconfirmed, as no second ends. If the field holds the "
                f"sample rate, give --sample-rate {hertz(in_header[1])}."
            )
        return rate, notes
    if not counts.n_turns:
        return None, []
    if in_header:
        return counted, [
            f"{name}: the headers say {hertz(in_header[0])}, but the frame counts show "
            f"{hertz(counted)}, which is used."
        ]
    if not counts.is_firm(samples_per_frame):
        seen = "the end of one second" if counts.n_turns < 2 else "seconds whose ends may be lost"
        return counted, [
            f"{name}: took the sample rate as {hertz(counted)}, from {seen}. "
            "If that is wrong, give --sample-rate."
        ]
    return counted, []
