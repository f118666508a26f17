"""Flags and remedies on real signals, as Markdown: python -m benchmarks.signals [SIGNAL ...]

The samples are made with numpy alone, and the truth is that of the analogue samples without the
interference.
"""

import itertools
import sys
import tempfile
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from scipy import fft

import qcorr_cli
from tests.support import correlated, noise, write_pair

RATE = 32_000_000
DELAY, FRINGE = 3.3, 7000.0
"""In samples and Hz."""
MODEL = {"delay": DELAY / RATE, "fringe_rate": FRINGE, "band_zero": "centre"}
WINDOW = {"sigma_window": "512samples"}
ALL_REMEDIES = {"remove": "tones"}, {"remove": "bursts"}, WINDOW
TOLERANCE, MODEL_TOLERANCE, WINDOW_TOLERANCE = 0.01, 0.003, 0.02
"""Of |ρ|(1 − ρ²); and more, of |ρ|, along a model and with a short --sigma-window."""


@dataclass(frozen=True)
class Sky:
    """Makes (2, n) analogue samples of each kind. Real and imaginary parts have a variance of 1."""

    random: np.random.Generator
    n: int
    is_complex: bool

    @property
    def time(self):
        return np.arange(self.n) / RATE

    def steady(self, rho):
        return correlated(self.random, self.n, rho, self.is_complex)

    def filtered(self, rho, gain):
        gains = gain(np.abs(fft.fftfreq(self.n, 1 / RATE)))
        values = fft.ifft(fft.fft(self.steady(rho)) * gains / np.sqrt(np.mean(gains**2)))
        return values if self.is_complex else values.real

    def pulsed(self, is_on, power, rho):
        """Unpolarized noise, and a pulse of its own power and ρ."""
        return self.steady(0) + np.sqrt(power) * is_on * self.steady(rho)

    def tones(self, frequencies, share):
        """Multiples of 10 kHz, so that they repeat."""
        time = np.arange(RATE // 10_000) / RATE
        waves = sum(np.exp(2j * np.pi * (f * time + self.random.random())) for f in frequencies)
        waves = np.resize(waves * np.sqrt(2 * share / len(frequencies)), self.n)
        return waves if self.is_complex else waves.real

    def sweep(self, frequency, drift, share):
        """A carrier whose frequency drifts by so many Hz per second."""
        wave = np.exp(2j * np.pi * (frequency + drift * self.time / 2) * self.time)
        return np.sqrt(2 * share) * (wave if self.is_complex else wave.real)

    def strays(self, values, share):
        """What replaces a few of y's samples with unrelated ones."""
        chosen = self.random.random(self.n) < share
        return chosen * (noise(self.random, self.n, self.is_complex) - values[1]) * [[0], [1]]


@dataclass(frozen=True)
class Signal:
    wanted: Callable
    """From a `Sky`."""
    remedies: tuple[dict, ...] = ALL_REMEDIES
    interference: Callable | None = None
    """From a `Sky` and the wanted samples."""
    options: dict = field(default_factory=dict)
    variants: tuple = tuple(itertools.product((2, 4, 8), (False, True), (False, True)))
    """The bits, whether the samples are complex, and whether they follow a delay model."""
    sizes: dict = field(default_factory=dict)
    """Fields of its `Case`s that differ from the usual."""
    offset: float = 0.0
    """The samplers' offset, in σ."""
    is_steady: bool = True
    """False if ρ differs between short integrations, so that their scatter means nothing."""


def _line(frequency):
    return 1.0 * (np.abs(frequency - 6.4e6) < 5e3)


def _maser(share):
    def make(sky):
        return share**0.5 * sky.filtered(0.8, _line) + (1 - share) ** 0.5 * sky.steady(0)

    return Signal(make, (), options={"keep_tones": True})


def _with_tones(frequencies, share, **more):
    return Signal(
        lambda sky: sky.steady(0.01),
        ({"remove": "tones"},),
        lambda sky, _: sky.tones(frequencies, share),
        **more,
    )


def _pulses(period, duty, power, rho, **more):
    return Signal(
        lambda sky: sky.pulsed(sky.time / period % 1 < duty, power, rho), (WINDOW,), **more
    )


def _changing(interference, remedy="tones"):
    """Interference that changes over three long integrations, none of which may borrow."""
    return Signal(
        lambda sky: sky.steady(0.01),
        ({"remove": remedy},),
        lambda sky, _: interference(sky),
        variants=(*TWO_BITS, (4, True, False), (2, True, True)),
        sizes={"n": 6_336_000, "integration_lengths": (64_000, 2_112_000)},
        is_steady=False,
    )


def _radar(sky):
    return sky.tones([5.3e6], 1000) * (np.arange(sky.n) % 32007 < 96)


def _station(sky):
    """A band that falls by 10 dB, and a noise diode that adds 5% to both inputs at 80 Hz."""
    diode = 0.05**0.5 * (sky.time * 80 % 1 < 0.5) * noise(sky.random, sky.n, sky.is_complex)
    return sky.filtered(0.01, lambda f: 10 ** (-f / 32e6)) + diode


COMB = 1e4 + 1e6 * np.arange(16)
TWO_BITS = (2, False, False), (2, False, True)
MANY_STREAMS = {"variants": TWO_BITS, "sizes": {"n_channels": 16}}
SIGNALS = {
    "white": Signal(lambda sky: sky.steady(0.3)),
    "coloured": Signal(lambda sky: sky.filtered(0.3, lambda f: 10 ** (-f / 16e6))),
    "drift": Signal(lambda sky: sky.steady(0.3) * np.linspace(0.95, 1.05, sky.n)),
    "comb": _with_tones(COMB, 0.02),
    "carrier": _with_tones([5.31e6], 0.005),
    "pulsar": _pulses(2e-3, 0.08, 2, 0.8),
    "diode": _pulses(2e-3, 0.5, 0.2, 1),
    "burst": _pulses(32e-3, 0.008, 9, 0.8, is_steady=False),
    "radar": Signal(
        lambda sky: sky.steady(0.01),
        ({"remove": "bursts"},),
        lambda sky, _: _radar(sky),
    ),
    "maser 5%": _maser(0.05),
    "maser 20%": _maser(0.2),
    "strays": Signal(
        lambda sky: sky.steady(0.999),
        ({"remove": "bursts"},),
        lambda sky, wanted: sky.strays(wanted, 1e-4),
        variants=tuple(itertools.product((2, 4, 8), (False, True), (False,))),
    ),
    "carrier starts": _changing(lambda sky: sky.tones([5.29e6], 0.01) * (sky.time > 0.09)),
    "carrier stops": _changing(lambda sky: sky.tones([5.29e6], 0.01) * (sky.time < 0.11)),
    "carrier drifts": _changing(lambda sky: sky.sweep(5.29e6, 6e4, 0.01)),
    "radar starts": _changing(lambda sky: _radar(sky) * (sky.time > 0.09), "bursts"),
    "radar stops": _changing(lambda sky: _radar(sky) * (sky.time < 0.11), "bursts"),
    "comb 0.2%": _with_tones(COMB, 0.002, **MANY_STREAMS),
    "comb 0.5%": _with_tones(COMB, 0.005, **MANY_STREAMS),
    "comb 2%": _with_tones(COMB, 0.02, **MANY_STREAMS),
    "station": Signal(
        _station,
        ({"remove": "tones"}, {"remove": "tones"} | WINDOW),
        lambda sky, _: sky.tones(COMB, 0.01),
        variants=TWO_BITS,
        sizes={"n": 2 * RATE, "integration_lengths": (RATE,)},
        offset=0.1,
    ),
}


@dataclass(frozen=True)
class Case:
    signal: str
    bits: int = 2
    is_complex: bool = False
    has_model: bool = False
    n: int = 2_048_000
    integration_lengths: tuple[int, ...] = 64_000, 2_048_000
    n_channels: int = 1

    def write(self, folder):
        """The two files, and the (2, n_channels, n) analogue samples without the interference."""
        signal = SIGNALS[self.signal]
        seed = list(SIGNALS).index(self.signal), self.bits, self.is_complex, self.has_model
        sky = Sky(np.random.default_rng([int(each) for each in seed]), self.n, self.is_complex)
        wanted, xs, ys = [signal.wanted(sky) for _ in range(self.n_channels)], [], []
        for own in wanted:
            x, y = own + signal.interference(sky, own) if signal.interference else own
            xs.append(x + signal.offset)
            ys.append((_along_model(y) if self.has_model else y) + signal.offset)
        step = 0.05 if self.bits == 8 else None  # with room for pulses, as stations leave
        return write_pair(Path(folder), xs, ys, self.bits, step=step), np.stack(wanted, axis=1)

    def correlate(self, paths, integration_length, **options):
        options |= SIGNALS[self.signal].options | (MODEL if self.has_model else {})
        with warnings.catch_warnings(action="ignore", category=qcorr_cli.QcorrWarning):
            return qcorr_cli.correlate(
                *paths, integration=f"{integration_length}samples", workers=1, **options
            )


def _along_model(y):
    frequency, is_complex = fft.fftfreq(len(y)), np.iscomplexobj(y)
    spectrum = fft.fft(y) * (1 if is_complex else 1 + np.sign(frequency))
    moved = fft.ifft(spectrum * np.exp(-2j * np.pi * frequency * DELAY))
    moved *= np.exp(-2j * np.pi * FRINGE * np.arange(len(y)) / RATE)
    return moved if is_complex else moved.real


def true_rho(values, integration_length):
    """The real part of each row's Σxy* / √(Σ|x|² Σ|y|²), by time and then by any channel."""
    x, y = values.reshape(*values.shape[:-1], -1, integration_length)
    return (np.vecdot(y, x).real / np.sqrt(np.vecdot(x, x).real * np.vecdot(y, y).real)).T.ravel()


@dataclass(frozen=True)
class Rows:
    """Each is (n_rows,)."""

    rho: np.ndarray
    error: np.ndarray
    flags: np.ndarray
    beyond: np.ndarray
    """Error bars by which ρ is wrong, beyond the tolerance."""
    moved: np.ndarray
    """Error bars by which a remedy moved ρ."""
    is_short: np.ndarray

    @classmethod
    def joined(cls, parts):
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))


def run(case: Case) -> tuple[Rows, Rows | None]:
    """As recorded, and with each remedy."""
    plain, cured = [], []
    with tempfile.TemporaryDirectory() as folder:
        paths, wanted = case.write(folder)
        for length in case.integration_lengths:
            for remedy in ({}, *SIGNALS[case.signal].remedies):
                rows = case.correlate(paths, length, **remedy)
                true = true_rho(wanted, length)
                share = TOLERANCE * (1 - true**2) + MODEL_TOLERANCE * case.has_model
                allowed = np.abs(true) * (share + WINDOW_TOLERANCE * ("sigma_window" in remedy))
                rho, error = np.array(rows["rho"]), np.array(rows["rho_err"])
                (cured if remedy else plain).append(
                    Rows(
                        rho,
                        error,
                        np.array(rows["flags"], str),
                        np.maximum(np.abs(rho - true) - allowed, 0) / error,
                        np.abs(rho - plain[-1].rho) / error if remedy else 0 * rho,
                        np.full(len(rho), length < 1_000_000),
                    )
                )
    return Rows.joined(plain), Rows.joined(cured) if cured else None


def _line_of(name: str, outcomes: list[tuple[Rows, Rows | None]]) -> tuple[str, np.ndarray]:
    """A line of the table, and how far out each unflagged row is."""
    plain = Rows.joined([own for own, _ in outcomes])
    short = [(own.rho[own.is_short], own.error[own.is_short]) for own, _ in outcomes]
    flagged, unflagged = plain.flags != "", [plain.beyond[plain.flags == ""]]
    cells = [
        name,
        f"{flagged[plain.is_short].mean():.1%}" if plain.is_short.any() else "–",
        f"{flagged[~plain.is_short].mean():.0%}",
        f"{unflagged[0].max():.1f}" if len(unflagged[0]) else "–",
        "–",
    ]
    if SIGNALS[name].is_steady and plain.is_short.any():
        squares = [np.var(rho, ddof=1) / np.mean(error**2) for rho, error in short]
        cells[-1] = f"{np.sqrt(np.mean(squares)):.2f}"
    if SIGNALS[name].remedies:
        cured = Rows.joined([own for _, own in outcomes])
        unflagged.append(cured.beyond[cured.flags == ""])
        cells += [f"{np.mean(cured.flags != ''):.1%}", f"{cured.beyond.max():.1f}"]
        cells.append(f"{cured.moved.max():.2f}" if SIGNALS[name].remedies is ALL_REMEDIES else "–")
    return f"| {' | '.join(cells + ['–'] * (8 - len(cells)))} |", np.concatenate(unflagged)


def main(names: list[str]) -> None:
    print(
        "| Signal | Short rows flagged | Long rows flagged | Worst unflagged | Scatter ÷ error "
        "| Remedy: flagged | Remedy: worst | Remedy: moves ρ |\n|---|" + "--:|" * 7
    )
    unflagged = []
    with ProcessPoolExecutor() as pool:
        for name in names:
            cases = [Case(name, *each, **SIGNALS[name].sizes) for each in SIGNALS[name].variants]
            outcomes = list(pool.map(run, cases))
            line, own = _line_of(name, outcomes)
            print(line, flush=True)
            unflagged.append(own)
            for case, both in zip(cases, outcomes, strict=True):
                for kind, rows in zip(("as recorded", "with a remedy"), both, strict=True):
                    if rows and (n := np.sum((rows.beyond > 5) & (rows.flags == ""))):
                        print(f"  {n} unflagged rows beyond 5σ, {kind}: {case}", file=sys.stderr)
    beyond = np.concatenate(unflagged)
    print(
        f"\nOf {len(beyond):,} unflagged rows, {np.sum(beyond > 5)} lie beyond 5σ and the "
        f"tolerance, and {np.sum(beyond > 6)} beyond 6σ."
    )


if __name__ == "__main__":
    main(sys.argv[1:] or list(SIGNALS))
