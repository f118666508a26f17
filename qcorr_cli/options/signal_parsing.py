"""Parse the options that describe the signal of `simulate`: its ρ, band, tones and pulses.

Most of them are fields between colons, as in `--pulse 33.7ms:0.05:2:0.8`.
"""

import math
from fractions import Fraction

from qcorr_cli.errors import UsageError
from qcorr_cli.options.declarations import InjectedSignalOptions, SimulationOptions
from qcorr_cli.options.quantities import parse_numbers, parse_period, parse_positive, parse_quantity
from qcorr_cli.simulation.settings import (
    BurstSetting,
    CombSetting,
    PulseSetting,
    SignalSetting,
    ToneSetting,
)

_DEFAULT_TONE_POWER = "0.01"
"""The power of a tone, or of a whole comb, relative to the steady noise, if none is given."""
_MAX_POWER = 1e12


def parse_signal(options: SimulationOptions, injected: InjectedSignalOptions) -> SignalSetting:
    """Return the signal to simulate: the correlated noise, and what is added to it."""
    return SignalSetting(
        tuple(parse_numbers(options.rho, "--rho")),
        options.seed,
        None if options.bandpass is None else _parse_bandpass(options.bandpass),
        tuple(map(_parse_tone, injected.tone or [])),
        None if injected.comb is None else _parse_comb(injected.comb),
        tuple(map(_parse_pulse, injected.pulse or [])),
        tuple(map(_parse_burst, injected.burst or [])),
    )


def _split_fields(
    text: str, n_needed: int, defaults: list[str], option: str, example: str
) -> list[str]:
    """Return the fields between colons: `n_needed` of them, then one for each of `defaults`.

    A field that has a default may be left out or empty.
    """
    fields = [field.strip() for field in text.split(":")]
    n_missing = n_needed + len(defaults) - len(fields)
    if not 0 <= n_missing <= len(defaults):
        raise UsageError(f"{option} {text!r} is not understood. Write it as {example}.")
    fallbacks = [""] * n_needed + defaults
    return [
        field or fallback
        for field, fallback in zip(fields + [""] * n_missing, fallbacks, strict=True)
    ]


def _parse_bare_number(text: str, maximum: float, name: str) -> float:
    """Return a number without a unit, from 0 to `maximum`. An error calls it `name`."""
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not 0 <= value <= maximum:
        raise UsageError(f"{name} is {text!r}. Give a plain number from 0 to {maximum:g}.")
    return value


def _parse_bandpass(text: str) -> tuple[Fraction, Fraction]:
    low, high = _split_fields(text, 2, [], "--bandpass", "2MHz:6MHz")
    return parse_quantity(low, "Hz", "--bandpass"), parse_quantity(high, "Hz", "--bandpass")


def _parse_tone(text: str) -> ToneSetting:
    frequency, power = _split_fields(text, 1, [_DEFAULT_TONE_POWER], "--tone", "1MHz:0.01")
    return ToneSetting(
        parse_quantity(frequency, "Hz", "--tone"),
        _parse_bare_number(power, _MAX_POWER, "--tone's power"),
    )


def _parse_comb(text: str) -> CombSetting:
    spacing, power, offset = _split_fields(
        text, 1, [_DEFAULT_TONE_POWER, "0"], "--comb", "1MHz:0.02:10kHz"
    )
    return CombSetting(
        parse_positive(spacing, "Hz", "--comb"),
        _parse_bare_number(power, _MAX_POWER, "--comb's power"),
        parse_quantity(offset, "Hz", "--comb"),
    )


def _parse_pulse(text: str) -> PulseSetting:
    period, duty, power, rho = _split_fields(text, 3, ["1"], "--pulse", "33.7ms:0.05:2:0.8")
    seconds, rhos = parse_period(period, "--pulse"), parse_numbers(rho, "--pulse")
    if len(rhos) > 1:
        raise UsageError(f"--pulse {text!r} has several values of ρ. Give one for all channels.")
    duty_cycle = Fraction(str(_parse_bare_number(duty, 1, "--pulse's duty")))
    return PulseSetting(
        seconds,
        duty_cycle * seconds,
        _parse_bare_number(power, _MAX_POWER, "--pulse's power"),
        rhos[0],
    )


def _parse_burst(text: str) -> BurstSetting:
    period, length, power, carrier = _split_fields(text, 3, [""], "--burst", "1ms:3us:1000:5.3MHz")
    burst = BurstSetting(
        parse_period(period, "--burst"),
        parse_positive(length, "s", "--burst"),
        _parse_bare_number(power, _MAX_POWER, "--burst's power"),
        parse_quantity(carrier, "Hz", "--burst's carrier") if carrier else None,
    )
    if burst.length > burst.period:
        raise UsageError(f"--burst {text!r} is longer than its period. Check their units.")
    return burst
