"""Correlated Gaussian noise along a track. Any stretch can be made again from the seed alone."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from qcorr_cli.arrays import ComplexArray, InexactArray, IntArray, RealArray
from qcorr_cli.delay.polynomials import DelayPolynomial
from qcorr_cli.frequency_band import Band
from qcorr_cli.simulation.injected_signals import InjectedSignals

_KEYED_BLOCK = 1 << 14
_HALO = 1 << 12
"""Cutting the interpolating filter off here loses about 2e-5 of the correlation."""
_MOST_DRIFT = 0.03
"""Samples within a block. It is applied to first order, which errs by 1e-3 at the block's ends."""


@dataclass(frozen=True)
class Sky:
    """One channel's two inputs. Each part of the steady noise has unit variance.

    Times are in samples, and frequencies in turns per sample.
    """

    seed: tuple[int, int]
    rho: complex
    band: Band
    extras: InjectedSignals

    def inputs(self, start: int, stop: int, polynomial: DelayPolynomial) -> list[InexactArray]:
        """x and y, each (stop − start,). Pulses follow the track; tones and bursts do not."""
        times = np.arange(start, stop)
        x, y = self._correlated(0, start, stop, polynomial, self.rho)
        source = 2
        for gate, power, rho in self.extras.pulses:
            x_pulse, y_pulse = self._correlated(source, start, stop, polynomial, rho)
            x += np.sqrt(power) * gate.is_open(times) * x_pulse
            y += np.sqrt(power) * gate.is_open(times - polynomial.delay_at(times)) * y_pulse
            source += 2
        for gate, power, frequency in self.extras.bursts:
            if frequency is None:
                burst = np.sqrt(power) * self._white(source, start, stop)
            else:
                burst = self._tone(frequency, power, times)
            x, y = (side + gate.is_open(times) * burst for side in (x, y))
            source += 1
        for frequency, power in self.extras.tones:
            tone = self._tone(frequency, power, times)
            x, y = x + tone, y + tone
        return [x, y.conj() if polynomial.conjugate else y]

    def _correlated(
        self, source: int, start: int, stop: int, polynomial: DelayPolynomial, rho: complex
    ) -> tuple[InexactArray, InexactArray]:
        """x = s(t), and y = ρ* s(t − τ) exp(−2πi turns) + √(1 − |ρ|²) n(t)."""
        x = self._shaped(source, start, stop, DelayPolynomial(), 1)
        y = self._shaped(source, start, stop, polynomial, np.conj(rho))
        y += np.sqrt(1 - min(abs(rho) ** 2, 1)) * self._shaped(
            source + 1, start, stop, DelayPolynomial(), 1
        )
        return x, y

    def _tone(self, frequency: float, power: float, times: IntArray) -> InexactArray:
        tone = np.sqrt(2 * power) * np.exp(2j * np.pi * (frequency * times % 1))
        return tone if self.band.is_complex else tone.real

    def _white(self, source: int, start: int, stop: int) -> InexactArray:
        first, last = start // _KEYED_BLOCK, -(-stop // _KEYED_BLOCK)
        blocks = [
            np.random.default_rng([*self.seed, source, block % 2**63]).standard_normal(
                _KEYED_BLOCK * (1 + self.band.is_complex)
            )
            for block in range(first, last)
        ]
        values = np.concatenate(blocks).view(complex if self.band.is_complex else float)
        return values[start - first * _KEYED_BLOCK : stop - first * _KEYED_BLOCK]

    def _shaped(
        self, source: int, start: int, stop: int, polynomial: DelayPolynomial, gain: complex
    ) -> InexactArray:
        """White noise through the passband, delayed and turned along the track."""
        is_complex = self.band.is_complex
        if (
            polynomial == DelayPolynomial()
            and self.extras.passband is None
            and (is_complex or not gain.imag)
        ):
            return self._white(source, start, stop) * (gain if is_complex else gain.real)
        rate = max(abs(polynomial.rate_at(start)), abs(polynomial.rate_at(stop)), 1e-12)
        length = 1 << int(np.clip(np.log2(_MOST_DRIFT / rate), 5, 15))
        size = fft.next_fast_len(length + 2 * _HALO, real=True)
        frequencies, response = self._response(size)
        # The drift's phase at a complex band's middle is applied exactly, as a turn.
        pivot = self.band.middle if is_complex else 0.0

        blocks: list[ComplexArray] = []
        for first in range(start // length * length, stop, length):
            times = first + np.arange(length)
            middle = polynomial.delay_at(first + length / 2)
            begin = first - round(middle) - _HALO
            spectrum = fft.fft(self._white(source, begin, begin + size)) * response
            spectrum *= np.exp(-2j * np.pi * frequencies * (middle - round(middle)))
            values, turns = fft.ifft(spectrum)[_HALO:][:length], polynomial.turns_at(times)
            if polynomial.drifts:
                slope = fft.ifft(spectrum * (2j * np.pi * (frequencies - pivot)))[_HALO:][:length]
                drift = polynomial.delay_at(times) - middle
                values, turns = values - slope * drift, turns + pivot * drift
            blocks.append(values * gain * np.exp(-2j * np.pi * (turns % 1)))
        values = np.concatenate(blocks)[start % length :][: stop - start]
        return values if is_complex else values.real

    def _response(self, size: int) -> tuple[RealArray, RealArray]:
        """Each bin's frequency and gain. Real noise becomes its analytic signal."""
        frequencies = fft.fftfreq(size)
        if self.band.is_complex:
            frequencies, response = frequencies + (frequencies < self.band.low), np.ones(size)
        else:
            response = 1.0 + np.sign(frequencies)
            if size % 2 == 0:
                response[size // 2] = 1
        if passband := self.extras.passband:
            within = frequencies if self.band.is_complex else np.abs(frequencies)
            passed = (within >= passband.low) & (within < passband.high)
            response *= passed / np.sqrt(max(passed.mean(), 1e-9))
        return frequencies, response
