"""The options of `simulate` to a typed request."""

import math
from fractions import Fraction

from qcorr_cli.errors import UsageError
from qcorr_cli.parsing import options
from qcorr_cli.parsing import synthetic_options as synthetic
from qcorr_cli.parsing.quantities import (
    parse_date,
    parse_length,
    parse_numbers,
    parse_period,
    parse_positive,
    parse_quantity,
)
from qcorr_cli.parsing.requests import parse_band_zero, parse_geometry, parse_model
from qcorr_cli.recording.frames.layout import parse_format
from qcorr_cli.request import Length, Model
from qcorr_cli.simulation.request import Burst, Comb, Framing, Pulse, Signal, Simulation, Tone

_TONE_POWER = "0.01"
_MAX_POWER = 1e12


def parse_simulation(
    names: list[str],
    given: synthetic.Simulating,
    extras: synthetic.Extras,
    framing: synthetic.Framing,
    model: options.Model,
    geometry: options.Geometry,
) -> Simulation:
    """What depends on the sample rate is checked later, once that is settled."""
    if (duration := parse_length(given.duration, "--duration")) == Length():
        raise UsageError("--duration all has no end here. Give a length, as 10ms.")
    if len(framing.format or []) > len(names):
        raise UsageError("--format is given more often than there are recordings. Give one each.")
    signal = Signal(
        tuple(parse_numbers(given.rho, "--rho")),
        given.seed,
        None if given.bandpass is None else _bandpass(given.bandpass),
        tuple(map(_tone, extras.tone or [])),
        None if extras.comb is None else _comb(extras.comb),
        tuple(map(_pulse, extras.pulse or [])),
        tuple(map(_burst, extras.burst or [])),
    )
    rate = framing.sample_rate
    layout = Framing(
        tuple(map(parse_format, framing.format or [])),
        given.channels,
        framing.bits,
        parse_positive(rate, "Hz", "--sample-rate") if rate else None,
        framing.threads,
        framing.complex,
        parse_band_zero(framing.band_zero),
    )
    return Simulation(
        tuple(names),
        signal,
        layout,
        None if given.start is None else parse_date(given.start, "--start"),
        duration,
        given.recorded_step,
        given.offset,
        parse_model(model) or Model(),
        parse_geometry(geometry),
    )


def _fields(text: str, n_needed: int, defaults: list[str], option: str, example: str) -> list[str]:
    """Those between colons. The last ones may be left out or empty."""
    fields = [field.strip() for field in text.split(":")]
    n_missing = n_needed + len(defaults) - len(fields)
    if not 0 <= n_missing <= len(defaults):
        raise UsageError(f"{option} {text!r} is not understood. Write it as {example}.")
    fallbacks = [""] * n_needed + defaults
    return [a or b for a, b in zip(fields + [""] * n_missing, fallbacks, strict=True)]


def _plain(text: str, most: float, name: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not 0 <= value <= most:
        raise UsageError(f"{name} is {text!r}. Give a plain number from 0 to {most:g}.")
    return value


def _bandpass(text: str) -> tuple[Fraction, Fraction]:
    low, high = _fields(text, 2, [], "--bandpass", "2MHz:6MHz")
    return parse_quantity(low, "Hz", "--bandpass"), parse_quantity(high, "Hz", "--bandpass")


def _tone(text: str) -> Tone:
    frequency, power = _fields(text, 1, [_TONE_POWER], "--tone", "1MHz:0.01")
    return Tone(
        parse_quantity(frequency, "Hz", "--tone"), _plain(power, _MAX_POWER, "--tone's power")
    )


def _comb(text: str) -> Comb:
    spacing, power, offset = _fields(text, 1, [_TONE_POWER, "0"], "--comb", "1MHz:0.02:10kHz")
    return Comb(
        parse_positive(spacing, "Hz", "--comb"),
        _plain(power, _MAX_POWER, "--comb's power"),
        parse_quantity(offset, "Hz", "--comb"),
    )


def _pulse(text: str) -> Pulse:
    period, duty, power, rho = _fields(text, 3, ["1"], "--pulse", "33.7ms:0.05:2:0.8")
    seconds, rhos = parse_period(period, "--pulse"), parse_numbers(rho, "--pulse")
    if len(rhos) > 1:
        raise UsageError(f"--pulse {text!r} has several values of ρ. Give one for all channels.")
    share = Fraction(str(_plain(duty, 1, "--pulse's duty")))
    return Pulse(seconds, share * seconds, _plain(power, _MAX_POWER, "--pulse's power"), rhos[0])


def _burst(text: str) -> Burst:
    period, length, power, carrier = _fields(text, 3, [""], "--burst", "1ms:3us:1000:5.3MHz")
    burst = Burst(
        parse_period(period, "--burst"),
        parse_positive(length, "s", "--burst"),
        _plain(power, _MAX_POWER, "--burst's power"),
        parse_quantity(carrier, "Hz", "--burst's carrier") if carrier else None,
    )
    if burst.length > burst.period:
        raise UsageError(f"--burst {text!r} is longer than its period. Check their units.")
    return burst
