"""Design the filters that keep only a passband of a pair: that of --band, or a common band.

A filter is given by its gains at an FFT's frequencies, with straight lines between. Frequencies
are x's, in turns per sample.
"""

import numpy as np

from qcorr_cli.array_helpers import RealArray
from qcorr_cli.checks.notch_filters import notch_loss
from qcorr_cli.power_spectra import MAX_RESOLUTION
from qcorr_cli.sampled_band import Band

_BINS_ACROSS = 256
"""The bins that a filter should have across its passband, as far as MAX_RESOLUTION allows."""
_LAGS_PER_INVERSE_WIDTH = 4
_MIN_LAGS, _MAX_LAGS = 256, 4096


def coverage(frequencies: RealArray, spacing: float, passband: Band) -> RealArray:
    """Return the share of each bin, `spacing` wide round its frequency, that is in a passband."""
    inside = np.minimum(frequencies - passband.low, passband.high - frequencies)
    return np.clip(inside / spacing + 0.5, 0, min(passband.width / spacing, 1))


def passband_gains(passband: Band, band: Band, fringe_frequency: float = 0.0) -> RealArray:
    """Return the gains that keep a passband. For y, the pair's fringe frequency shifts them."""
    size = min(1 << int(_BINS_ACROSS / passband.width).bit_length(), MAX_RESOLUTION)
    own = np.arange(size) / size
    gains = np.zeros(size)
    for frequencies in (own, -own)[: 1 if band.is_complex else 2]:
        nearest = (frequencies + fringe_frequency - passband.middle + 0.5) % 1 - 0.5
        gains += coverage(nearest + passband.middle, 1 / size, passband)
    return np.minimum(gains, 1)


def in_series(first: RealArray, second: RealArray) -> RealArray:
    """Return the gains of two filters together, at the finer of their resolutions."""
    places = np.arange(size := max(len(first), len(second))) / size
    first, second = (
        np.interp(places, np.arange(len(gains)) / len(gains), gains, period=1)
        for gains in (first, second)
    )
    return first * second


def edge_factor(passband: Band, band: Band) -> float:
    """Return the factor by which a filter's sloping edges change the variance of ρ."""
    passed = 1 - notch_loss(passband_gains(passband, band))
    return float(np.mean(passed**2) / np.mean(passed) ** 2 * passband.width / band.width)


def lags_for_passband(passband: Band) -> int:
    """Return the lags on either side over which quantization is undone before a band is cut."""
    wanted = np.clip(_LAGS_PER_INVERSE_WIDTH / passband.width, _MIN_LAGS, _MAX_LAGS)
    return 1 << (int(wanted) - 1).bit_length()
