"""Compute when a distant source's wavefront reaches a site, by the consensus model of VLBI.

`arrivals` evaluates the model, and `GeometricDelay` interpolates it cheaply for the delay model.
Equations and constants are those of the IERS Conventions 2010. Vectors are (n, 3), in SI units.
"""

from dataclasses import dataclass
from fractions import Fraction
from math import degrees

import erfa
import numpy as np
from numpy.polynomial import chebyshev

from qcorr_cli import timescale
from qcorr_cli.array_helpers import RealArray
from qcorr_cli.delay.earth_orientation import EARTH_ROTATION_RATE, EarthOrientation
from qcorr_cli.delay.mount_and_troposphere import Site
from qcorr_cli.delay.station_and_baseline_delays import StationDelay
from qcorr_cli.errors import QcorrError

_C = erfa.CMPS
_GM_SUN = 1.32712442099e20
_GM_EARTH = 3.986004418e14
_GM_MOON = 0.0123000371 * _GM_EARTH
_EARTH_RADIUS = 6378136.6
_LOVE, _SHIDA = 0.6078, 0.0847
"""The nominal Love and Shida numbers h₂ and l₂ of section 7.1.1."""
_TT_AHEAD_SECONDS = 64.184
"""The lead of TT over qcorr's time scale: TAI − UTC in 2000, plus TT − TAI."""
_ENTRY_SECONDS = 120
"""The time that one entry of the interpolation table covers."""
_NODES = chebyshev.chebpts2(8)
"""The points, from −1 to 1, at which the model is evaluated within an entry.

Over two minutes, a polynomial through them follows the model to its rounding, 1e-15 s.
"""


@dataclass(frozen=True)
class Source:
    """A distant source, with its ICRS position in radians."""

    name: str
    right_ascension: float
    declination: float


def arrivals(
    site: Site, source: Source, orientation: EarthOrientation, reference: Fraction, times: RealArray
) -> tuple[RealArray, RealArray]:
    """Return a site's delays from the geocentre in seconds, and elevations in radians, (n,) each.

    They are of the wavefronts that pass the geocentre `times` seconds after `reference`. With K
    towards the source, b and w the site's position and velocity, V the Earth's velocity and U the
    Sun's potential, equation 11.9 gives the delay in a vacuum:

        [Δ_grav − K·b/c (1 − 2U/c² − V²/2c² − V·w/c²) − V·b/c² (1 + K·V/2c)] / [1 + K·(V + w)/c]
    """
    day, second = divmod(reference, timescale.SECONDS_PER_DAY)
    date, seconds = erfa.DJM0 + timescale.MJD_2000 + day, float(second) + times
    ut1_ahead, pole_x, pole_y = orientation.at(float(reference) + times)
    tt = date, (seconds + _TT_AHEAD_SECONDS) / timescale.SECONDS_PER_DAY
    to_intermediate = erfa.c2i06a(*tt)
    to_earth = erfa.c2tcio(
        to_intermediate,
        erfa.era00(date, (seconds + ut1_ahead) / timescale.SECONDS_PER_DAY),
        erfa.pom00(pole_x, pole_y, erfa.sp00(*tt)),
    )
    # The raw function does not warn of years past 2100, where it is still good enough.
    from_sun, from_barycentre, _ = erfa.ufunc.epv00(*tt)
    sun, moon = -from_sun["p"] * erfa.DAU, erfa.moon98(*tt)["p"] * erfa.DAU
    earth_velocity = from_barycentre["v"] * erfa.DAU / timescale.SECONDS_PER_DAY

    place = erfa.trxp(to_earth, site.position)
    place = place + _tide(place, sun, _GM_SUN) + _tide(place, moon, _GM_MOON)
    velocity = EARTH_ROTATION_RATE * np.cross(to_intermediate[:, 2], place)
    toward = erfa.s2c(source.right_ascension, source.declination)
    lead = place @ toward / _C
    potential = _GM_SUN / erfa.pm(sun)
    scale = 1 - (2 * potential + erfa.pdp(earth_velocity, earth_velocity / 2 + velocity)) / _C**2
    motion = (earth_velocity + velocity) / _C
    vacuum = (
        _gravity(toward, place, sun, earth_velocity * lead[:, None])
        - lead * scale
        - erfa.pdp(earth_velocity, place) / _C**2 * (1 + earth_velocity @ toward / (2 * _C))
    ) / (1 + motion @ toward)

    _, aberrated = erfa.pn(toward + motion - toward * (motion @ toward)[:, None])  # equation 11.15
    pointing = erfa.rxp(to_earth, aberrated)
    elevations = site.elevations(pointing)
    return vacuum + (site.air_paths(elevations) + site.axis_paths(pointing)) / _C, elevations


def _tide(place: RealArray, body: RealArray, gm: float) -> RealArray:
    """Return how far a body moves the ground: the solid tide of degree 2 (equation 7.5)."""
    (_, up), (distance, toward) = erfa.pn(place), erfa.pn(body)
    cosine = erfa.pdp(up, toward)[:, None]
    size = gm / _GM_EARTH * _EARTH_RADIUS**4 / distance[:, None] ** 3
    return size * (
        _LOVE * (1.5 * cosine**2 - 0.5) * up + 3 * _SHIDA * cosine * (toward - cosine * up)
    )


def _gravity(toward: RealArray, place: RealArray, sun: RealArray, travel: RealArray) -> RealArray:
    """Return the gravitational delay by Sun and Earth, in seconds (equations 11.1, 11.2 and 11.5).

    The Earth moves by `travel` between the two arrivals. Its own term has no value at the
    geocentre, and is taken against a site under the source: the constant cancels on a baseline.
    """

    def nearness(from_body: RealArray) -> RealArray:
        # It is 0 right behind a body's centre, where nothing can be observed.
        return np.maximum(erfa.pm(from_body) + from_body @ toward, 1.0)

    by_sun = _GM_SUN * np.log(nearness(-sun) / nearness(place - travel - sun))
    by_earth = _GM_EARTH * np.log(2 * _EARTH_RADIUS / nearness(place))
    return 2 * (by_sun + by_earth) / _C**3


class GeometricDelay(StationDelay):
    """The time by which a distant source's wavefronts reach a site later than the Earth's centre.

    Times are those of arrival at the site, in seconds from `reference`. The delays are interpolated
    in a table that grows as it is used.
    """

    def __init__(
        self, site: Site, source: Source, orientation: EarthOrientation, reference: Fraction
    ) -> None:
        self.site, self.source = site, source
        self._orientation, self._reference = orientation, reference
        self._table: dict[int, RealArray] = {}

    def delays(self, times: RealArray) -> RealArray:
        """Return the (n,) delays in seconds, with the troposphere and the axis offset."""
        return self._interpolate(times, 0)

    def elevations(self, times: RealArray) -> RealArray:
        """Return the source's (n,) elevations in radians, without refraction."""
        return self._interpolate(times, 1)

    def check_visible(self, time: Fraction) -> None:
        """Raise an error if the source is below the horizon at this time."""
        elapsed = np.array([float(time - self._reference)])
        if (elevation := degrees(self.elevations(elapsed)[0])) < 0:
            raise QcorrError(
                f"source {self.source.name} is {-elevation:.1f}° below the horizon of station "
                f"{self.site.name} at {timescale.iso_time(int(time))}. Check the source, the "
                "stations and the recordings' date."
            )

    def _interpolate(self, times: RealArray, column: int) -> RealArray:
        """Return the delays (column 0) or the elevations (column 1) at (n,) times."""
        entries, within = np.divmod(times / _ENTRY_SECONDS, 1)
        terms = np.stack([self._entry(int(entry))[:, column] for entry in entries.tolist()], 1)
        return chebyshev.chebval(2 * within - 1, terms, tensor=False)

    def _entry(self, index: int) -> RealArray:
        """Return an entry's (n_nodes, 2) Chebyshev terms of the delay and the elevation."""
        if index not in self._table:
            at_geocentre = (index + (_NODES + 1) / 2) * _ENTRY_SECONDS
            delays, elevations = arrivals(
                self.site, self.source, self._orientation, self._reference, at_geocentre
            )
            at_site = _NODES + 2 * delays / _ENTRY_SECONDS
            self._table[index] = np.linalg.solve(
                chebyshev.chebvander(at_site, len(_NODES) - 1), np.stack([delays, elevations], 1)
            )
        return self._table[index]
