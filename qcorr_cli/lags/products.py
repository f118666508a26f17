"""Lag products of two signals along a track, in cells over which the delay barely drifts."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from qcorr_cli.arrays import Array, join, ratio
from qcorr_cli.delay.track import Track
from qcorr_cli.lags.response import N_PHASES, Response, phase_weights
from qcorr_cli.lags.signal import Signal, loops_for

_DRIFT_PER_CELL = 1 / 16
_SAMPLES_AT_ONCE = 1 << 19
_FINE_STEPS = 256
"""The fringe phase is exact at every so many samples, and linear between."""


@dataclass(frozen=True)
class Cells:
    """The last axis counts cells; lag products are (2 n_lags + 1, n_cells), for lags from −n_lags.

    Lag k pairs x[u] with y[u + shift + k], and the track lies at lag `fraction`.
    """

    n: Array
    time: Array
    """x's position at the middle."""
    shift: Array
    fraction: Array
    drift: Array
    frequency: Array
    """The fringe rate that was taken out of y."""
    counts: Array
    cross: Array
    auto_x: Array
    auto_y: Array
    """Mean products. y has been turned by the fringe phase."""
    middle_phase: Array
    harmonics: Array
    """⟨e^(ih(φ − middle_phase))⟩ over the valid samples, (N_PHASES / 2 + 1, n_cells)."""


def block_layout(length: int, cell_length: int, n_lags: int) -> tuple[int, int, int]:
    """Cells, blocks per cell and block length that cover `length` samples about evenly."""
    cell_length = -(-length // -(-length // cell_length))
    size = max(4096, (8 if n_lags <= 2048 else 4) << (n_lags - 1).bit_length())
    n_blocks = -(-cell_length // (size - n_lags))
    block = -(-cell_length // n_blocks)
    return -(-length // (n_blocks * block)), n_blocks, block


def fft_size(least: int) -> int:
    """A power of two is the fastest by enough to be worth some padding."""
    power = 1 << (least - 1).bit_length()
    return power if power < 1.15 * least else fft.next_fast_len(least, real=True)


def longest_cell(track: Track, positions: range, n_lags: int) -> int:
    rate = max(abs(track.rate_at(positions.start)), abs(track.rate_at(positions.stop)), 1e-15)
    return max(int(_DRIFT_PER_CELL / rate), 1024, 2 * n_lags)


def phasors(track: Track, starts: Array, length: int) -> tuple[Array, Array]:
    """e^(iφ) from each of y's `starts`, as the outer product of a coarse and a fine factor."""
    coarse = track.turns_at(starts[:, None] + np.arange(0.0, length, _FINE_STEPS)) % 1
    fine = track.frequency_at(starts + length / 2)[:, None] * np.arange(_FINE_STEPS) % 1
    return np.exp(2j * np.pi * coarse), np.exp(2j * np.pi * fine)


def turned(values: Array, coarse: Array, fine: Array, compiled: bool) -> Array:
    return loops_for(compiled).turn(values, coarse.astype(np.complex64), fine.astype(np.complex64))


def measure_cells(
    x: Signal, y: Signal, track: Track, positions: range, n_lags: int, cell_length: int
) -> Cells:
    """The signals must extend a little past `positions`: see `margin`."""
    cell_length = min(cell_length, longest_cell(track, positions, n_lags))
    n_cells, n_blocks, block = block_layout(len(positions), cell_length, n_lags)
    starts = positions.start + n_blocks * block * np.arange(n_cells)
    step = max(_SAMPLES_AT_ONCE // (n_blocks * block), 1)
    return join(
        [
            _measure(x, y, track, starts[i : i + step], positions.stop, (n_blocks, block), n_lags)
            for i in range(0, n_cells, step)
        ]
    )


def margin(length: int) -> int:
    """Samples by which the blocks may overhang a stretch of this length."""
    return length // 256 + 4


def _measure(
    x: Signal,
    y: Signal,
    track: Track,
    starts: Array,
    stop: int,
    blocks: tuple[int, int],
    n_lags: int,
) -> Cells:
    n_blocks, block = blocks
    length = n_blocks * block
    used = np.minimum(stop - starts, length)
    time = starts + (used - 1) / 2
    delay = track.shift_at(time)
    shift = np.rint(delay).astype(int)
    (a, a_valid), (b, b_valid) = x.rows(starts, length), y.rows(starts + shift, length)
    valid = None
    if a_valid is not None or b_valid is not None:
        valid = np.arange(length) < used[:, None]
        valid &= (True if a_valid is None else a_valid) & (True if b_valid is None else b_valid)
        a, b = a * valid, b * valid

    middle_phase = 2 * np.pi * (track.turns_at(time + shift) % 1)
    harmonics = np.ones((N_PHASES // 2 + 1, len(starts)), complex)
    if track.rotates:
        coarse, fine = phasors(track, starts + shift, length)
        b = turned(b, coarse, fine, x.compiled)
        harmonics = _harmonics(coarse * np.exp(-1j * middle_phase)[:, None], fine, valid, used)

    size = fft_size(block + n_lags)
    lags = np.arange(-n_lags, n_lags + 1)
    sums = _lag_sums(a, b, used, (*blocks, size), n_lags, x.compiled)
    if valid is None:
        last = used[:, None] - (used[:, None] - 1) // block * block
        counts = (used[:, None] - last) // block * np.maximum(block - np.abs(lags), 0)
        counts = counts + np.maximum(last - np.abs(lags), 0)
    else:
        spectra = fft.rfft(valid.reshape(-1, n_blocks, block).astype(np.float32), size)
        counts = np.rint(fft.irfft((np.abs(spectra) ** 2).sum(axis=1, dtype=float), size)[:, lags])
    n = used if valid is None else np.count_nonzero(valid, axis=1)
    # A lag with few products is tapered away instead of being scaled up.
    counts = np.maximum(counts, n[:, None] / 4)
    cross, auto_x, auto_y = (ratio(s, counts * x.levels.step.size).T for s in sums)
    return Cells(
        n=n,
        time=time,
        shift=shift,
        fraction=delay - shift,
        drift=track.rate_at(time) * used,
        frequency=track.frequency_at(time + shift),
        counts=counts.T,
        cross=cross,
        auto_x=auto_x,
        auto_y=auto_y,
        middle_phase=middle_phase,
        harmonics=harmonics,
    )


def _lag_sums(
    a: Array, b: Array, used: Array, blocks: tuple[int, int, int], n_lags: int, compiled: bool
) -> list[Array]:
    """Σ a[u] b*[u + k] within blocks, and the like for a and for b alone: (n_cells, n_lags)."""
    n_blocks, block, size = blocks
    step = min(max(_SAMPLES_AT_ONCE // (4 * len(a) * size), 4), n_blocks)
    both_real = not np.iscomplexobj(b)
    totals = np.zeros((len(a), 4, size // 2 + 1 if both_real else size), np.float32)
    buffers = [np.zeros((len(a), step, size), values.dtype) for values in (a, b)]
    for first in range(0, n_blocks, step):
        spectra = []
        for values, buffer in zip((a, b), buffers, strict=True):
            part = values.reshape(len(a), n_blocks, block)[:, first : first + step]
            padded = buffer[:, : part.shape[1]]
            padded[..., :block] = part
            for index in range(max((used[-1] - first * block) // block, 0), part.shape[1]):
                padded[-1, index, max(used[-1] - (first + index) * block, 0) :] = 0
            spectra.append(fft.rfft(padded) if both_real else fft.fft(padded))
        loops_for(compiled).add_products(*spectra, totals)
    spectra = [totals[:, 0] + 1j * totals[:, 1], totals[:, 2], totals[:, 3]]
    lags = np.arange(-n_lags, n_lags + 1)
    return [(fft.irfft(s, size) if both_real else fft.ifft(s))[:, -lags] for s in spectra]


def _harmonics(coarse: Array, fine: Array, valid: Array | None, used: Array) -> Array:
    n_coarse = coarse.shape[1]
    if valid is None:
        weights = np.clip(used[:, None] - _FINE_STEPS * np.arange(n_coarse), 0, _FINE_STEPS)
    else:
        weights = np.add.reduceat(valid, _FINE_STEPS * np.arange(n_coarse), axis=1, dtype=int)
    coarse_power = ratio(weights, weights.sum(axis=1, keepdims=True)).astype(complex)
    fine_power = np.full(fine.shape, 1 / _FINE_STEPS, complex)
    harmonics = np.ones((N_PHASES // 2 + 1, len(coarse)), complex)
    for order in range(1, len(harmonics)):
        coarse_power *= coarse
        fine_power *= fine
        harmonics[order] = coarse_power.sum(axis=1) * fine_power.sum(axis=1)
    return harmonics


def corrected_cross(cells: Cells, x: Signal, y: Signal, track: Track, products: Array) -> Array:
    """Normalized cross products as unquantized signals would give them."""
    linear = products / (x.gain * y.gain)
    # Elsewhere the curvature is below 1e-4 of the product, or lost in the cell's noise.
    curved = np.abs(linear) > np.maximum(0.02, 4 / np.sqrt(np.maximum(cells.n, 1)))
    if not curved.any():
        return linear
    response = Response.between(x, y, 2 * np.abs(linear).max())
    if not track.rotates:
        linear[curved] = response.invert(linear[curved])
        return linear
    lag, cell = np.nonzero(curved)
    weights = phase_weights(cells.harmonics.T)
    phases = cells.middle_phase[:, None] + 2 * np.pi * np.arange(N_PHASES) / N_PHASES
    for first in range(0, len(lag), 2048):
        k, c = lag[first : first + 2048], cell[first : first + 2048]
        linear[k, c] = response.invert_rotating(linear[k, c], phases[c], weights[c])
    return linear


def corrected_auto(products: Array, signal: Signal) -> Array:
    """Normalized products of one signal with itself, unrotated, with lag 0 in the middle."""
    linear = products / signal.gain**2
    if not np.iscomplexobj(signal.values):
        linear = linear.real
    linear[len(linear) // 2] = 0
    curved = np.abs(linear) > 0.02
    if curved.any():
        response = Response.between(signal, signal, np.abs(linear).max())
        linear[curved] = response.invert(linear[curved])
    linear[len(linear) // 2] = 1
    return linear
