"""From a baseline's delay in seconds to each pair's track in samples, piece by piece."""

from bisect import bisect_right
from dataclasses import replace
from fractions import Fraction
from math import ceil

import numpy as np

from qcorr_cli.delay.polynomials import DelayPolynomial, given_sky_freqs, tune
from qcorr_cli.delay.station_delay import MAX_DELAY_RATE, ClockPolynomial
from qcorr_cli.errors import QcorrError, UsageError
from qcorr_cli.frequency_band import Band
from qcorr_cli.observation.integrations import ENDLESS
from qcorr_cli.observation.route import Leg, Route, leg_by_hand
from qcorr_cli.request import ManualDelay

PIECE_SECONDS = 2
"""A quadratic through a piece's ends and middle misses by 0.008 × jerk × length³. On Earth the
jerk is under 1.7e-14 s/s³, so that is 1.1e-15 s: a quarter of a thousandth of a turn at 230 GHz."""
_PIECES_KEPT = 16


class DelayModel:
    """The whole model of an observation. Positions are the grid's, and count x's samples.

    With geometry the delay is a quadratic in each piece. Pieces begin every PIECE_SECONDS from
    the model's reference time, and wherever the route changes, so no option moves them.
    """

    def __init__(
        self, route: Route, sample_rate: Fraction | None, skipped: int = 0, end: int = ENDLESS
    ) -> None:
        """`skipped` samples lie between the reference time and position 0. x has none at `end`."""
        self.route, self.skipped = route, skipped
        self._rate, self._end = sample_rate or Fraction(1), end
        self.sample_rate = float(self._rate)
        self._changes = [
            ceil((time - route.reference) * self._rate) - skipped for time in route.changes
        ]
        has_geometry = bool(route.leg(self._leg_index(0)).views)
        self._piece_length = ceil(PIECE_SECONDS * self._rate) if has_geometry else 0
        self._delays: dict[tuple[int, int], DelayPolynomial] = {}
        self._latest: tuple[DelayPolynomial | None, int, list[DelayPolynomial]] = None, 0, []

    @property
    def tunings(self) -> list[DelayPolynomial]:
        """Each pair's track at the start, but for the delay."""
        return [each.from_time(self.skipped) for each in self.route.leg(self._leg_index(0)).tunings]

    def polynomials(self, start: int, stop: int) -> list[DelayPolynomial]:
        """Each pair's, true from `start` to `stop`, which `piece_end` keeps close enough.

        A longer stretch gets the one quadratic that meets its first leg at both ends.
        """
        position = min(start, stop - 1, self._end - 1)
        index = self._leg_index(position)
        leg = self.route.leg(index)
        if leg.views and min(stop, self._end) > self.piece_end(position):
            own = self._fit(leg, start, min(stop, self._end))
        else:
            own = self._polynomial_in(index, position)
        if abs(own.rate_at(min(stop, self._end))) > 2 * MAX_DELAY_RATE:
            raise UsageError("the delay rate has grown past 0.001. Check --delay-accel.")
        if self._latest[:2] != (own, index):
            self.route.visit(self.time_at(position))
            terms = {"delay": own.delay, "rate": own.rate, "accel": own.accel}
            made = [replace(each.from_time(self.skipped), **terms) for each in leg.tunings]  # type: ignore[arg-type]
            self._latest = own, index, made
        return list(self._latest[2])

    def shift_at(self, position: int) -> float:
        """How many samples later y has what x has at `position`."""
        return float(self.delay_polynomial(position).shift_at(position))

    def delay_polynomial(self, position: int) -> DelayPolynomial:
        """The delay alone, in the piece that holds `position`.

        A leg that cannot be followed is refused only by `polynomials`, as it may hold no samples.
        """
        index, first = self._leg_index(position), self._leg_index(0)
        try:
            return self._polynomial_in(index, position)
        except QcorrError:
            return self._polynomial_in(first, position)

    def piece_end(self, start: int) -> int:
        """The next position at which one track must give way to another."""
        index = bisect_right(self._changes, start)
        change = self._changes[index] if index < len(self._changes) else ENDLESS
        if not self._piece_length:
            return change
        return min(change, self._piece_start(start) + self._piece_length)

    def time_at(self, position: int) -> Fraction:
        """On qcorr's clock."""
        return self.route.reference + (position + self.skipped) / self._rate

    def _leg_index(self, position: int) -> int:
        return bisect_right(self._changes, min(position, self._end - 1))

    def _piece_start(self, position: int) -> int:
        if not self._piece_length:
            return 0
        return position - (position + self.skipped) % self._piece_length

    def _polynomial_in(self, index: int, position: int) -> DelayPolynomial:
        first = self._piece_start(position)
        if (polynomial := self._delays.get((index, first))) is None:
            leg, rate = self.route.leg(index), self.sample_rate
            if isinstance(given := leg.baseline.y, ClockPolynomial):
                polynomial = DelayPolynomial(given.delay * rate, given.rate, given.accel / rate)
                polynomial = polynomial.from_time(self.skipped)
            else:
                polynomial = self._fit(leg, first, first + self._piece_length)
            if len(self._delays) >= _PIECES_KEPT:
                self._delays = {}
            self._delays[index, first] = polynomial
        return polynomial

    def _fit(self, leg: Leg, start: int, stop: int) -> DelayPolynomial:
        """The quadratic in y's time that is exact for x's `start`, `stop` and their middle."""
        rate = self.sample_rate
        x_times = (np.array([start, (start + stop) / 2, stop]) + self.skipped) / rate
        y_times = x_times + leg.baseline.delays(x_times)
        delays = leg.baseline.delays(y_times) * rate
        first, middle, last = (y_times * rate - self.skipped).tolist()
        early, late = (np.diff(delays) / (middle - first, last - middle)).tolist()
        accel = 2 * (late - early) / (last - first)
        at_first = DelayPolynomial(float(delays[0]), early - accel / 2 * (middle - first), accel)
        return at_first.from_time(-first)


def route_by_hand(
    model: ManualDelay, n_pairs: int, sample_rate: Fraction | None, band: Band, reference: Fraction
) -> Route:
    """From the model options alone."""
    if sample_rate:
        sky_freqs = given_sky_freqs(model, n_pairs)
        tunings = tune(sky_freqs, model.fringe_rate, sample_rate, band, reference)
    elif replace(model, sky_freqs=model.sky_freqs[1:]) != ManualDelay():
        raise UsageError("a model needs the sample rate. Give --sample-rate.")
    else:
        tunings = [DelayPolynomial()] * n_pairs
    return Route(reference, leg_by_hand(model, tunings))


def make_delay_model(
    model: ManualDelay, n_pairs: int, sample_rate: Fraction | None, band: Band, time: Fraction
) -> DelayModel:
    """Of a model by hand, whose reference sample is at position 0, `time` past a whole second."""
    return DelayModel(route_by_hand(model, n_pairs, sample_rate, band, time), sample_rate)
