"""From a baseline's delay in seconds to each pair's track in samples, piece by piece."""

from dataclasses import dataclass, replace
from fractions import Fraction

from qcorr_cli.delay.band import Band
from qcorr_cli.delay.model import Baseline
from qcorr_cli.delay.polynomial import MAX_DELAY_RATE, Polynomial
from qcorr_cli.delay.track import Track
from qcorr_cli.errors import UsageError
from qcorr_cli.request import Model

_ENDLESS = 1 << 60


@dataclass(frozen=True)
class Course:
    """The whole model of an observation. Positions are the grid's."""

    baseline: Baseline
    sample_rate: float
    skipped: int
    """Samples from the model's reference time to position 0."""
    tunings: list[Track]
    """Each pair's track, but for the delay."""

    def tracks(self, start: int, stop: int) -> list[Track]:
        """Each pair's, true from `start` to `stop`, which `piece_end` keeps close enough."""
        own = self._delay_track(start, stop)
        if abs(own.rate_at(stop)) > 2 * MAX_DELAY_RATE:
            raise UsageError("the delay rate has grown past 0.001. Check --delay-accel.")
        return [
            replace(tuning, delay=own.delay, rate=own.rate, accel=own.accel)
            for tuning in self.tunings
        ]

    def shift_at(self, position: int) -> float:
        """How many samples later y has what x has at `position`."""
        return float(self._delay_track(position, position + 1).shift_at(position))

    def piece_end(self, start: int) -> int:
        """The next position at which one track must give way to another."""
        return _ENDLESS

    def _delay_track(self, start: int, stop: int) -> Track:
        given, rate = self.baseline.y, self.sample_rate
        assert isinstance(given, Polynomial)
        return Track(given.delay * rate, given.rate, given.accel / rate).from_time(self.skipped)


def make_course(
    model: Model,
    n_pairs: int,
    sample_rate: Fraction | None,
    band: Band,
    time: Fraction,
    skipped: int = 0,
) -> Course:
    """The model's reference sample is `time` past a whole second."""
    given = Polynomial(float(model.delay), float(model.rate), float(model.accel))
    baseline = Baseline(Polynomial(), given)
    if not sample_rate:
        if (
            model.delay
            or model.rate
            or model.accel
            or model.fringe_rate
            or len(model.sky_freqs) > 1
        ):
            raise UsageError("a model needs the sample rate. Give --sample-rate.")
        return Course(baseline, 1.0, skipped, [Track()] * n_pairs)
    if abs(model.fringe_rate) > sample_rate / 2:
        raise UsageError("--fringe-rate is more than half the sample rate. Check its unit.")
    lists = model.sky_freqs or ((Fraction(0),),)
    for listed in lists:
        if len(listed) not in (1, n_pairs):
            raise UsageError(
                f"--sky-freq lists {len(listed)} frequencies for {n_pairs} pair(s). "
                "Give one for all, or one each."
            )
    x_list, y_list = (listed * (n_pairs // len(listed)) for listed in (lists[0], lists[-1]))
    tunings = [
        _tuning(x_freq, y_freq, model.fringe_rate, sample_rate, band, time).from_time(skipped)
        for x_freq, y_freq in zip(x_list, y_list, strict=True)
    ]
    return Course(baseline, float(sample_rate), skipped, tunings)


def _tuning(
    x_freq: Fraction,
    y_freq: Fraction,
    fringe_rate: Fraction,
    sample_rate: Fraction,
    band: Band,
    time: Fraction,
) -> Track:
    opposite = x_freq * y_freq < 0
    # Oscillators that differ turn the phase like a fringe. Samples of the opposite sideband are
    # just that, with the oscillator at the mirror image of the band's zero.
    offset = (-y_freq if opposite else y_freq) - x_freq
    expected = 2 * Fraction(band.middle) * sample_rate if opposite else 0
    if abs(offset - expected) > sample_rate / 40:
        raise UsageError(
            f"--sky-freq {float(x_freq):.12g} Hz for x and {float(y_freq):.12g} Hz for y "
            "are not the same band. To give one per channel, list them with commas."
        )
    if expected == sample_rate:  # a whole turn per sample
        offset -= sample_rate
    return Track(
        sky_freq=float(x_freq / sample_rate),
        fringe_rate=float((fringe_rate + offset) / sample_rate),
        phase=float(offset * time % 1),
        oscillator_offset=float(offset / sample_rate),
        conjugate=opposite and band.is_complex,
    )
