"""Look for a peak in the plane of delay and fringe rate. Units are samples and turns/sample."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from qcorr_cli.arrays import Array
from qcorr_cli.delay.track import Track
from qcorr_cli.lags import products
from qcorr_cli.lags.signal import Signal

EDGE = 16
"""Lags beyond a tile's own, for interpolating a peak at its edge."""
_MAX_SEGMENTS = 512
_MAX_TILE_CELLS = 1 << 23
_MAP_WIDTH = 512


@dataclass(frozen=True)
class Tile:
    """A part of the plane that fits in memory, as offsets from the track."""

    delay: int
    half_width: int
    frequency: float
    half_range: float
    segment: int
    """Samples summed coherently: a quarter turn at the tile's edge."""
    n_segments: int

    @property
    def n_lags(self) -> int:
        return 2 * (self.half_width + EDGE) + 1

    @property
    def longest_block(self) -> int:
        return max(3 * self.n_lags, 8192)


def plan_tiles(length: int, max_delay: int, max_frequency: float, is_complex: bool) -> list[Tile]:
    n_rates = int(np.ceil(4 * max_frequency * length / _MAX_SEGMENTS))
    half_range = max_frequency / n_rates
    segment = max(int(min(1 / (4 * half_range), length / 8)), 1)
    n_segments = -(-length // segment)
    widest = min(_MAX_TILE_CELLS // (n_segments * (2 + 2 * is_complex)), 1 << 16)
    n_delays = max(-(-max_delay // widest), 1)
    half_width = -(-max_delay // n_delays)
    return [
        Tile(
            (2 * i + 1 - n_delays) * half_width,
            half_width,
            (2 * j + 1 - n_rates) * half_range,
            half_range,
            segment,
            n_segments,
        )
        for j in range(n_rates)
        for i in range(n_delays)
    ]


def segment_sums(
    x: Signal, y: Signal, track: Track, tile: Tile, positions: range, row_start: int
) -> tuple[int, Array, Array]:
    """The first segment's number, Σ x y* by segment and lag, and the products at each lag.

    The sums are analytic and twice oversampled: one per lag for real samples, else two. x must be
    zero outside `positions`, and y extend a block and the tile's lags past them.
    """
    is_complex = np.iscomplexobj(x.values)
    reach = tile.half_width + EDGE
    longest = min(tile.longest_block, 4 * products.longest_cell(track, positions, 0))
    per_segment = -(-tile.segment // longest)
    block = -(-tile.segment // per_segment)
    first, last = ((at - row_start) // tile.segment for at in (positions.start, positions.stop - 1))
    segments = np.repeat(np.arange(first, last + 1), per_segment)
    starts = (
        row_start
        + segments * tile.segment
        + np.tile(np.arange(per_segment) * block, last + 1 - first)
    )
    stops = np.minimum(starts + block, row_start + (segments + 1) * tile.segment)
    inside = (stops > positions.start) & (starts < positions.stop)
    segments, starts, stops = (
        segments[inside],
        starts[inside],
        np.minimum(stops[inside], positions.stop),
    )

    size = fft.next_fast_len(block + 2 * reach + 1, real=True)
    frequencies = (fft.fftfreq(size) if is_complex else fft.rfftfreq(size)).astype(np.float32)
    spectra = np.zeros((last + 1 - first, len(frequencies)), np.complex64)
    step = max((1 << 18) // size, 1)
    for chosen in (slice(i, i + step) for i in range(0, len(starts), step)):
        delay = track.shift_at(starts[chosen] + block / 2)
        shift = np.rint(delay).astype(int)
        at = starts[chosen, None] + np.arange(block)
        a = x.rows(starts[chosen], block)[0] * (
            (at >= positions.start) & (at < stops[chosen, None])
        )
        b = y.rows(starts[chosen] + shift - reach, block + 2 * reach)[0]
        if track.rotates:
            factors = products.phasors(track, starts[chosen] + shift - reach, b.shape[1])
            b = products.turned(b, *factors, x.compiled)
        cross = _transform(a, size, is_complex) * _transform(b, size, is_complex).conj()
        if track.drifts or (delay != shift).any():
            angle = (
                np.float32(-2 * np.pi) * (delay - shift).astype(np.float32)[:, None] * frequencies
            )
            cross *= np.cos(angle) + 1j * np.sin(angle)
        for segment, spectrum in zip(segments[chosen] - first, cross, strict=True):
            spectra[segment] += spectrum

    if is_complex:
        spectra = np.insert(spectra, [(size + 1) // 2] * size, 0, axis=1)
    n_points = (tile.n_lags - 1) * (1 + is_complex) + 1
    sums = fft.fft(spectra, size * (1 + is_complex))[:, :n_points] / size
    return first, sums, _overlap(x, y, track, positions, reach)


def _transform(values: Array, size: int, is_complex: bool) -> Array:
    if not np.iscomplexobj(values):
        return fft.rfft(values, size)
    return fft.fft(values, size)[:, : None if is_complex else size // 2 + 1]


def _overlap(x: Signal, y: Signal, track: Track, positions: range, reach: int) -> Array:
    n = float(len(positions))
    x_valid = x.rows(np.array([positions.start]), len(positions))[1]
    first = positions.start + round(track.shift_at(positions.start + n / 2)) - reach
    y_valid = y.rows(np.array([first]), len(positions) + 2 * reach)[1]
    if y_valid is None:
        return np.full(2 * reach + 1, n if x_valid is None else x_valid.sum())
    size = fft.next_fast_len(y_valid.size, real=True)
    ones = np.ones(len(positions)) if x_valid is None else x_valid[0] * 1.0
    return fft.irfft(fft.rfft(y_valid[0] * 1.0, size) * fft.rfft(ones, size).conj(), size)[
        : 2 * reach + 1
    ]


@dataclass(frozen=True)
class Peak:
    strength: float
    """|sum|² per product, in proportion to the squared signal-to-noise ratio."""
    delay: float
    frequency: float
    delays: Array
    frequencies: Array
    plane: Array
    """Strengths round the peak, (n_frequencies, n_delays), for drawing."""


def find_peak(sums: Array, overlap: Array, tile: Tile, is_complex: bool) -> Peak:
    """A tile's highest point, refined between grid points. `sums` is (n_segments, n_points)."""
    per_lag = 1 + is_complex
    lags = np.arange(sums.shape[1]) / per_lag - tile.half_width - EDGE
    overlap = np.interp(lags, np.arange(len(overlap)) - tile.half_width - EDGE, overlap)
    usable = (np.abs(lags) <= tile.half_width) & (overlap > max(overlap.max() / 100, 16))
    scale = (usable / np.maximum(overlap, 1)).astype(np.float32)
    size = fft.next_fast_len(2 * len(sums))
    frequencies = fft.fftfreq(size, tile.segment)
    rows = np.argsort(frequencies)
    rows = rows[np.abs(frequencies[rows]) <= tile.half_range + 0.5 / (size * tile.segment)]

    def plane(columns: slice) -> Array:
        spectrum = fft.fft(sums[:, columns], size, axis=0)[rows]
        return (spectrum.real**2 + spectrum.imag**2) * scale[columns]

    by_lag = np.concatenate(
        [plane(slice(i, i + 256)).max(axis=0) for i in range(0, len(lags), 256)]
    )
    column = int(by_lag.argmax())
    shown = slice(max(column - _MAP_WIDTH // 2, 0), column + _MAP_WIDTH // 2)
    picture = plane(shown)
    frequency = frequencies[rows[picture[:, column - shown.start].argmax()]]

    near = np.arange(max(column - EDGE, 0), min(column + EDGE + 1, len(lags)))
    times = np.arange(len(sums)) * tile.segment
    point, steps = float(column), np.linspace(-1, 1, 9)
    for zoom in 4.0 ** -np.arange(4):
        points, rates = point + zoom * steps, frequency + zoom * steps / (size * tile.segment)
        offset = near[:, None] - points
        # The sums fill half of their band: its middle half if complex, else from 0 to 1/2.
        kernel = np.sinc(offset) * np.cos(np.pi * offset / (2 * EDGE + 4)) ** 2
        kernel = kernel * np.exp(0.5j * np.pi * offset * (not is_complex))
        grid = np.abs(np.exp(-2j * np.pi * rates[:, None] * times) @ sums[:, near] @ kernel) ** 2
        best = np.unravel_index(grid.argmax(), grid.shape)
        frequency, point = rates[best[0]], points[best[1]]
    return Peak(
        strength=float(grid.max() * scale[column]),
        delay=tile.delay + point / per_lag - tile.half_width - EDGE,
        frequency=tile.frequency + frequency,
        delays=tile.delay + lags[shown][usable[shown]],
        frequencies=tile.frequency + frequencies[rows],
        plane=picture[:, usable[shown]],
    )


def false_alarm(snr: float, delay_extent: float, rate_extent: float) -> float:
    """The chance that noise exceeds `snr` somewhere in a continuous search.

    The expected Euler characteristic of a Rayleigh field's excursions. Each extent is the range
    searched × 2π × the rms spread of frequency, or of time, in the data.
    """
    level = max(snr, 1.5)
    shape = 1 + (delay_extent + rate_extent) * level / np.sqrt(2 * np.pi)
    shape += delay_extent * rate_extent * (level**2 - 1) / (2 * np.pi)
    return float(-np.expm1(-shape * np.exp(-(min(snr, level) ** 2) / 2)))
