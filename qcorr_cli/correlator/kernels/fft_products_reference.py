"""Fill the spectral stage's blocks and multiply their spectra, in plain numpy.

These are the reference implementations of the kernels in `fft_products.py`. Two real series that
need no fringe rotation share one transform, as x + iy. Otherwise x has its own, which is real if x
is, and y times e^(iφ) has another.
"""

from typing import Any, Protocol

import numpy as np

from qcorr_cli.array_helpers import ComplexArray, IntArray, RealArray
from qcorr_cli.correlator.kernels import lag_products_reference
from qcorr_cli.correlator.kernels.count_table_plan import PARTS

PHASE_BITS = 12
"""The bits to which a phase is rounded. Its steps then leave spurs below −65 dB."""
PHASORS = np.exp(2j * np.pi * np.arange(1 << PHASE_BITS) / (1 << PHASE_BITS)).astype(np.complex64)
FINE_STEPS = 256
"""The samples or frequencies between coarse phasors, each of which is multiplied by a fine ramp."""
X_AT, Y_AT, X_LENGTH, Y_LENGTH, BLOCK, OFFSET, PHASE, SLOPE = range(8)
"""The columns of `slices`, which are the runs of samples that make up the blocks.

They are a slice's first position and its length in x and in y, its block, its offset in that block,
the fringe phase at its first sample of y, and that phase's change per sample. x is no longer than
y. Phases are in turns × 2³².
"""
TARGET, CROSS_PHASE, CROSS_SLOPE, X_SHIFT = range(4)
"""The columns of `blocks`: the sum that a block adds to, the phase by which its cross spectrum is
turned at zero frequency and for each bin above that, and the bins by which X is lowered."""


class Series(Protocol):
    """A stream whose values can be read by position."""

    def values(self, start: int, stop: int, /) -> IntArray:
        """Return the values as (n_parts, stop − start or more), with zeros for invalid samples."""


def phasor_number(phase: Any) -> Any:
    """Return the index of the nearest of PHASORS to a phase in turns × 2³²."""
    return phase + (1 << 31 - PHASE_BITS) >> 32 - PHASE_BITS & (1 << PHASE_BITS) - 1


def _rotated(real: RealArray, imag: RealArray, phase: int, slope: int) -> tuple[Any, Any]:
    """Return the parts of (real + i imag) × e^(iφ), where φ rises by `slope` from `phase`."""
    coarse, fine = np.divmod(np.arange(len(real)), FINE_STEPS)
    first = PHASORS[phasor_number(phase + slope * FINE_STEPS * coarse)]
    ramp = PHASORS[phasor_number(slope * fine)]
    cos = first.real * ramp.real - first.imag * ramp.imag
    sin = first.real * ramp.imag + first.imag * ramp.real
    return real * cos - imag * sin, real * sin + imag * cos


def fill_blocks(
    x: Series,
    y: Series,
    slices: IntArray,
    means: RealArray,
    scales: RealArray,
    window: RealArray,
    x_out: RealArray,
    y_out: RealArray,
    step: int,
    moments: IntArray,
) -> None:
    """Copy slices of x and y into the FFTs' inputs: centred, scaled, rotated, padded and windowed.

    The inputs are (n_blocks, n_floats), and complex values are two floats each. `x_out` is empty if
    x shares the transform of y. `means` are (n_slices, 2, 2), by side and then by part. `scales`
    has a factor for each side, and `window` one for each sample of a block, or none.

    Unless `moments` is empty, each slice's `sum_moments` are added to it, (n_slices, n_tables, 6).
    In those the phase is steady for `step` samples.
    """
    x_out[:], y_out[:] = 0, 0
    n_blocks, size = len(y_out), y_out.shape[1] // 2
    y_parts = y_out.reshape(n_blocks, size, 2)
    x_parts = x_out.reshape(n_blocks, size, -1) if len(x_out) else y_parts
    # One call decodes many short slices in the time that it takes for one.
    firsts = slices[:, [X_AT, Y_AT]].min(axis=0)
    ends = (slices[:, [X_AT, Y_AT]] + slices[:, [X_LENGTH, Y_LENGTH]]).max(axis=0)
    is_compact = (ends - firsts).max() <= 4 * n_blocks * size
    decoded = [x.values(firsts[0], ends[0]), y.values(firsts[1], ends[1])] if is_compact else []
    for index, row in enumerate(slices.tolist()):
        raw, centred = [], []
        for side, series in enumerate((x, y)):
            at, n = row[X_AT + side], row[X_LENGTH + side]
            values = decoded[side][:, at - firsts[side] :] if decoded else series.values(at, at + n)
            raw.append(values[:, :n])
            floats = (raw[-1] - means[index, side, : len(values), None]) * scales[side]
            centred.append(np.where(raw[-1] != 0, floats, np.float32(0)))
        a, b = centred
        x_parts[row[BLOCK], row[OFFSET] :][: row[X_LENGTH], : len(a)] = a.T
        target = y_parts[row[BLOCK], row[OFFSET] :][: row[Y_LENGTH]]
        if len(x_out):
            imag = b[1] if len(b) == 2 else np.zeros_like(b[0])
            target[:, 0], target[:, 1] = _rotated(b[0], imag, row[PHASE], row[SLOPE])
        else:
            target[:, 1] = b[0]
        place = np.array([[0, 0, row[X_LENGTH], row[SLOPE]]])
        for table, (i, j) in enumerate(PARTS[: moments.shape[1]] if len(moments) else ()):
            sums = lag_products_reference.sum_moments(raw[0][i], raw[1][j], place, step)
            moments[index, table] += sums[0]
    if len(window):
        y_parts *= window[:, None]
        if len(x_out):
            x_parts *= window[:, None]


def _mirrored(spectrum: ComplexArray, size: int, numbers: IntArray) -> ComplexArray:
    """Return the conjugate of a spectrum at the opposite frequencies to some bins."""
    return spectrum[-numbers % size].conj()


def add_products(
    x_spectra: ComplexArray,
    y_spectra: ComplexArray,
    blocks: IntArray,
    taps: RealArray,
    n_positive: int,
    totals: RealArray,
) -> None:
    """Add the products of each block's spectra to `totals`, (n_targets, 2 or 4 or 6, n_bins).

    The products are Re X Y*, Im X Y*, |X|², |Y|², |X|⁴ and |Y|⁴. The bins from `n_positive` on are
    negative frequencies. If `x_spectra` is empty, `y_spectra` are those of (x + iy) / 2.
    Unless `taps` is empty, X[k] is then the sum of two bins from k + X_SHIFT on, with the complex
    weights in `taps`, (n_blocks, 4).
    """
    size, (_, n_products, n_bins) = y_spectra.shape[1], totals.shape
    positive, negative = np.split(np.arange(n_bins), [n_positive])
    for index, (target, phase, slope, shift) in enumerate(blocks.tolist()):
        x: ComplexArray
        y = y_spectra[index, :n_bins]
        if not len(x_spectra):
            mirrored = _mirrored(y_spectra[index], size, np.arange(n_bins))
            x, y = y + mirrored, (y - mirrored) * np.complex64(-1j)
            if len(taps):
                numbers, (a, b, c, d) = np.arange(shift, shift + n_bins + 1), taps[index]
                near = y_spectra[index, numbers % size] + _mirrored(y_spectra[index], size, numbers)
                low, high = near[:-1], near[1:]
                x.real = (a * low.real - b * low.imag) + (c * high.real - d * high.imag)
                x.imag = (a * low.imag + b * low.real) + (c * high.imag + d * high.real)
        elif x_spectra.shape[1] < size:
            x = np.append(x_spectra[index, positive], _mirrored(x_spectra[index], size, negative))
        else:
            x = x_spectra[index, :n_bins]
        real, imag = x.real * y.real + x.imag * y.imag, x.imag * y.real - x.real * y.imag
        if phase or slope:
            halves = (np.s_[:n_positive], 0), (np.s_[n_positive:], n_positive - size)
            for half, first in halves:
                real[half], imag[half] = _rotated(
                    real[half], imag[half], phase + slope * first, slope
                )
        powers = [side.real * side.real + side.imag * side.imag for side in (x, y)]
        totals[target] += [real, imag, *powers, *(power * power for power in powers)][:n_products]
