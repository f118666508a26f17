"""Generate one channel's voltages at x and y: Gaussian noise, correlated along a delay polynomial.

Any range of samples can be made again from the seed alone, so a recording does not depend on the
chunks in which it is written.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from qcorr_cli.array_helpers import ComplexArray, InexactArray, IntArray, RealArray
from qcorr_cli.delay.delay_phase_polynomial import DelayPolynomial
from qcorr_cli.sampled_band import Band
from qcorr_cli.simulation.injected_signals import InjectedSignals

_SEEDED_BLOCK_SAMPLES = 1 << 14
"""The number of samples of white noise that are drawn from one seed."""
_FILTER_MARGIN_SAMPLES = 1 << 12
"""The reach of the interpolating filter. Cutting it off here loses about 2e-5 of the correlation.
"""
_MAX_DRIFT_SAMPLES = 0.03
"""The most that the delay may drift within one filtered block.

The drift is applied to first order, which errs by 1e-3 at the block's ends.
"""


@dataclass(frozen=True)
class ChannelSignal:
    """The analogue signal of one channel at x and at y.

    The steady noise has unit variance, in each of the real and imaginary parts if it is complex.
    Times are in samples, and frequencies in turns per sample.
    """

    seed: tuple[int, int]
    """The user's seed, and the channel's number."""
    rho: complex
    band: Band
    injected: InjectedSignals

    def inputs(self, start: int, stop: int, polynomial: DelayPolynomial) -> list[InexactArray]:
        """Return the voltages of x and y, each (stop − start,).

        Pulses come from the sky, and follow the delay polynomial. Tones and bursts are local, and
        do not.
        """
        times = np.arange(start, stop)
        x, y = self._correlated(0, start, stop, polynomial, self.rho)
        noise_id = 2
        for gate, power, rho in self.injected.pulses:
            x_pulse, y_pulse = self._correlated(noise_id, start, stop, polynomial, rho)
            x += np.sqrt(power) * gate.is_open(times) * x_pulse
            y += np.sqrt(power) * gate.is_open(times - polynomial.delay_at(times)) * y_pulse
            noise_id += 2
        for gate, power, frequency in self.injected.bursts:
            if frequency is None:
                burst = np.sqrt(power) * self._white(noise_id, start, stop)
            else:
                burst = self._tone(frequency, power, times)
            x, y = (side + gate.is_open(times) * burst for side in (x, y))
            noise_id += 1
        for frequency, power in self.injected.tones:
            tone = self._tone(frequency, power, times)
            x, y = x + tone, y + tone
        return [x, y.conj() if polynomial.conjugate else y]

    def _correlated(
        self, noise_id: int, start: int, stop: int, polynomial: DelayPolynomial, rho: complex
    ) -> tuple[InexactArray, InexactArray]:
        """Return x = s(t) and y = ρ* s(t − τ) exp(−2πi turns) + √(1 − |ρ|²) n(t).

        s is the noise numbered `noise_id`, and n the next one.
        """
        x = self._shaped(noise_id, start, stop, DelayPolynomial(), 1)
        y = self._shaped(noise_id, start, stop, polynomial, np.conj(rho))
        y += np.sqrt(1 - min(abs(rho) ** 2, 1)) * self._shaped(
            noise_id + 1, start, stop, DelayPolynomial(), 1
        )
        return x, y

    def _tone(self, frequency: float, power: float, times: IntArray) -> InexactArray:
        """Return a sinusoid at (n,) times, with a power relative to the steady noise."""
        tone = np.sqrt(2 * power) * np.exp(2j * np.pi * (frequency * times % 1))
        return tone if self.band.is_complex else tone.real

    def _white(self, noise_id: int, start: int, stop: int) -> InexactArray:
        """Return (stop − start,) samples of white noise, independent for each `noise_id`."""
        first, last = start // _SEEDED_BLOCK_SAMPLES, -(-stop // _SEEDED_BLOCK_SAMPLES)
        blocks = [
            np.random.default_rng([*self.seed, noise_id, block % 2**63]).standard_normal(
                _SEEDED_BLOCK_SAMPLES * (1 + self.band.is_complex)
            )
            for block in range(first, last)
        ]
        values = np.concatenate(blocks).view(complex if self.band.is_complex else float)
        return values[start - first * _SEEDED_BLOCK_SAMPLES : stop - first * _SEEDED_BLOCK_SAMPLES]

    def _shaped(
        self, noise_id: int, start: int, stop: int, polynomial: DelayPolynomial, gain: complex
    ) -> InexactArray:
        """Return white noise times `gain`, through the passband, delayed and turned by a
        polynomial.
        """
        is_complex = self.band.is_complex
        if (
            polynomial == DelayPolynomial()
            and self.injected.passband is None
            and (is_complex or not gain.imag)
        ):
            return self._white(noise_id, start, stop) * (gain if is_complex else gain.real)
        rate = max(abs(polynomial.rate_at(start)), abs(polynomial.rate_at(stop)), 1e-12)
        length = 1 << int(np.clip(np.log2(_MAX_DRIFT_SAMPLES / rate), 5, 15))
        size = fft.next_fast_len(length + 2 * _FILTER_MARGIN_SAMPLES, real=True)
        frequencies, response = self._response(size)
        # The drift's phase at a complex band's middle is applied exactly, as a turn.
        pivot = self.band.middle if is_complex else 0.0

        blocks: list[ComplexArray] = []
        for first in range(start // length * length, stop, length):
            times = first + np.arange(length)
            middle = polynomial.delay_at(first + length / 2)
            begin = first - round(middle) - _FILTER_MARGIN_SAMPLES
            spectrum = fft.fft(self._white(noise_id, begin, begin + size)) * response
            spectrum *= np.exp(-2j * np.pi * frequencies * (middle - round(middle)))
            values, turns = (
                fft.ifft(spectrum)[_FILTER_MARGIN_SAMPLES:][:length],
                polynomial.turns_at(times),
            )
            if polynomial.drifts:
                slope = fft.ifft(spectrum * (2j * np.pi * (frequencies - pivot)))[
                    _FILTER_MARGIN_SAMPLES:
                ][:length]
                drift = polynomial.delay_at(times) - middle
                values, turns = values - slope * drift, turns + pivot * drift
            blocks.append(values * gain * np.exp(-2j * np.pi * (turns % 1)))
        values = np.concatenate(blocks)[start % length :][: stop - start]
        return values if is_complex else values.real

    def _response(self, size: int) -> tuple[RealArray, RealArray]:
        """Return the frequency and the gain at each of an FFT's `size` points.

        The gains turn real noise into its analytic signal.
        """
        frequencies = fft.fftfreq(size)
        if self.band.is_complex:
            frequencies, response = frequencies + (frequencies < self.band.low), np.ones(size)
        else:
            response = 1.0 + np.sign(frequencies)
            if size % 2 == 0:
                response[size // 2] = 1
        if passband := self.injected.passband:
            within = frequencies if self.band.is_complex else np.abs(frequencies)
            passed = (within >= passband.low) & (within < passband.high)
            response *= passed / np.sqrt(max(passed.mean(), 1e-9))
        return frequencies, response
