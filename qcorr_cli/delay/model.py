"""Turn the delay of a baseline into a delay polynomial for each pair, valid for a range of samples.

A `ScanModel` describes the baseline in seconds while source, tuning and clocks stay the same. The
`DelayModel` strings scan models together, and gives the correlator and the simulator polynomials in
samples. `qcorr_cli.observation.delay_model_building` builds it for a request.

A *position* is the number of one of x's samples, counted from the start of the first integration
(for `simulate`, from the first sample written). A *piece* is a range of positions over which one
polynomial holds.
"""

from bisect import bisect_right
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import cached_property
from math import ceil

import numpy as np

from qcorr_cli.delay.delay_phase_polynomial import DelayPolynomial
from qcorr_cli.delay.station_and_baseline_delays import (
    MAX_DELAY_RATE,
    Baseline,
    ClockPolynomial,
    DelayWithClock,
    StationDelay,
)
from qcorr_cli.errors import QcorrError, UsageError
from qcorr_cli.job_request import ENDLESS, ManualDelay

PIECE_SECONDS = 2
"""The longest time over which one quadratic stands for a geometric delay.

A quadratic through a piece's ends and middle misses by 0.008 × jerk × length³. On Earth the jerk is
under 1.7e-14 s/s³, so that is 1.1e-15 s: a quarter of a thousandth of a turn at 230 GHz.
"""
_MAX_CACHED_PIECES = 16


def manual_clock(manual: ManualDelay) -> ClockPolynomial:
    """Return --delay, --delay-rate and --delay-accel as an error of y's clock."""
    return ClockPolynomial(float(manual.delay), float(manual.rate), float(manual.accel))


@dataclass(frozen=True)
class ScanModel:
    """The model of a baseline while it has one source, one tuning and one clock at each station.

    All its times count from the reference time of the `DelayModel` that it belongs to.
    """

    baseline: Baseline
    tunings: list[DelayPolynomial]
    """Each pair's polynomial with the delay left at zero, so only its frequencies and phase."""
    source_name: str | None = None
    """The name of the source that the baseline follows, or None for a model by hand."""

    @classmethod
    def by_hand(cls, manual: ManualDelay, tunings: list[DelayPolynomial]) -> "ScanModel":
        """Return a model without geometry, in which all the delay is y's."""
        return cls(Baseline(ClockPolynomial(), manual_clock(manual)), tunings)

    @classmethod
    def geometric(
        cls,
        source_name: str,
        station_delays: Sequence[StationDelay],
        clocks: Sequence[ClockPolynomial],
        manual: ManualDelay,
        tunings: list[DelayPolynomial],
    ) -> "ScanModel":
        """Return the model for x's and y's delays and clocks. `manual` adds to y's clock."""
        x = DelayWithClock(station_delays[0], clocks[0])
        y = DelayWithClock(station_delays[1], clocks[1] + manual_clock(manual))
        return cls(Baseline(x, y), tunings, source_name)

    @property
    def has_geometry(self) -> bool:
        """True if the model follows a source from two stations."""
        return self.source_name is not None


@dataclass(eq=False)
class DelayModel:
    """The delay and phase of y against x throughout an observation, for every pair.

    With geometry the delay is a quadratic in each piece. Pieces begin every PIECE_SECONDS from the
    reference time, and wherever the scan model changes, so no option moves them. Times are x's
    time stamps, on qcorr's time scale.
    """

    reference: Fraction
    """The time from which the scan models count, at which --delay holds."""
    exact_sample_rate: Fraction
    """The sample rate in Hz, or 1 where it is unknown."""
    build_scan_model: Callable[[Fraction], ScanModel]
    """The function that gives the scan model in force at a time, or raises why there is none.

    It is called only when a scan model is needed, so a fault in a scan without data does no harm.
    """
    changes: Sequence[Fraction] = ()
    """The ascending times at which one scan model gives way to the next."""
    note_use: Callable[[Fraction], None] | None = None
    """A function that is told the times of samples about to be used, to give notes on them."""
    skipped: int = 0
    """The number of samples from the reference time to position 0."""
    end: int = ENDLESS
    """The position after x's last sample. Changes from there on are ignored."""
    _scan_models: dict[int, ScanModel] = field(default_factory=dict)
    """The scan models built so far, by the number of changes before each."""

    def __post_init__(self) -> None:
        self.sample_rate = float(self.exact_sample_rate)
        self._change_positions = [
            ceil((time - self.reference) * self.exact_sample_rate) - self.skipped
            for time in self.changes
        ]
        self._pieces: dict[tuple[int, int], DelayPolynomial] = {}
        self._latest: tuple[DelayPolynomial | None, int, list[DelayPolynomial]] = None, 0, []

    def for_selection(self, skipped: int, end: int) -> "DelayModel":
        """Return the same model with position 0 `skipped` samples after the reference time."""
        return replace(self, skipped=skipped, end=end)

    def time_at(self, position: int) -> Fraction:
        """Return the time of a position."""
        return self.reference + (position + self.skipped) / self.exact_sample_rate

    def scan_model_at(self, time: Fraction) -> ScanModel:
        """Return the scan model in force at a time."""
        return self._scan_model(bisect_right(self.changes, time))

    def delay_seconds_at(self, time: Fraction) -> float:
        """Return the baseline's delay at a time, in seconds."""
        elapsed = np.array([float(time - self.reference)])
        return float(self.scan_model_at(time).baseline.delays(elapsed)[0])

    def check_usable(self, time: Fraction) -> None:
        """Give the notes due on samples of this time, and refuse a source below the horizon."""
        if self.note_use:
            self.note_use(time)
        baseline = self.scan_model_at(time).baseline
        baseline.x.check_visible(time)
        baseline.y.check_visible(time)

    @property
    def tunings(self) -> list[DelayPolynomial]:
        """Each pair's polynomial at position 0, with the delay left at zero."""
        scan_model = self._scan_model(self._scan_index(0))
        return [tuning.from_time(self.skipped) for tuning in scan_model.tunings]

    def polynomials(self, start: int, stop: int) -> list[DelayPolynomial]:
        """Return each pair's polynomial for the positions from `start` to `stop`.

        For full accuracy `stop` should not pass `piece_end(start)`. A longer range gets the one
        quadratic that meets its first scan model at both ends.
        """
        position = min(start, stop - 1, self.end - 1)
        index = self._scan_index(position)
        scan_model = self._scan_model(index)
        if scan_model.has_geometry and min(stop, self.end) > self.piece_end(position):
            delay = self._fit_quadratic(scan_model.baseline, start, min(stop, self.end))
        else:
            delay = self._piece_polynomial(index, position)
        if abs(delay.rate_at(min(stop, self.end))) > 2 * MAX_DELAY_RATE:
            raise UsageError("the delay rate has grown past 0.001. Check --delay-accel.")
        if self._latest[:2] != (delay, index):
            self.check_usable(self.time_at(position))
            tunings = (tuning.from_time(self.skipped) for tuning in scan_model.tunings)
            polynomials = [
                replace(tuning, delay=delay.delay, rate=delay.rate, accel=delay.accel)
                for tuning in tunings
            ]
            self._latest = delay, index, polynomials
        return list(self._latest[2])

    def shift_at(self, position: int) -> float:
        """Return how many samples later y receives the signal that x has at `position`."""
        return float(self.delay_polynomial(position).shift_at(position))

    def delay_polynomial(self, position: int) -> DelayPolynomial:
        """Return the delay that all pairs share, in the piece that holds `position`.

        Where a scan cannot be modelled, the first one stands in for it. Only `polynomials` refuses
        such a scan, since it may turn out to hold no samples.
        """
        index, first_index = self._scan_index(position), self._scan_index(0)
        try:
            return self._piece_polynomial(index, position)
        except QcorrError:
            return self._piece_polynomial(first_index, position)

    def piece_end(self, start: int) -> int:
        """Return the next position after `start` at which one polynomial gives way to another."""
        index = bisect_right(self._change_positions, start)
        change = self._change_positions[index] if index < len(self._change_positions) else ENDLESS
        if not self._piece_length:
            return change
        return min(change, self._piece_start(start) + self._piece_length)

    @cached_property
    def _piece_length(self) -> int:
        """The samples in a whole piece, or 0 without geometry, where one polynomial is exact."""
        has_geometry = self._scan_model(self._scan_index(0)).has_geometry
        return ceil(PIECE_SECONDS * self.exact_sample_rate) if has_geometry else 0

    def _piece_start(self, position: int) -> int:
        if not self._piece_length:
            return 0
        return position - (position + self.skipped) % self._piece_length

    def _scan_index(self, position: int) -> int:
        """Return the number of changes up to a position."""
        return bisect_right(self._change_positions, min(position, self.end - 1))

    def _scan_model(self, index: int) -> ScanModel:
        """Return the scan model that follows `index` changes."""
        if index not in self._scan_models:
            time = self.changes[index - 1] if index else min([self.reference, *self.changes]) - 1
            self._scan_models[index] = self.build_scan_model(time)
        return self._scan_models[index]

    def _piece_polynomial(self, index: int, position: int) -> DelayPolynomial:
        """Return the delay by scan model `index` in the piece that holds `position`."""
        start = self._piece_start(position)
        if (polynomial := self._pieces.get((index, start))) is None:
            baseline, rate = self._scan_model(index).baseline, self.sample_rate
            if isinstance(manual := baseline.y, ClockPolynomial):  # a quadratic already
                polynomial = DelayPolynomial(manual.delay * rate, manual.rate, manual.accel / rate)
                polynomial = polynomial.from_time(self.skipped)
            else:
                polynomial = self._fit_quadratic(baseline, start, start + self._piece_length)
            if len(self._pieces) >= _MAX_CACHED_PIECES:
                self._pieces = {}
            self._pieces[index, start] = polynomial
        return polynomial

    def _fit_quadratic(self, baseline: Baseline, start: int, stop: int) -> DelayPolynomial:
        """Return the quadratic in y's time that is exact at x's `start`, `stop` and midway."""
        rate = self.sample_rate
        x_times = (np.array([start, (start + stop) / 2, stop]) + self.skipped) / rate
        y_times = x_times + baseline.delays(x_times)
        delays = baseline.delays(y_times) * rate
        first, middle, last = (y_times * rate - self.skipped).tolist()
        early, late = (np.diff(delays) / (middle - first, last - middle)).tolist()
        accel = 2 * (late - early) / (last - first)
        at_first = DelayPolynomial(float(delays[0]), early - accel / 2 * (middle - first), accel)
        return at_first.from_time(-first)
