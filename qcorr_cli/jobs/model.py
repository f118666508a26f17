"""Read the model's options into one track per pair."""

from dataclasses import dataclass
from fractions import Fraction

from qcorr_cli.errors import UsageError
from qcorr_cli.lags.track import Track
from qcorr_cli.options import Model
from qcorr_cli.quantities import parse_quantity

_MAX_DELAY = 1000
MAX_DELAY_RATE = 1e-3
"""300 km/s. Beyond this the delay drifts by a sample within the shortest transform."""


def _sky_frequency(text: str) -> Fraction:
    value = parse_quantity(text, "Hz", "--sky-freq")
    if 0 < abs(value) < 10**6 and not text.strip()[-1].isalpha():
        raise UsageError(
            f"--sky-freq {text.strip()} would be in Hz. Give its unit, as 8400MHz or 8.4GHz."
        )
    return value


@dataclass(frozen=True)
class DelayModel:
    """In seconds and Hz."""

    delay: Fraction
    rate: Fraction
    accel: Fraction
    fringe_rate: Fraction
    sky_freqs: list[list[Fraction]]
    """None, one list for both recordings, or one for each."""

    @classmethod
    def parse(cls, options: Model) -> "DelayModel":
        if len(options.sky_freq or []) > 2:
            raise UsageError(
                "--sky-freq is given once, or once per recording. List channels with commas: "
                "--sky-freq 8.4GHz,8.416GHz."
            )
        model = cls(
            parse_quantity(options.delay or 0, "s", "--delay"),
            parse_quantity(options.delay_rate or 0, "s/s", "--delay-rate"),
            parse_quantity(options.delay_accel or 0, "s/s2", "--delay-accel"),
            parse_quantity(options.fringe_rate or 0, "Hz", "--fringe-rate"),
            [[_sky_frequency(part) for part in text.split(",")] for text in options.sky_freq or []],
        )
        for name, value, most, unit in (
            ("--delay", model.delay, _MAX_DELAY, "s"),
            ("--delay-rate", model.rate, MAX_DELAY_RATE, "s/s"),
            ("--delay-accel", model.accel, MAX_DELAY_RATE, "s/s2"),
            *(("--sky-freq", f, 1e13, "Hz") for listed in model.sky_freqs for f in listed),
        ):
            if abs(value) > most:
                raise UsageError(
                    f"{name} is {float(value):g} {unit}, and the limit is {most:g}. Check its unit."
                )
        return model

    def tracks(
        self, n_pairs: int, sample_rate: Fraction | None, is_complex: bool, time: Fraction
    ) -> list[Track]:
        """From the model's reference sample, which is `time` past a whole second."""
        if not sample_rate:
            if self.delay or self.rate or self.accel or self.fringe_rate or len(self.sky_freqs) > 1:
                raise UsageError("a model needs the sample rate. Give --sample-rate.")
            return [Track()] * n_pairs
        if abs(self.fringe_rate) > sample_rate / 2:
            raise UsageError("--fringe-rate is more than half the sample rate. Check its unit.")
        lists = self.sky_freqs or [[Fraction(0)]]
        for listed in lists:
            if len(listed) not in (1, n_pairs):
                raise UsageError(
                    f"--sky-freq lists {len(listed)} frequencies for {n_pairs} pair(s). "
                    "Give one for all, or one each."
                )
        x_list, y_list = (listed * (n_pairs // len(listed)) for listed in (lists[0], lists[-1]))
        tracks = []
        for x_freq, y_freq in zip(x_list, y_list, strict=True):
            opposite = x_freq * y_freq < 0
            # Oscillators that differ turn the phase like a fringe. Real samples of the opposite
            # sideband are just that, with the oscillator at the band's other edge.
            offset = (-y_freq if opposite else y_freq) - x_freq
            expected = sample_rate / 2 if opposite and not is_complex else 0
            if abs(offset - expected) > sample_rate / 40:
                raise UsageError(
                    f"--sky-freq {float(x_freq):.12g} Hz for x and {float(y_freq):.12g} Hz for y "
                    "are not the same band. To give one per channel, list them with commas."
                )
            tracks.append(
                Track(
                    delay=float(self.delay * sample_rate),
                    rate=float(self.rate),
                    accel=float(self.accel / sample_rate),
                    sky_freq=float(x_freq / sample_rate),
                    fringe_rate=float((self.fringe_rate + offset) / sample_rate),
                    phase=float(offset * time % 1),
                    oscillator_offset=float(offset / sample_rate),
                    conjugate=opposite and is_complex,
                )
            )
        return tracks
