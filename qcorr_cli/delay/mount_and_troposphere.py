"""Describe an antenna on the ground, and compute what its mount and the air add to the delay."""

from dataclasses import dataclass
from functools import cached_property

import erfa
import numpy as np

from qcorr_cli.array_helpers import RealArray
from qcorr_cli.errors import QcorrError

_GROUND_HEIGHTS_M = -1000, 10_000
"""The heights above the ellipsoid between which there is ground."""
_EARTH_RADII_M = 6.3e6, 6.4e6
"""The distances from the geocentre between which a position is worth converting to a height."""


@dataclass(frozen=True)
class Site:
    """An antenna's place and mount: where its fixed axis is, and how far off its moving one is."""

    name: str
    position: tuple[float, float, float]
    """The ITRF coordinates of the fixed axis, in metres."""
    fixed_axis: str = "up"
    """The fixed axis: `up` for alt-azimuth, `pole` for equatorial, `east` or `north` for X-Y."""
    axis_offset: float = 0.0
    """The distance between the two axes, in metres."""

    def __post_init__(self) -> None:
        radius = float(np.hypot.reduce(self.position))
        is_near = _EARTH_RADII_M[0] < radius < _EARTH_RADII_M[1]
        if not is_near or not _GROUND_HEIGHTS_M[0] < self._geodetic[2] < _GROUND_HEIGHTS_M[1]:
            raise QcorrError(
                f"station {self.name} is {radius / 1000:,.6g} km from the Earth's centre, which is "
                "not on the ground, and qcorr has no model for a station in orbit. Give an ITRF "
                "position in metres."
            )

    @cached_property
    def _geodetic(self) -> tuple[float, float, float]:
        """The longitude and latitude in radians, and the height in metres."""
        return erfa.gc2gd(erfa.GRS80, self.position)

    def _direction(self, name: str) -> RealArray:
        """Return the ITRF unit vector of `up`, `north`, `east` or `pole` at this site."""
        longitude, latitude, _ = self._geodetic
        angles = {
            "up": (longitude, latitude),
            "north": (longitude, latitude + np.pi / 2),
            "east": (longitude + np.pi / 2, 0.0),
            "pole": (0.0, np.pi / 2),
        }
        return erfa.s2c(*angles[name])

    def elevations(self, directions: RealArray) -> RealArray:
        """Return the (n,) elevations, in radians, of (n, 3) unit vectors in the ITRF."""
        return np.arcsin(np.clip(directions @ self._direction("up"), -1, 1))

    def axis_paths(self, directions: RealArray) -> RealArray:
        """Return the (n,) metres that the axis offset L adds to the path: −L |s × fixed axis|.

        `directions` holds the (n, 3) ITRF unit vectors s towards the source.
        """
        across = np.cross(directions, self._direction(self.fixed_axis))
        return -self.axis_offset * np.linalg.norm(across, axis=-1)

    def air_paths(self, elevations: RealArray) -> RealArray:
        """Return the (n,) metres that the troposphere adds at (n,) elevations in radians.

        The zenith delays are Saastamoinen's and the mapping functions Chao's. The weather is a
        standard one: 20 °C and 1013.25 hPa at sea level, 6.5 K less for each kilometre up, and half
        saturated.
        """
        _, latitude, height = self._geodetic
        celsius = 20 - 6.5e-3 * height
        kelvin = celsius + 273.15
        pressure = 1013.25 * (kelvin / 293.15) ** 5.26
        vapour = 0.5 * 6.11 * np.exp(17.27 * celsius / (celsius + 237.3))  # Tetens, in hPa
        gravity = 1 - 0.00266 * np.cos(2 * latitude) - 0.28e-6 * height
        dry = 0.0022768 * pressure / gravity
        wet = 0.002277 * (1255 / kelvin + 0.05) * vapour
        above = np.maximum(elevations, 0)  # the mappings have poles just below the horizon
        sine, tangent = np.sin(above), np.tan(above)
        return dry / (sine + 0.00143 / (tangent + 0.0445)) + wet / (
            sine + 0.00035 / (tangent + 0.017)
        )
