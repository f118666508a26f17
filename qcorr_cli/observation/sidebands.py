"""What the frequencies and sidebands in headers say of the chosen pairs."""

from fractions import Fraction

from qcorr_cli.arrays import IntArray
from qcorr_cli.delay.polynomials import SkyFreqs, mirror_of, mistuning
from qcorr_cli.frequency_band import Band
from qcorr_cli.observation.inputs import Inputs
from qcorr_cli.recording.interface import StatedBand
from qcorr_cli.reporter import Reporter
from qcorr_cli.units import hertz

_ANY_FREQUENCY = Fraction(10**9)
"""Without a delay, only the difference between two sky frequencies matters."""
_MOST_LISTED = 64


def header_sky_freqs(sides: Inputs, pairs: IntArray) -> SkyFreqs | None:
    """Each pair's, if headers state them all, and every pair is of one band.

    VDIF's is the tuning of a converter, which is not on the sky.
    """
    bands, rate = _stated(sides, pairs), sides.sample_rate
    if not bands or not rate or any(each.format == "VDIF" for each in sides.descriptions):
        return None
    found = [(_signed(x), _signed(y)) for x, y in bands]
    agree = all(x and y and mistuning(x, y, rate, sides.facts.band) is not None for x, y in found)
    return found if agree else None


def note_sidebands(sides: Inputs, pairs: IntArray, reporter: Reporter) -> None:
    """Explain a zero that the headers foretell. They are never acted on unasked."""
    bands, rate = _stated(sides, pairs), sides.sample_rate
    if not bands or not rate:
        return
    opposite = [index for index, (x, y) in enumerate(bands) if _are_opposite(x, y)]
    if opposite:
        band = sides.facts.band
        freqs = header_sky_freqs(sides, pairs) or [_alike(x, y, rate, band) for x, y in bands]
        chosen = ""
        if len(set(freqs)) == 1:
            freqs = freqs[:1]
        elif len(freqs) > _MOST_LISTED:
            freqs, chosen = [freqs[opposite[0]]], "--pairs {}:{} ".format(*pairs[opposite[0]])
        options = " ".join(
            "--sky-freq " + ",".join(map(hertz, side)) for side in zip(*freqs, strict=True)
        )
        reporter.note(
            f"the headers give x and y opposite sidebands in {len(opposite)} of {len(pairs)} "
            "pair(s), and as recorded those do not correlate. To turn y over, give "
            f"{chosen}{options}"
        )
    elif len(sides.recordings) == 2 and all(each.format != "VDIF" for each in sides.descriptions):
        for (x, y), (i, j) in zip(bands, pairs.tolist(), strict=True):
            if x.sky_freq and y.sky_freq and abs(x.sky_freq - y.sky_freq) > rate / 10**6:
                reporter.note(
                    f"the headers tune the pair {i}:{j} apart, to {hertz(x.sky_freq)} and "
                    f"{hertz(y.sky_freq)}. If they are right, choose other --pairs, or for a small "
                    "offset give --sky-freq once per recording."
                )
                return


def _stated(sides: Inputs, pairs: IntArray) -> list[tuple[StatedBand, StatedBand]]:
    x, y = sides.descriptions[0].bands, sides.descriptions[-1].bands
    return [(x[i], y[j]) for i, j in pairs.tolist()] if x and y else []


def _signed(band: StatedBand, otherwise: Fraction = Fraction(0)) -> Fraction:
    return (band.sky_freq or otherwise) * (-1 if band.is_lower else 1)


def _are_opposite(x: StatedBand, y: StatedBand) -> bool:
    return {x.is_lower, y.is_lower} == {True, False}


def _alike(x: StatedBand, y: StatedBand, rate: Fraction, band: Band) -> tuple[Fraction, Fraction]:
    """Sky frequencies that make a pair one band, in the sidebands that it has."""
    own = _signed(x, _ANY_FREQUENCY)
    if abs(own) <= rate:  # its mirror image might not change sign
        own = (_ANY_FREQUENCY + 2 * rate) * (-1 if x.is_lower else 1)
    return own, mirror_of(own, rate, band) if _are_opposite(x, y) else own
