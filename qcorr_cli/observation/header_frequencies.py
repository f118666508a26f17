"""Use the sky frequencies and sidebands that headers state, where there is no schedule.

They can stand in for --sky-freq, and they can explain why a pair will not correlate.
"""

from fractions import Fraction

from qcorr_cli.array_helpers import IntArray
from qcorr_cli.delay.sideband_tuning import SkyFreqs, mirror_of, mistuning
from qcorr_cli.notes_and_progress import Reporter
from qcorr_cli.observation.input_opening import Inputs
from qcorr_cli.recording.formats.registry import format_named
from qcorr_cli.recording.recording_interface import StatedBand
from qcorr_cli.sampled_band import Band
from qcorr_cli.unit_formatting import hertz

_ANY_FREQUENCY = Fraction(10**9)
"""A stand-in for an unknown sky frequency, in Hz. Without a delay, only differences matter."""
_MAX_LISTED = 64
"""The most pairs whose frequencies a note lists."""


def header_sky_freqs(inputs: Inputs, pairs: IntArray) -> SkyFreqs | None:
    """Return each pair's sky frequencies, if headers state them all and every pair is of one band.

    VDIF's frequency is not used: it is the tuning of a converter, which is not on the sky.
    """
    bands, rate = _stated(inputs, pairs), inputs.sample_rate
    if (
        not bands
        or not rate
        or any(
            format_named(description.format).states_tuning for description in inputs.descriptions
        )
    ):
        return None
    sky_freqs = [(_signed(x), _signed(y)) for x, y in bands]
    band = inputs.stream_properties.band
    agree = all(
        x and y and (inputs.are_unequal or mistuning(x, y, rate, band) is not None)
        for x, y in sky_freqs
    )
    return sky_freqs if agree else None


def note_sidebands(inputs: Inputs, pairs: IntArray, reporter: Reporter) -> None:
    """Note pairs that the headers put in opposite sidebands or tune apart, with options that help.

    Such pairs give no correlation, but the headers are never acted on unasked.
    """
    bands, rate = _stated(inputs, pairs), inputs.sample_rate
    if not bands or not rate:
        return
    opposite = [index for index, (x, y) in enumerate(bands) if _are_opposite(x, y)]
    if opposite:
        band = inputs.stream_properties.band
        freqs = header_sky_freqs(inputs, pairs) or [_alike(x, y, rate, band) for x, y in bands]
        pairs_option = ""
        if len(set(freqs)) == 1:
            freqs = freqs[:1]
        elif len(freqs) > _MAX_LISTED:
            freqs, pairs_option = [freqs[opposite[0]]], "--pairs {}:{} ".format(*pairs[opposite[0]])
        options = " ".join(
            "--sky-freq " + ",".join(map(hertz, side)) for side in zip(*freqs, strict=True)
        )
        reporter.note(
            f"the headers give x and y opposite sidebands in {len(opposite)} of {len(pairs)} "
            "pair(s), and as recorded those do not correlate. To turn y over, give "
            f"{pairs_option}{options}"
        )
    elif len(inputs.recordings) == 2 and all(
        not format_named(description.format).states_tuning for description in inputs.descriptions
    ):
        for (x, y), (i, j) in zip(bands, pairs.tolist(), strict=True):
            if x.sky_freq and y.sky_freq and abs(x.sky_freq - y.sky_freq) > rate / 10**6:
                reporter.note(
                    f"the headers tune the pair {i}:{j} apart, to {hertz(x.sky_freq)} and "
                    f"{hertz(y.sky_freq)}. If they are right, choose other --pairs, or for a small "
                    "offset give --sky-freq once per recording."
                )
                return


def _stated(inputs: Inputs, pairs: IntArray) -> list[tuple[StatedBand, StatedBand]]:
    """Return what the headers say of x and y in each pair; nothing unless both recordings say."""
    x, y = inputs.descriptions[0].bands, inputs.descriptions[-1].bands
    return [(x[i], y[j]) for i, j in pairs.tolist()] if x and y else []


def _signed(band: StatedBand, otherwise: Fraction = Fraction(0)) -> Fraction:
    """Return the stated sky frequency, or else `otherwise`, negated for a lower sideband."""
    return (band.sky_freq or otherwise) * (-1 if band.is_lower else 1)


def _are_opposite(x: StatedBand, y: StatedBand) -> bool:
    return {x.is_lower, y.is_lower} == {True, False}


def _alike(x: StatedBand, y: StatedBand, rate: Fraction, band: Band) -> tuple[Fraction, Fraction]:
    """Return sky frequencies that make a pair one band, in the sidebands that it has."""
    x_freq = _signed(x, _ANY_FREQUENCY)
    if abs(x_freq) <= rate:  # its mirror image might not change sign
        x_freq = (_ANY_FREQUENCY + 2 * rate) * (-1 if x.is_lower else 1)
    return x_freq, mirror_of(x_freq, rate, band) if _are_opposite(x, y) else x_freq
