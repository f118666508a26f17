"""Gaussian signals with known spectra, the errors that theory gives them, and the 5% limit.

The tests in this folder hold each error that qcorr prints from both sides. They compare it with a
closed form where there is one, and else with the scatter of many rows. `pytest -rP` shows every
ratio with its standard error.
"""

import zlib
from dataclasses import astuple, dataclass

import numpy as np
import pytest
from scipy import fft
from scipy.special import ndtr

from tests.support import STEPS

RATE = 32_000_000
TOLERANCE = 0.05
FEWEST_VALUES = 2000
"""The scatter of so many Gaussian values is known to 1.6%, a third of the tolerance."""

DIRECTIONS = {"rho": 1, "rho_imag": 1j}
"""Of the two columns of ρ, in the complex plane."""

MASER_WIDTH = 20e3
MASER_COHERENCE = 0.6
PULSE_PERIOD = 8000
"""In samples. The pulse fills the first half of each period."""
PULSE_POWER = 3.0
"""Over the power between pulses."""
BANDPASSES = {
    "white": np.ones_like,
    "sloped": lambda frequency: 10 ** (-np.abs(frequency) / 16e6),
    "narrow": lambda frequency: 0.002 + np.exp(-0.5 * ((frequency - 3e6) / 1.2e6) ** 2),
}


@dataclass(frozen=True)
class Baseline:
    """The signals of two stations. Each channel is an independent draw of the same statistics."""

    rho: complex
    """The coherence of the continuum."""
    bits: int = 2
    is_complex: bool = False
    """A complex band is centred on zero."""
    bandpass: str = "white"
    n_channels: int = 16
    n_samples: int = 512_000
    delay: float = 0.0
    fringe_rate: float = 0.0
    masers: tuple[float, ...] = ()
    """The frequencies of narrow lines of noise, which have a Gaussian profile."""
    maser_power: float = 0.2
    """The share of the power in all masers together."""
    pulse_rho: complex | None = None
    """The coherence during a pulse, if there is one."""
    interference: str = ""
    """Either "tones" or "bursts", which both stations receive."""

    def __post_init__(self):
        if self.fringe_rate * self.n_samples % RATE:
            raise ValueError("the fringe must make whole turns in the recording")

    def frequencies(self, n_samples):
        """Of a transform of so many samples, in Hz."""
        return (fft.fftfreq if self.is_complex else fft.rfftfreq)(n_samples, 1 / RATE)

    def spectra(self, frequency, rho=None):
        """Return either station's power spectrum, with a mean of 1, and the cross spectrum."""
        power = BANDPASSES[self.bandpass](frequency)
        power = power / power.mean()
        cross = power * (self.rho if rho is None else rho)
        if not self.masers:
            return power, cross
        sigma = MASER_WIDTH / np.sqrt(8 * np.log(2))
        lines = sum(np.exp(-0.5 * ((frequency - centre) / sigma) ** 2) for centre in self.masers)
        lines *= self.maser_power / lines.mean()
        rest = 1 - self.maser_power
        return rest * power + lines, rest * cross + MASER_COHERENCE * lines

    def signals(self):
        """Return x and y as (2, n_channels, n_samples), with a variance of 1 in each part.

        The seed follows from the fields, so nobody chooses it.
        """
        random = np.random.default_rng(zlib.crc32(repr(astuple(self)).encode()))
        signals, time = self._steady(random, self.rho), np.arange(self.n_samples)
        if self.pulse_rho is not None:
            pulse = PULSE_POWER**0.5 * self._steady(random, self.pulse_rho)
            signals = np.where(time % PULSE_PERIOD < PULSE_PERIOD // 2, pulse, signals)
            signals /= ((1 + PULSE_POWER) / 2) ** 0.5
        if self.interference == "tones":
            signals += sum(0.15 * np.cos(2 * np.pi * f / RATE * time) for f in (3.01e6, 11.01e6))
        if self.interference == "bursts":
            in_burst = time % 7919 < 100
            signals[..., in_burst] += 10 * random.standard_normal((self.n_channels, in_burst.sum()))
        return signals

    def _steady(self, random, rho):
        frequency = self.frequencies(self.n_samples)
        power, cross = self.spectra(frequency, rho)
        shape = 2, self.n_channels, 2 * len(frequency)
        spectra = random.standard_normal(shape, np.float32).view(np.complex64)
        shared = np.conj(cross / power) * np.exp(-2j * np.pi * frequency * self.delay)
        spectra[1] *= np.sqrt(1 - np.abs(shared) ** 2).astype(np.float32)
        spectra[1] += spectra[0] * shared.astype(np.complex64)
        spectra *= np.sqrt(power if self.is_complex else power / 2).astype(np.float32)
        spectra[1] = np.roll(spectra[1], -round(self.fringe_rate * self.n_samples / RATE), axis=-1)
        return (fft.ifft if self.is_complex else fft.irfft)(spectra, norm="ortho")

    def n_fourier(self, n_samples):
        """Return how many independent complex Fourier components so many samples hold."""
        return n_samples if self.is_complex else n_samples / 2

    def unquantized_error(self, n_samples, direction=1, response=np.ones_like):
        """Return the standard error of ρ's part along a direction, 1 or 1j for Re or Im.

        `response` gives each frequency's weight. At 8 bits, quantization adds about 1% to this
        error at most, for |ρ| up to 0.95.
        """
        frequency = self.frequencies(1 << 16)
        power, cross = self.spectra(frequency)
        weight = response(frequency) / np.mean(response(frequency) * power)
        cross = cross * np.conj(direction)
        variance = component_variance(power, cross, np.mean(weight * cross).real)
        return np.sqrt(np.mean(weight**2 * variance) / self.n_fourier(n_samples))


def component_variance(power, cross, rho):
    """Return the variance that one Fourier component adds to a normalized correlation of `rho`.

    To first order it adds Re(X Y*) − ρ (|X|² + |Y|²) / 2. That is a Hermitian form A in complex
    Gaussians of covariance C, so its variance is the trace of (A C)².
    """
    form = np.array([[-rho, 1], [1, -rho]]) / 2
    covariance = np.moveaxis(np.array([[power, cross], [np.conj(cross), power]]), (0, 1), (-2, -1))
    product = form @ covariance
    return np.einsum("...ij,...ji", product, product).real


def nominal_thresholds(bits):
    """In σ, as the recordings are written."""
    return STEPS[bits] * np.arange(1 - 2 ** (bits - 1), 2 ** (bits - 1))


def efficiency(bits):
    """Return the squared correlation of a Gaussian with the centroid of its level."""
    edges = np.array([-8, *nominal_thresholds(bits), 8])
    return np.sum(np.diff(np.exp(-(edges**2) / 2)) ** 2 / np.diff(ndtr(edges))) / (2 * np.pi)


def cell_probabilities(rho, x_thresholds, y_thresholds):
    """Return the chance of each pair of levels, by integrating y's distribution over x."""
    nodes, weights = np.polynomial.legendre.leggauss(150)
    edges = np.array([-8, *x_thresholds, 8])
    half_widths = np.diff(edges)[:, None] / 2
    x = edges[:-1, None] + half_widths * (1 + nodes)
    density = np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi) * weights * half_widths
    y_edges = np.array([-np.inf, *y_thresholds, np.inf])
    given_x = np.diff(ndtr((y_edges - rho * x[..., None]) / np.sqrt(1 - rho**2)))
    return np.einsum("in,inj->ij", density, given_x)


def bound(rho, bits, sigma="fit"):
    """Return the Cramér–Rao bound on ρ from one pair of real samples. `bits` may be None."""
    if bits == 1:
        return np.sqrt((np.pi**2 / 4 - np.arcsin(rho) ** 2) * (1 - rho**2))
    if bits in (8, None):
        return (1 - rho**2) / np.sqrt(1 + rho**2 * (sigma == "known"))

    # By symmetry, the samplers' offsets say nothing of ρ. Their scales do.
    def table(change):
        thresholds = nominal_thresholds(bits)
        return cell_probabilities(rho + change[0], *np.outer(1 + change[1:], thresholds)).ravel()

    step = 1e-5
    changes = step * np.eye(3)[: 3 if sigma == "fit" else 1]
    slopes = np.array([(table(change) - table(-change)) / (2 * step) for change in changes])
    information = slopes / np.maximum(table(np.zeros(3)), 1e-14) @ slopes.T
    return np.sqrt(np.linalg.inv(information)[0, 0])


def assert_near_one(ratio, standard_error):
    report = f"error / truth = {ratio:.3f} ± {standard_error:.3f}"
    print(report)
    assert abs(ratio - 1) <= TOLERANCE, report


def assert_matches_theory(errors, expected):
    """Hold the rms of the printed errors to the expected error, or to one for each."""
    squares = np.ravel(np.asarray(errors) / expected) ** 2
    ratio = np.sqrt(squares.mean())
    assert_near_one(ratio, squares.std() / np.sqrt(len(squares)) / (2 * ratio))


def assert_matches_scatter(values, errors):
    """Hold the rms of the printed errors to the standard deviation of independent values.

    Along the first axis the true value is the same. Along any other it may differ.
    """
    values, errors = np.asarray(values), np.asarray(errors)
    if values.size < FEWEST_VALUES:
        raise ValueError(f"the scatter of {values.size} values cannot be held to 5%")
    found = (values - values.mean(axis=0)) ** 2 * len(values) / (len(values) - 1)
    claimed = errors**2
    ratio = np.sqrt(claimed.mean() / found.mean())
    influence = (claimed / claimed.mean() - found / found.mean()) / 2
    assert_near_one(ratio, ratio * influence.std() / np.sqrt(values.size))


def each_column(cases, columns, known_faults=None):
    """Parametrize a test by `case` and `column`.

    `columns` is a list, or a function that gives a case's list. `known_faults` maps a case and a
    column to what was measured, where qcorr's error is off by more than the tolerance.
    """
    unused, parameters = dict(known_faults or {}), []
    for case in cases:
        for column in columns(case) if callable(columns) else columns:
            reason = unused.pop((case, column), None)
            marks = [known_fault(reason)] if reason else []
            parameters.append(pytest.param(case, column, marks=marks, id=f"{case}-{column}"))
    assert not unused, f"no such cases: {unused}"
    return pytest.mark.parametrize(("case", "column"), parameters)


def known_fault(reason):
    """Mark a test of an error that is really off. It fails once that error is mended."""
    return pytest.mark.xfail(strict=True, raises=AssertionError, reason=reason)
