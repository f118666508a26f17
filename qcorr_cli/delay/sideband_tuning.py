"""Derive each pair's tuning: the part of its phase that sky frequencies and sidebands decide.

Two streams can be correlated if their bands overlap on the sky. The tuning says whether y
must be mirrored, and at what frequency it must be rotated, before any delay is applied.
"""

from collections.abc import Sequence
from fractions import Fraction

from qcorr_cli.delay.delay_phase_polynomial import DelayPolynomial
from qcorr_cli.errors import UsageError
from qcorr_cli.job_request import ManualDelay
from qcorr_cli.sampled_band import Band

SkyFreqs = Sequence[tuple[Fraction, Fraction]]
"""The sky frequencies of x and of y for each pair, in Hz. A lower sideband's is negative."""

_MAX_MISTUNING = Fraction(1, 40)
"""The largest offset between two streams that count as one band, as a fraction of the sample rate.

Beyond it, real bands have under 95% in common.
"""


def mirror_of(sky_freq: Fraction, sample_rate: Fraction, band: Band) -> Fraction:
    """Return the sky frequency that the same band has when it is recorded in the other sideband."""
    return -(sky_freq + 2 * Fraction(band.middle) * sample_rate)


def mistuning(
    x_freq: Fraction, y_freq: Fraction, sample_rate: Fraction, band: Band
) -> Fraction | None:
    """Return the Hz between two streams' bands on the sky, or None if they are different bands."""
    x_in_y_sideband = mirror_of(x_freq, sample_rate, band) if x_freq * y_freq < 0 else x_freq
    apart = abs(y_freq - x_in_y_sideband)
    return apart if apart <= _MAX_MISTUNING * sample_rate else None


def are_tuned_alike(sky_freqs: SkyFreqs, sample_rate: Fraction, band: Band) -> bool:
    """Return True if the two streams of every pair are one band."""
    return all(mistuning(x, y, sample_rate, band) is not None for x, y in set(sky_freqs))


def given_sky_freqs(manual: ManualDelay, n_pairs: int) -> SkyFreqs:
    """Return each pair's sky frequencies from --sky-freq, or zeros without it."""
    lists = manual.sky_freqs or ((Fraction(0),),)
    for freqs in lists:
        if len(freqs) not in (1, n_pairs):
            raise UsageError(
                f"--sky-freq lists {len(freqs)} frequencies for {n_pairs} pair(s). "
                "Give one for all, or one each."
            )
    x_list, y_list = (freqs * (n_pairs // len(freqs)) for freqs in (lists[0], lists[-1]))
    return list(zip(x_list, y_list, strict=True))


def tuning_polynomials(
    sky_freqs: SkyFreqs, fringe_rate: Fraction, sample_rate: Fraction, band: Band, time: Fraction
) -> list[DelayPolynomial]:
    """Return each pair's polynomial, counted from `time`, with the delay left at zero.

    The rates are in Hz. The stations' oscillators are taken to be in phase at the whole second
    before `time`.
    """
    if abs(fringe_rate) > sample_rate / 2:
        raise UsageError("--fringe-rate is more than half the sample rate. Check its unit.")
    distinct = {
        pair: _tuning(*pair, fringe_rate, sample_rate, band, time % 1)
        for pair in dict.fromkeys(sky_freqs)
    }
    return [distinct[pair] for pair in sky_freqs]


def _tuning(
    x_freq: Fraction,
    y_freq: Fraction,
    fringe_rate: Fraction,
    sample_rate: Fraction,
    band: Band,
    since_second: Fraction,
) -> DelayPolynomial:
    """Return one pair's polynomial, from `since_second` after its oscillators were in phase."""
    opposite = x_freq * y_freq < 0
    # Local oscillators that differ turn the phase like a fringe rate. The opposite sideband is
    # treated as such an offset, to an oscillator at the mirror image of the band's zero.
    offset = (-y_freq if opposite else y_freq) - x_freq
    if opposite and band.middle == 0.5:  # a whole turn per sample
        offset -= sample_rate
    return DelayPolynomial(
        sky_freq=float(x_freq / sample_rate),
        fringe_rate=float((fringe_rate + offset) / sample_rate),
        phase=float(offset * since_second % 1),
        oscillator_offset=float(offset / sample_rate),
        conjugate=opposite and band.is_complex,
    )
