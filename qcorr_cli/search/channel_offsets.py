"""Find the channels whose own delay or rate differs from the joint one, under --combine.

Such a channel is faint at the joint peak, and has a peak of its own. Delays are in samples and
fringe rates in turns per sample.
"""

from dataclasses import dataclass, replace

import numpy as np

from qcorr_cli.array_helpers import BoolArray, RealArray
from qcorr_cli.correlator.band_average import BandAccumulation
from qcorr_cli.search.fringe_fit import FittedFringes, band_widths
from qcorr_cli.search.peak_finding import SURE_POWER, Peak
from qcorr_cli.search.tile_search import PeakSearch, SearchIntegration

_MIN_OWN_SNR = 5
"""The SNR from which a channel's own delay and rate mean something."""
_FAINT_SHARE = 0.7
"""The share of the best channel's SNR below which a channel is searched on its own."""
_OFFSET_SIGMAS = 5
_OFFSET_TURNS = 0.02
"""The least offset that counts, in turns of phase across the band or over the integration."""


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
    search: PeakSearch,
) -> OwnFringes:
    """Return how far each pair of a combined search lies from the joint fringe."""
    delay, frequency, delay_error, frequency_error = fringes.own.copy()
    is_known = usable & (fringes.snr > _MIN_OWN_SNR)
    faint = np.flatnonzero(usable & (fringes.snr < _FAINT_SHARE * fringes.snr.max()))
    alone = replace(integration, is_combined=False)
    for pair, peak in search(alone, faint.tolist() if is_known.any() else []).items():
        if peak.power > SURE_POWER + 0.6 * fringes.snr[pair] ** 2:
            delay[pair] = peak.delay - peaks[pair].delay
            frequency[pair] = peak.frequency - peaks[pair].frequency
            # These are the errors of a flat band and a steady fringe of the peak's SNR.
            error = np.sqrt(3 / (2 * peak.power)) / np.pi
            delay_error[pair] = error / band_widths(band)[pair]
            frequency_error[pair], is_known[pair] = error / len(integration.positions), True
    delay, frequency = delay - fringes.delay, frequency - fringes.frequency
    is_offset = (np.abs(delay) > _OFFSET_SIGMAS * delay_error) & (
        np.abs(delay) * band_widths(band) > _OFFSET_TURNS
    )
    is_offset |= (np.abs(frequency) > _OFFSET_SIGMAS * frequency_error) & (
        np.abs(frequency) * len(integration.positions) > _OFFSET_TURNS
    )
    return OwnFringes(
        delay, frequency, delay_error, frequency_error, is_known, is_offset & is_known
    )
