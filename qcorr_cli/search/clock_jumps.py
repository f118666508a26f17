"""Find a jump of the clock within one integration.

If a clock jumps, the fringe fades for a stretch, and that stretch has a peak of its own. Delays are
in samples.
"""

from dataclasses import dataclass

import numpy as np

from qcorr_cli.array_helpers import BoolArray, ratio
from qcorr_cli.correlator.band_average import BandAccumulation
from qcorr_cli.search.fringe_fit import band_widths
from qcorr_cli.search.peak_finding import SURE_POWER, Peak
from qcorr_cli.search.search_window import MIN_INTEGRATION_SAMPLES
from qcorr_cli.search.tile_search import PeakSearch, SearchIntegration

_FADE_SIGMAS, _FADED_SHARE = 4.5, 0.6
"""The significance of a fade that is followed up, and the most of the amplitude that it leaves."""


@dataclass(frozen=True)
class ClockJump:
    """A step in the delay within one integration."""

    position: int
    size: float
    pairs: list[int]
    """The pairs that show it."""


def find_jump(
    band: BandAccumulation,
    detected: BoolArray,
    integration: SearchIntegration,
    peaks: list[Peak],
    search: PeakSearch,
) -> ClockJump | None:
    """Return the jump in delay for which the `detected` fringes fade, if they do."""
    if not detected.any() or not (fade := _deepest_fade(band, detected)):
        return None
    whole, n_bins = integration.positions, band.history.shape[1]
    start, stop = (whole.start + edge * len(whole) // n_bins for edge in fade)
    if stop - start < MIN_INTEGRATION_SAMPLES:
        return None
    pairs = (
        list(range(len(peaks))) if integration.is_combined else np.flatnonzero(detected).tolist()
    )
    found = search(integration.within(range(start, stop)), pairs)
    least = SURE_POWER + 4 * np.sqrt(len(pairs) - 1) * integration.is_combined
    widths = band_widths(band)
    steps = {
        pair: peak.delay - peaks[pair].delay
        for pair, peak in found.items()
        if peak.power > least and abs(peak.delay - peaks[pair].delay) * widths[pair] > 0.25
    }
    if not steps:
        return None
    step = float(np.median(list(steps.values())))
    # The fringes that fade with those that were found again have met the same jump.
    affected = np.flatnonzero(detected).tolist()
    return ClockJump(stop, -step, affected) if fade[0] == 0 else ClockJump(start, step, affected)


def _deepest_fade(band: BandAccumulation, detected: BoolArray) -> tuple[int, int] | None:
    """Return the time bins between which the fringes, or any one, are clearly much fainter."""
    noise = ratio(band.noise[:, :1], band.n[:, None])
    along = (band.history * np.exp(-1j * np.angle(band.rho))[:, None]).real
    sums, n = (ratio(own, noise)[detected] for own in (along, band.history_n))
    sums, n = (
        np.pad(np.vstack([own, own.sum(axis=0)]).cumsum(1), ((0, 0), (1, 0))) for own in (sums, n)
    )
    starts, stops = np.triu_indices(sums.shape[1], 1)
    inside, n_inside = sums[:, stops] - sums[:, starts], n[:, stops] - n[:, starts]
    n_outside = np.maximum(n[:, -1:] - n_inside, 0)
    faded, others = ratio(inside, n_inside), ratio(sums[:, -1:] - inside, n_outside)
    depth = (others - faded) * np.sqrt(ratio(n_inside * n_outside, n[:, -1:]))
    depth = np.where(faded < _FADED_SHARE * others, depth, 0).max(axis=0)
    deepest = int(depth.argmax())
    return (int(starts[deepest]), int(stops[deepest])) if depth[deepest] > _FADE_SIGMAS else None
