"""Find each stream's one best partner: the stream with which it shares the most broadband noise."""

from collections import Counter
from typing import NamedTuple

import numpy as np
from scipy import fft

from qcorr_cli.arrays import BoolArray, InexactArray, IntArray, RealArray, ratio
from qcorr_cli.inspection.tones_and_combs import widen_lines
from qcorr_cli.observation.streams import Stream

_MAX_COMPARED = 256
"""With more streams than this, only the usual pairings are tried."""
_EDGE = 1 / 8
"""Of the band, at each end. Neighbouring VGOS channels overlap within this."""
_SURE, _LIKELY = 6.0, 3.0
"""Steady noise passes z with a chance of exp(−z²): 1e-4 for the second. The first serves for any
of thousands of pairs, and leaves room for bursts, which widen the scatter."""
_LEAST_FOR_PATTERN = 4


class Partners(NamedTuple):
    """Two streams, and about their |ρ| before any correction for quantization."""

    x: int
    y: int
    strength: float


def find_partners(
    values: InexactArray, n_valid: IntArray, lines: list[BoolArray], streams: list[Stream]
) -> list[Partners]:
    """Disjoint pairs that correlate within a sample of zero lag, from (n_streams, n) values.

    Lines and band edges are left out: channels of one polarization share their tones, and
    neighbours their edges. With X and Y the transforms of what is left,

        strength = |Σ X Y*| / √(Σ|X|² Σ|Y|²)   and   z = |Σ X Y*| / √(Σ |X|² |Y|²).

    z holds for any bandpass, and stays below 1 for a single line that was missed.
    """
    spectra, frequencies = _broadband(values, lines, streams)
    n_streams, powers = len(spectra), np.abs(spectra) ** 2
    if n_streams <= _MAX_COMPARED:
        x, y = np.triu_indices(n_streams, 1)
    else:
        x = np.append(np.arange(0, n_streams - 1, 2), np.arange(n_streams // 2))
        y = x + np.where(np.arange(len(x)) < n_streams // 2, 1, n_streams // 2)

    def products(a: InexactArray, b: InexactArray) -> RealArray:
        if n_streams <= _MAX_COMPARED:
            return np.abs(a @ b.T)[x, y]
        return np.abs(np.einsum("sf,sf->s", a[x], b[y]))

    turn, conjugates = np.exp(2j * np.pi * frequencies).astype(np.complex64), spectra.conj()
    sums = np.max([products(spectra * turn**lag, conjugates) for lag in (-1, 0, 1)], axis=0)
    totals = np.sqrt(powers.sum(axis=1))
    strength = ratio(sums, totals[x] * totals[y])
    # Gaps make neighbouring bins alike, so that fewer of them are independent.
    filled = np.maximum(n_valid[x], n_valid[y]) / values.shape[1]
    z = ratio(sums, np.sqrt(products(powers, powers))) * np.sqrt(filled)

    pairs: list[Partners] = []
    taken: set[int] = set()

    def take(candidates: BoolArray) -> None:
        for index in np.flatnonzero(candidates)[np.argsort(-strength[candidates])]:
            if taken.isdisjoint(ends := (int(x[index]), int(y[index]))):
                taken.update(ends)
                pairs.append(Partners(*ends, float(strength[index])))

    take(z > _SURE)
    # Where the sure pairs show how far apart partners lie, less evidence will do.
    for distance, n_pairs in Counter(pair.y - pair.x for pair in pairs).most_common(1):
        take((z > _LIKELY) & (y - x == distance) & (n_pairs >= _LEAST_FOR_PATTERN))
    return sorted(pairs)


def _broadband(
    values: InexactArray, lines: list[BoolArray], streams: list[Stream]
) -> tuple[InexactArray, RealArray]:
    """(n_streams, n_frequencies) transforms without lines or edges, and those frequencies."""
    band, size = streams[0].band, fft.next_fast_len(values.shape[1], real=True)
    spectra = (fft.fft if band.is_complex else fft.rfft)(values, size)
    frequencies = (fft.fftfreq if band.is_complex else fft.rfftfreq)(size)
    # If the band's zero is a guess, the edges may lie at either of two places.
    period = 0.5 if "band" in streams[0].assumed else band.width
    from_edge = np.abs((frequencies - band.low + period / 2) % period - period / 2)
    inside = from_edge > _EDGE * band.width
    spectra, frequencies = spectra[:, inside], frequencies[inside]
    for spectrum, bins in zip(spectra, lines, strict=True):
        if bins.any():
            spectrum[
                widen_lines(bins)[np.rint(frequencies * len(bins)).astype(int) % len(bins)]
            ] = 0
    return spectra, frequencies
