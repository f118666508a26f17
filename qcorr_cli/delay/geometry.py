"""A site's geometric delay, from a table that grows as it is used."""

from fractions import Fraction

import numpy as np
from numpy.polynomial import chebyshev

from qcorr_cli.arrays import RealArray
from qcorr_cli.delay.consensus import Source, arrivals
from qcorr_cli.delay.model import DelayModel
from qcorr_cli.delay.orientation import Orientation
from qcorr_cli.delay.site import Site

_ENTRY_SECONDS = 120
_NODES = chebyshev.chebpts2(8)
"""Over two minutes, a polynomial through these follows the model to its rounding, 1e-15 s."""


class Geocentric(DelayModel):
    """By how much a source's wavefronts reach a site later than the Earth's centre.

    Times are those of arrival at the site, in seconds from `reference` on qcorr's clock.
    """

    def __init__(
        self, site: Site, source: Source, orientation: Orientation, reference: Fraction
    ) -> None:
        self.site, self.source = site, source
        self._orientation, self._reference = orientation, reference
        self._table: dict[int, RealArray] = {}

    def delays(self, times: RealArray) -> RealArray:
        return self._interpolate(times, 0)

    def elevations(self, times: RealArray) -> RealArray:
        """Of the source, in radians, without refraction."""
        return self._interpolate(times, 1)

    def _interpolate(self, times: RealArray, column: int) -> RealArray:
        entries, within = np.divmod(times / _ENTRY_SECONDS, 1)
        terms = np.stack([self._entry(int(entry))[:, column] for entry in entries.tolist()], 1)
        return chebyshev.chebval(2 * within - 1, terms, tensor=False)

    def _entry(self, index: int) -> RealArray:
        """(n_nodes, 2) Chebyshev terms of the delay and the elevation."""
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
