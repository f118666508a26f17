"""Look again where one peak does not account for a whole integration, or for all its channels.

If a clock jumps, the fringe fades for a stretch, and that stretch has a peak of its own. Under
--combine, a channel with another delay or rate is faint at the joint peak, and has one too. Delays
are in samples and fringe rates in turns per sample.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from qcorr_cli.array_helpers import BoolArray, RealArray, ratio
from qcorr_cli.correlator.band_average import BandAccumulation
from qcorr_cli.search.fringe_fit import FittedFringes
from qcorr_cli.search.peak_finding import Peak
from qcorr_cli.search.search_window import MIN_INTEGRATION_SAMPLES
from qcorr_cli.search.tile_search import SearchIntegration

Search = Callable[[SearchIntegration, list[int]], dict[int, Peak]]
"""A function that returns the highest peaks of some pairs in an integration."""

_SURE_POWER = 25
"""The power of a peak with an SNR of 7, which noise reaches in about one search of 10,000."""
_FADE_SIGMAS, _FADED_SHARE = 4.5, 0.6
"""The significance of a fade that is followed up, and the most of the amplitude that it leaves."""
_MIN_OWN_SNR = 5
"""The SNR from which a channel's own delay and rate mean something."""
_FAINT_SHARE = 0.7
"""The share of the best channel's SNR below which a channel is searched on its own."""
_OFFSET_SIGMAS = 5
_OFFSET_TURNS = 0.02
"""The least offset that counts, in turns of phase across the band or over the integration."""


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
    search: Search,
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
    least = _SURE_POWER + 4 * np.sqrt(len(pairs) - 1) * integration.is_combined
    widths = _band_widths(band)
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


def _band_widths(band: BandAccumulation) -> RealArray:
    """Return each pair's bandwidth in turns per sample, as that of a flat band of its spread."""
    _, first, second = ratio(band.breadth, band.breadth[:, :1]).T
    return np.sqrt(12 * np.maximum(second - first**2, 0))


@dataclass(frozen=True)
class OwnFringes:
    """Each pair's own delay and rate, beyond those of its row. Arrays are (n_pairs,)."""

    delay: RealArray
    frequency: RealArray
    delay_error: RealArray
    frequency_error: RealArray
    is_known: BoolArray
    """True where the pair has a fringe strong enough to show them."""
    is_offset: BoolArray
    """True where they disagree with those of the row."""


def own_fringes(
    fringes: FittedFringes,
    band: BandAccumulation,
    usable: BoolArray,
    integration: SearchIntegration,
    peaks: list[Peak],
    search: Search,
) -> OwnFringes:
    """Return how far each pair of a combined search lies from the joint fringe."""
    delay, frequency, delay_error, frequency_error = fringes.own.copy()
    is_known = usable & (fringes.snr > _MIN_OWN_SNR)
    faint = np.flatnonzero(usable & (fringes.snr < _FAINT_SHARE * fringes.snr.max()))
    alone = replace(integration, is_combined=False)
    for pair, peak in search(alone, faint.tolist() if is_known.any() else []).items():
        if peak.power > _SURE_POWER + 0.6 * fringes.snr[pair] ** 2:
            delay[pair] = peak.delay - peaks[pair].delay
            frequency[pair] = peak.frequency - peaks[pair].frequency
            # These are the errors of a flat band and a steady fringe of the peak's SNR.
            error = np.sqrt(3 / (2 * peak.power)) / np.pi
            delay_error[pair] = error / _band_widths(band)[pair]
            frequency_error[pair], is_known[pair] = error / len(integration.positions), True
    delay, frequency = delay - fringes.delay, frequency - fringes.frequency
    is_offset = (np.abs(delay) > _OFFSET_SIGMAS * delay_error) & (
        np.abs(delay) * _band_widths(band) > _OFFSET_TURNS
    )
    is_offset |= (np.abs(frequency) > _OFFSET_SIGMAS * frequency_error) & (
        np.abs(frequency) * len(integration.positions) > _OFFSET_TURNS
    )
    return OwnFringes(
        delay, frequency, delay_error, frequency_error, is_known, is_offset & is_known
    )
