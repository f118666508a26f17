"""Fit the stations' clocks to those of their baselines, and find delays that do not close.

Stations are known by their numbers, and station 0 is the reference. A baseline (x, y) measures y's
clock less x's.
"""

from itertools import combinations

import numpy as np
from scipy.sparse.csgraph import connected_components

from qcorr_cli.array_helpers import RealArray
from qcorr_cli.search.clock_verdict import ClockEstimate

Baseline = tuple[int, int]
_CLOSURE_SIGMAS = 5
_MIN_MISCLOSURE = 1e-9
"""The least misclosure that is named, in seconds. Bandpasses that differ can leave as much."""


def fit_clocks(
    baselines: dict[Baseline, ClockEstimate], n_stations: int
) -> dict[int, ClockEstimate]:
    """Return the clock of each station that the baselines link to the reference, by least squares.

    A baseline is left out if all its triangles fail to close while the other sides do close.
    """
    if not baselines:
        return {}
    suspects = set(suspect_baselines(baselines))
    baselines = {own: clock for own, clock in baselines.items() if own not in suspects}
    time = sorted(clock.time for clock in baselines.values())[len(baselines) // 2]
    rates = _fit({own: (c.rate, c.rate_error) for own, c in baselines.items()}, n_stations)
    delays = _fit(
        {
            own: (c.delay + c.significant_rate * float(time - c.time), c.delay_error)
            for own, c in baselines.items()
        },
        n_stations,
    )
    clocks = {
        station: ClockEstimate(time, *delays[station], *rates[station])
        for station in range(1, n_stations)
        if np.isfinite(delays[station, 0])
    }
    # A station's clock is best given at the time of its own measurement, if it has only one.
    for station in clocks:
        if [own for own in baselines if station in own] == [(0, station)]:
            clocks[station] = baselines[0, station]
    return clocks


def _fit(measured: dict[Baseline, tuple[float, float]], n_stations: int) -> RealArray:
    """Return each station's value and error, (n_stations, 2), with NaN where none is linked."""
    normal, sums = np.zeros((n_stations, n_stations)), np.zeros(n_stations)
    for (x, y), (value, error) in measured.items():
        if np.isfinite(value) and error > 0:
            normal[np.ix_([x, y], [x, y])] += np.array([[1, -1], [-1, 1]]) / error**2
            sums[[x, y]] += np.array([-value, value]) / error**2
    groups = connected_components(normal != 0)[1]
    linked = np.flatnonzero(groups == groups[0])[1:]
    covariance = np.linalg.inv(normal[np.ix_(linked, linked)])
    fitted = np.full((n_stations, 2), np.nan)
    fitted[linked] = np.stack([covariance @ sums[linked], np.sqrt(np.diag(covariance))], axis=1)
    return fitted


def misclosures(baselines: dict[Baseline, ClockEstimate]) -> dict[tuple[int, int, int], float]:
    """Return the sum of the delays round every triangle, in seconds, with 0 where it closes."""
    stations, sums = sorted({station for own in baselines for station in own}), {}
    for a, b, c in combinations(stations, 3):
        if all(own in baselines for own in ((a, b), (b, c), (a, c))):
            sides = baselines[a, b], baselines[b, c], baselines[a, c]
            delays = [
                own.delay + own.significant_rate * float(sides[0].time - own.time) for own in sides
            ]
            total, error = (
                np.dot(delays, [1, 1, -1]),
                np.linalg.norm([own.delay_error for own in sides]),
            )
            sums[a, b, c] = float(
                total * (abs(total) > max(_CLOSURE_SIGMAS * error, _MIN_MISCLOSURE))
            )
    return sums


def suspect_baselines(baselines: dict[Baseline, ClockEstimate]) -> list[Baseline]:
    """Return the baselines that lie in several triangles, of which none closes."""
    sums = misclosures(baselines)
    by_baseline: dict[Baseline, list[float]] = {own: [] for own in baselines}
    for triangle, total in sums.items():
        for x, y in combinations(triangle, 2):
            by_baseline[x, y].append(total)
    suspects = [own for own, totals in by_baseline.items() if len(totals) > 1 and all(totals)]
    return suspects if len(suspects) < len(baselines) / 2 else []
