"""Find which streams of a recording correlate, so that `qcorr info` can suggest `--pairs`.

A stream's *partner* is the one stream with which it shares the most broadband noise, such as the
other polarization of its channel.
"""

from collections import Counter
from typing import NamedTuple

import numpy as np
from scipy import fft

from qcorr_cli.array_helpers import BoolArray, InexactArray, IntArray, RealArray, ratio
from qcorr_cli.inspection.tones_and_combs import widen_lines
from qcorr_cli.observation.stream_properties import Stream

_MAX_STREAMS_FOR_ALL_PAIRS = 256
"""The most streams of which every pair is tried. With more, only `adjacent` and `halves` are."""
_EDGE_SHARE = 1 / 8
"""The share of the band that is left out at each end. Neighbouring VGOS channels overlap there."""
_SURE_Z, _LIKELY_Z = 6.0, 3.0
"""The significances z of a sure pair and of a likely one. Steady noise passes z with a chance of
exp(−z²), which is 1e-4 for the second. The first serves for any of thousands of pairs, and allows
for bursts, which widen the scatter."""
_MIN_PAIRS_FOR_PATTERN = 4
"""The fewest sure pairs, equally far apart, that let likely pairs of that spacing count."""


class Partners(NamedTuple):
    """Two correlated streams by index, and roughly their |ρ|, uncorrected for quantization."""

    x: int
    y: int
    strength: float


def find_partners(
    values: InexactArray, n_valid: IntArray, lines: list[BoolArray], streams: list[Stream]
) -> list[Partners]:
    """Return disjoint pairs of streams that correlate within a sample of zero lag.

    `values` holds the voltages, (n_streams, n_samples), of which `n_valid` in each stream are data.
    `lines` holds each stream's `StreamLines.bins`.

    Lines and band edges are left out: channels of one polarization share their tones, and
    neighbours their edges. With X and Y the transforms of what is left,

        strength = |Σ X Y*| / √(Σ|X|² Σ|Y|²)   and   z = |Σ X Y*| / √(Σ |X|² |Y|²).

    The significance z holds for any bandpass, and stays below 1 for a single line that was missed.
    """
    spectra, frequencies = _broadband_spectra(values, lines, streams)
    n_streams, powers = len(spectra), np.abs(spectra) ** 2
    if n_streams <= _MAX_STREAMS_FOR_ALL_PAIRS:
        x, y = np.triu_indices(n_streams, 1)
    else:
        x = np.append(np.arange(0, n_streams - 1, 2), np.arange(n_streams // 2))
        y = x + np.where(np.arange(len(x)) < n_streams // 2, 1, n_streams // 2)

    def products(a: InexactArray, b: InexactArray) -> RealArray:
        if n_streams <= _MAX_STREAMS_FOR_ALL_PAIRS:
            return np.abs(a @ b.T)[x, y]
        return np.abs(np.einsum("sf,sf->s", a[x], b[y]))

    one_lag_phasor, conjugates = (
        np.exp(2j * np.pi * frequencies).astype(np.complex64),
        spectra.conj(),
    )
    sums = np.max(
        [products(spectra * one_lag_phasor**lag, conjugates) for lag in (-1, 0, 1)], axis=0
    )
    totals = np.sqrt(powers.sum(axis=1))
    strength = ratio(sums, totals[x] * totals[y])
    # Gaps make neighbouring bins alike, so that fewer of them are independent.
    filled = np.maximum(n_valid[x], n_valid[y]) / values.shape[1]
    z = ratio(sums, np.sqrt(products(powers, powers))) * np.sqrt(filled)

    pairs: list[Partners] = []
    paired: set[int] = set()

    def accept(candidates: BoolArray) -> None:
        for index in np.flatnonzero(candidates)[np.argsort(-strength[candidates])]:
            if paired.isdisjoint(members := (int(x[index]), int(y[index]))):
                paired.update(members)
                pairs.append(Partners(*members, float(strength[index])))

    accept(z > _SURE_Z)
    # Where the sure pairs show how far apart partners lie, less evidence will do.
    for distance, n_pairs in Counter(pair.y - pair.x for pair in pairs).most_common(1):
        accept((z > _LIKELY_Z) & (y - x == distance) & (n_pairs >= _MIN_PAIRS_FOR_PATTERN))
    return sorted(pairs)


def _broadband_spectra(
    values: InexactArray, lines: list[BoolArray], streams: list[Stream]
) -> tuple[InexactArray, RealArray]:
    """Return the streams' transforms without lines or band edges, and their frequencies.

    The transforms are (n_streams, n_frequencies), and the frequencies are in turns per sample.
    """
    band, size = streams[0].band, fft.next_fast_len(values.shape[1], real=True)
    spectra = (fft.fft if band.is_complex else fft.rfft)(values, size)
    frequencies = (fft.fftfreq if band.is_complex else fft.rfftfreq)(size)
    # If the band's zero is a guess, the edges may lie at either of two places.
    period = 0.5 if "band" in streams[0].assumed else band.width
    from_edge = np.abs((frequencies - band.low + period / 2) % period - period / 2)
    inside = from_edge > _EDGE_SHARE * band.width
    spectra, frequencies = spectra[:, inside], frequencies[inside]
    for spectrum, bins in zip(spectra, lines, strict=True):
        if bins.any():
            nearest_bins = np.rint(frequencies * len(bins)).astype(int) % len(bins)
            spectrum[widen_lines(bins)[nearest_bins]] = 0
    return spectra, frequencies
