"""Correlated Gaussian noise along a track. Any stretch can be made again from the seed alone."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from qcorr_cli.arrays import Array
from qcorr_cli.delay.track import Track

_KEYED_BLOCK = 1 << 14
_HALO = 1 << 12
"""Cutting the interpolating filter off here loses about 2e-5 of the correlation."""


@dataclass(frozen=True)
class Sky:
    """One channel's two inputs, each part of unit variance. Frequencies are in turns/sample."""

    seed: tuple[int, int]
    rho: complex
    is_complex: bool
    track: Track
    band: tuple[float, float] | None
    tones: list[tuple[float, float]]
    """Frequency, and power relative to the noise."""

    def inputs(self, start: int, stop: int) -> list[Array]:
        """x is the common signal; y is a share of it, delayed and turned, plus its own noise."""
        still = Track()
        x = self._shaped(0, start, stop, still, 1)
        y = self._shaped(0, start, stop, self.track, np.conj(self.rho))
        y += np.sqrt(1 - min(abs(self.rho) ** 2, 1)) * self._shaped(1, start, stop, still, 1)
        for frequency, power in self.tones:
            tone = np.sqrt(2 * power) * np.exp(
                2j * np.pi * (frequency * np.arange(start, stop) % 1)
            )
            x, y = (side + (tone if self.is_complex else tone.real) for side in (x, y))
        return [x, y.conj() if self.track.conjugate else y]

    def _white(self, source: int, start: int, stop: int) -> Array:
        first, last = start // _KEYED_BLOCK, -(-stop // _KEYED_BLOCK)
        blocks = [
            np.random.default_rng([*self.seed, source, block % 2**63]).standard_normal(
                _KEYED_BLOCK * (1 + self.is_complex)
            )
            for block in range(first, last)
        ]
        values = np.concatenate(blocks).view(complex if self.is_complex else float)
        return values[start - first * _KEYED_BLOCK : stop - first * _KEYED_BLOCK]

    def _shaped(self, source: int, start: int, stop: int, track: Track, gain: complex) -> Array:
        if track == Track() and self.band is None and (self.is_complex or not gain.imag):
            return self._white(source, start, stop) * (gain if self.is_complex else gain.real)
        # Within a block the drift is applied to first order, so it must stay small.
        rate = max(abs(track.rate_at(start)), abs(track.rate_at(stop)), 1e-12)
        length = 1 << int(np.clip(np.log2(0.03 / rate), 5, 15))
        size = fft.next_fast_len(length + 2 * _HALO, real=True)
        frequencies = fft.fftfreq(size)
        response = np.ones(size) if self.is_complex else 1.0 + np.sign(frequencies)
        if not self.is_complex and size % 2 == 0:
            response[size // 2] = 1
        if self.band:
            within = frequencies if self.is_complex else np.abs(frequencies)
            passed = (within >= self.band[0]) & (within < self.band[1])
            response *= passed / np.sqrt(max(passed.mean(), 1e-9))

        blocks = []
        for first in range(start // length * length, stop, length):
            times = first + np.arange(length)
            middle = track.delay_at(first + length / 2)
            begin = first - round(middle) - _HALO
            spectrum = fft.fft(self._white(source, begin, begin + size)) * response
            spectrum *= np.exp(-2j * np.pi * frequencies * (middle - round(middle)))
            values = fft.ifft(spectrum)[_HALO:][:length]
            if track.drifts:
                slope = fft.ifft(spectrum * (2j * np.pi * frequencies))[_HALO:][:length]
                values -= slope * (track.delay_at(times) - middle)
            blocks.append(values * gain * np.exp(-2j * np.pi * (track.turns_at(times) % 1)))
        values = np.concatenate(blocks)[start % length :][: stop - start]
        return values if self.is_complex else values.real
