"""Cut narrow bands out of a wide stream, as a digital down-converter would.

Blocks of the recorded samples are transformed, and each narrow band's bins are transformed back at
the lower rate. So the stream becomes what a station with the narrow channel's tuning would have
recorded, with the wide sampler's quantization noise added.
"""

import cmath
from dataclasses import dataclass, replace

import numpy as np

from qcorr_cli.array_helpers import ComplexArray, IntArray, RealArray, ratio, sum_by
from qcorr_cli.compilation.fft_plans import fft_plan_for
from qcorr_cli.correlator.decoded_stream import HELD_RMS, DecodedStream, round_into
from qcorr_cli.correlator.kernels.lag_products_reference import SPARE_VALUES
from qcorr_cli.correlator.quantization_correction import (
    MIN_ANALOGUE_SHARE,
    RHO_POINTS,
    PairCorrelations,
    QuantizerResponse,
)
from qcorr_cli.observation.common_band import Conversion
from qcorr_cli.recording.decimated_recording import DecimatedSamples
from qcorr_cli.sampled_band import Band

_TAPER_BINS = 6
"""The bins over which the gain falls at a band's edge. That costs under 0.1% of ρ."""
_MAX_HELD = 32000
"""The size at which converted values are clipped, to fit in 16 bits."""
_UNEVEN_NOISE = 0.25
"""The share of a sampler's noise that is allowed to follow the shape of its band."""


@dataclass(frozen=True)
class ConvertedStream:
    """A stream that has been cut to a narrower band."""

    stream: DecodedStream
    noise_spectrum: RealArray
    """The share of the recorded sampler's noise in each FFT bin of the converted samples."""
    n_recorded_parts: int


def down_convert(
    picked: DecodedStream,
    conversions: list[Conversion],
    band: Band,
    positions: range,
    conjugated: list[bool],
) -> list[ConvertedStream]:
    """Return a decimated stream at some positions, as cut to each of several bands.

    They share the transforms of the recorded samples. `band` is that of the converted samples.
    """
    samples = picked.samples
    assert isinstance(samples, DecimatedSamples)
    decimation, n_parts = samples.decimation, samples.recorded.coding.n_parts
    size, reach = decimation.block_length, decimation.block_length // 32
    recorded_size, step = int(size * decimation.ratio), size - 2 * reach
    weights = np.ascontiguousarray(picked.weights[:, [0, -1][:n_parts]])
    recorded = DecodedStream(samples.recorded, picked.stream, 0, weights, picked.compiled)
    forward = fft_plan_for("wide", 1, recorded_size, picked.compiled, n_parts == 1)
    back = fft_plan_for("narrow", 1, size, picked.compiled, not band.is_complex, True)
    series = forward.source.view(np.float32).reshape(-1, n_parts)
    filters = [_BandCut.of(own, band, size, recorded_size) for own in conversions]
    unit = HELD_RMS / picked.spread
    # A real signal has half of its power at negative frequencies.
    scale = unit / recorded_size * np.sqrt(picked.n_parts / n_parts)

    start, stop = positions.start + picked.origin, positions.stop + picked.origin
    held = [np.empty((len(positions), picked.n_parts), np.int16) for _ in conversions]
    for at in range(start // step * step, stop, step):
        first = decimation.recorded_number(at - reach)
        series[:] = recorded.values(first, first + recorded_size)[:, :-SPARE_VALUES].T
        forward.run()
        forward.result[0, 0] = 0  # the sampler's offset
        low, high = max(at, start), min(at + step, stop)
        for conversion, cut, values in zip(conversions, filters, held, strict=True):
            turns = conversion.phase + conversion.shift * (at - reach - picked.origin) % size / size
            cut.apply(forward.result[0], scale * cmath.exp(-2j * np.pi * turns), back.source[0])
            back.run()
            block = back.result.view(np.float32).reshape(size, -1)[low - at + reach :][: high - low]
            round_into(block, _MAX_HELD, values[low - start : high - start], picked.compiled)

    converted = []
    for cut, values, is_conjugated in zip(filters, held, conjugated, strict=True):
        noise = cut.noise_spectrum(band, size) / (recorded_size * n_parts / 2)
        if is_conjugated:
            values[:, 1] *= -1
            noise = np.roll(noise[::-1], 1)
        stream = replace(picked, means=(0.0, 0.0)).holding(positions, values, unit, rescale=True)
        converted.append(ConvertedStream(stream, noise, n_parts))
    return converted


@dataclass(frozen=True)
class _BandCut:
    """The bins of the recorded samples' transform that make up one narrow band."""

    runs: list[tuple[slice, slice]]
    """Each run of bins in that transform, and its place in the transform of the narrow band."""
    targets: IntArray
    """The bins of the latter, in order of frequency."""
    gains: RealArray
    taper: tuple[IntArray, ComplexArray]
    """Those of the `targets` whose gains are below 1, and their gains."""

    @classmethod
    def of(cls, conversion: Conversion, band: Band, size: int, recorded_size: int) -> "_BandCut":
        wide, shift = conversion.recorded_band, conversion.shift
        low = max(round(band.low * size), round(wide.low * recorded_size) - shift)
        high = min(round(band.high * size), round(wide.high * recorded_size) - shift)
        numbers = np.arange(low, high)
        gains = np.minimum(np.minimum(numbers - low, high - numbers) / _TAPER_BINS, 1)
        sources, targets = (numbers + shift) % recorded_size, numbers % size
        wraps = np.flatnonzero((np.diff(sources) != 1) | (np.diff(targets) != 1)) + 1
        runs = [
            (slice(sources[a], sources[a] + b - a), slice(targets[a], targets[a] + b - a))
            for a, b in zip([0, *wraps], [*wraps, len(numbers)], strict=True)
        ]
        taper = targets[gains < 1], gains[gains < 1].astype(np.complex64)
        return cls(runs, targets, gains.astype(np.float32), taper)

    def apply(self, spectrum: ComplexArray, factor: complex, out: ComplexArray) -> None:
        """Write the band's bins of a recorded `spectrum`, times a factor, and zeros elsewhere."""
        out.view(np.uint8).fill(0)  # several times as fast as a complex zero
        for source, target in self.runs:
            np.multiply(spectrum[source], np.complex64(factor), out=out[target])
        out[self.taper[0]] *= self.taper[1]

    def noise_spectrum(self, band: Band, size: int) -> RealArray:
        """Return the squared gain in each of `size` bins, shared between ± if they are real."""
        squares = np.zeros(size)
        squares[self.targets] = self.gains**2
        return squares if band.is_complex else (squares + np.roll(squares[::-1], 1)) / 2


def with_converted(
    pair: PairCorrelations, side: int, converted: ConvertedStream
) -> PairCorrelations:
    """Return a pair's correlations, set up for the linear correction of its converted `side`.

    The wide sampler's noise is taken as white, and so the narrow band has its share of it.
    """
    scale, subints = pair.scales[side], pair.subints
    n, power = (
        sum_by(own, pair.bin_numbers, pair.n_bins) for own in (subints.n, subints.powers[:, side])
    )
    recorded_power = converted.n_recorded_parts * scale.spread**2
    noise = (1 - scale.gain**2) * recorded_power * converted.noise_spectrum.sum()
    gain = np.sqrt(np.clip(1 - ratio(noise * n, power), MIN_ANALOGUE_SHARE, 1))
    scales, noise_spectra = list(pair.scales), list(pair.noise_spectra)
    scales[side], noise_spectra[side] = replace(scale, gain=gain), converted.noise_spectrum
    return replace(
        pair,
        scales=(scales[0], scales[1]),
        noise_spectra=(noise_spectra[0], noise_spectra[1]),
        is_linear=True,
    )


def linear_bias(
    pair: PairCorrelations, side: int, recorded_gain: float, share: float, size: RealArray
) -> RealArray:
    """Return how far the linear correction may leave a |ρ| of this `size` out, in each bin.

    The converted `side` holds a `share` of its recorded band. Quantization makes the measured
    correlation a curved function of the true one. And a band that is much stronger or weaker than
    the rest has more or less of its sampler's noise than the even share.
    """
    between_samplers = np.minimum(size * np.sqrt(share), 0.999)
    x, y = (replace(scale, gain=scale.part_gains.mean(axis=-1)) for scale in pair.scales)
    curves = QuantizerResponse.between(x, y, float(between_samplers.max())).curves[:, 0]
    bent = np.array(
        [np.interp(at, RHO_POINTS, own) for at, own in zip(between_samplers, curves, strict=True)]
    )
    uneven = np.abs(pair.scales[side].gain ** -2.0 - recorded_gain**-2)
    return size * (np.abs(ratio(bent, between_samplers, 1.0) - 1) + _UNEVEN_NOISE * uneven / 2)
