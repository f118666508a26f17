"""The model of a baseline in seconds, leg by leg. Without a schedule there is one leg."""

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from math import degrees, dist

import numpy as np

from qcorr_cli import timescale
from qcorr_cli.arrays import RealArray
from qcorr_cli.delay.antenna import Site
from qcorr_cli.delay.earth_orientation import Orientation, bundled_orientation
from qcorr_cli.delay.geometry import Geocentric, Source
from qcorr_cli.delay.polynomials import DelayPolynomial
from qcorr_cli.delay.station_delay import Baseline, Clocked, ClockPolynomial
from qcorr_cli.errors import QcorrError
from qcorr_cli.reporter import Reporter
from qcorr_cli.request import Geometry, ManualDelay


@dataclass(frozen=True)
class Leg:
    """A stretch with one source, one tuning and one clock at each station."""

    baseline: Baseline
    tunings: list[DelayPolynomial]
    """Each pair's track but for the delay, counted from the reference time."""
    views: tuple[Geocentric, ...] = ()
    """The geometry within `baseline`; none for a model by hand."""


class Route:
    """Times are x's stamps, on qcorr's clock."""

    changes: Sequence[Fraction] = ()
    """When each leg after the first begins."""

    def __init__(self, reference: Fraction, leg: Leg | None = None) -> None:
        self.reference = reference
        self._legs = {0: leg} if leg else {}

    def leg(self, index: int) -> Leg:
        """An error says why the model cannot follow this one."""
        return self._legs[index]

    def leg_at(self, time: Fraction) -> Leg:
        return self.leg(bisect_right(self.changes, time))

    def delay_at(self, time: Fraction) -> float:
        """Seconds."""
        return float(self.leg_at(time).baseline.delays(self._elapsed(time))[0])

    def visit(self, time: Fraction) -> None:
        """Samples of this time are about to be used: refuse them, or note what is in doubt."""
        for view in self.leg_at(time).views:
            if (elevation := degrees(view.elevations(self._elapsed(time))[0])) < 0:
                raise QcorrError(
                    f"source {view.source.name} is {-elevation:.1f}° below the horizon of station "
                    f"{view.site.name} at {timescale.iso_time(int(time))}. Check the source, the "
                    "stations and the recordings' date."
                )

    def _elapsed(self, time: Fraction) -> RealArray:
        return np.array([float(time - self.reference)])


def polynomial_of(model: ManualDelay) -> ClockPolynomial:
    """What --delay, --delay-rate and --delay-accel give."""
    return ClockPolynomial(float(model.delay), float(model.rate), float(model.accel))


def leg_by_hand(model: ManualDelay, tunings: list[DelayPolynomial]) -> Leg:
    """All the delay is y's."""
    return Leg(Baseline(ClockPolynomial(), polynomial_of(model)), tunings)


def geometric_leg(
    views: list[Geocentric],
    clocks: list[ClockPolynomial],
    model: ManualDelay,
    tunings: list[DelayPolynomial],
) -> Leg:
    """Of x and y. A model by hand adds to y's clock."""
    x, y = Clocked(views[0], clocks[0]), Clocked(views[1], clocks[1] + polynomial_of(model))
    return Leg(Baseline(x, y), tunings, tuple(views))


def orientation_for(sites: list[Site], time: Fraction, reporter: Reporter) -> Orientation:
    """From astropy's table."""
    orientation, note = bundled_orientation(time, dist(sites[0].position, sites[1].position))
    if note:
        reporter.note(note)
    return orientation


def route_by_positions(
    geometry: Geometry,
    model: ManualDelay,
    tunings: list[DelayPolynomial],
    reference: Fraction,
    reporter: Reporter,
) -> Route:
    """From --position and --source."""
    assert geometry.source
    source = Source(_coordinates(*geometry.source), *geometry.source)
    sites = [Site(name, at) for name, at in zip("xy", geometry.positions, strict=True)]
    orientation = orientation_for(sites, reference, reporter)
    views = [Geocentric(site, source, orientation, reference) for site in sites]
    return Route(reference, geometric_leg(views, [ClockPolynomial()] * 2, model, tunings))


def _coordinates(right_ascension: float, declination: float) -> str:
    """As --source takes them."""
    return f"{degrees(right_ascension):.9f} {degrees(declination):+.9f}"
