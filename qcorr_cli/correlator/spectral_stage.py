"""Take a pair's packed samples through blocks and FFTs to summed spectra.

This one stage serves the FFT correlator, the bandpasses and their lines, and the fringe search.
Blocks are decoded and transformed a few at a time, between buffers that stay in the processor's
cache. `kernels/fft_products_reference.py` describes the arrays.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from qcorr_cli.array_helpers import IntArray, RealArray
from qcorr_cli.compilation.fft_plans import POINTS_AT_ONCE, fft_plan_for
from qcorr_cli.correlator.decoded_stream import DecodedStream
from qcorr_cli.correlator.kernels import fft_products_reference
from qcorr_cli.correlator.kernels.fft_products_reference import BLOCK, TARGET
from qcorr_cli.correlator.kernels.lag_products_reference import phase_slopes
from qcorr_cli.delay.delay_phase_polynomial import DelayPolynomial
from qcorr_cli.power_spectra import hann
from qcorr_cli.sampled_band import Band

N_CROSS_PRODUCTS, N_WITH_POWERS, N_WITH_SQUARES = 2, 4, 6
"""The numbers of products that are summed: Re and Im of X Y*; |X|² and |Y|²; |X|⁴ and |Y|⁴."""
_RUN_SAMPLES = 1 << 16
"""The samples within which blocks share a mean."""
_MAX_UNROTATED_TURNS = 0.05
"""The most that the fringe may turn in a block that is rotated as a whole, after its transform.

The amplitude is then 0.4% low, which neither a bandpass nor a search minds.
"""
_MAX_SHIFTED_FREQUENCY, _MAX_SHIFTED_FILL = 1 / 256, 0.8
"""The fastest fringe that is taken out by shifting X, and the most of a block that x may fill.

That saves a third of the FFTs of real samples. It loses under 4% of the SNR, and half that on
average, so it serves only to find a peak.
"""


@dataclass(frozen=True)
class FftBlocks:
    """The blocks of a pair that are to be transformed, in order of the sums that they add to."""

    size: int
    """The points in one FFT."""
    slices: IntArray
    """The runs of samples in the blocks, in order, with the columns X_AT to SLOPE."""
    means: RealArray
    """The values to subtract in each slice, (n_slices, x and y, Re and Im)."""
    blocks: IntArray
    """Each block's sum and how its spectra are turned, with the columns TARGET to X_SHIFT."""
    rotates: bool
    """True if y is rotated by the fringe phase before its transform."""
    taps: RealArray = field(default_factory=lambda: np.empty((0, 4), np.float32))
    """The weights that shift X by a fraction of a bin, (n_blocks, 4), or none."""

    @classmethod
    def along_model(
        cls,
        streams: tuple[DecodedStream, DecodedStream],
        polynomial: DelayPolynomial,
        size: int,
        starts: IntArray,
        stops: IntArray,
        targets: IntArray,
        reach: int = 0,
        n_for_mean: int = _RUN_SAMPLES,
    ) -> "FftBlocks":
        """Return a block for each interval of x, with the model's whole delay and phase taken out.

        y's samples go `reach` further at both ends, and so lag 0 comes out as lag `reach`.
        An offset that drifts or sticks would pass for a line, so each run of blocks has its own
        mean taken out. That rests on up to `n_for_mean` samples. With 0, the chunk's mean serves.
        """
        lengths, middles = stops - starts, (starts + stops) / 2
        delays = polynomial.shift_at(middles)
        shifts = np.rint(delays).astype(np.int64)
        y_starts, y_middles = starts + shifts - reach, middles + shifts
        frequencies, turns = polynomial.frequency_at(y_middles), polynomial.turns_at(y_middles) % 1
        rotates = bool((np.abs(frequencies) * lengths).max() > _MAX_UNROTATED_TURNS)
        numbers, bin_shifts, taps = np.arange(len(starts)), 0 * starts, np.empty((0, 4), np.float32)
        may_shift = streams[0].n_parts == 1 and lengths.max() <= _MAX_SHIFTED_FILL * size
        if rotates and may_shift and np.abs(frequencies).max() <= _MAX_SHIFTED_FREQUENCY:
            rotates, (bin_shifts, taps) = (
                False,
                _spectral_shifts(frequencies * size, lengths / size),
            )
            turns += frequencies * (delays - shifts)  # the fraction then turns y's frequencies
        first_turns = (turns - frequencies * (lengths / 2 + reach)) % 1
        places = starts, y_starts, lengths, lengths + 2 * reach, numbers, 0 * numbers
        phases = phase_slopes(first_turns * rotates), phase_slopes(frequencies * rotates)
        after = phase_slopes(-turns * (not rotates)), phase_slopes((shifts - delays) / size)
        means = np.empty((len(starts), 2, 2), np.float32)
        means[:] = [stream.means for stream in streams]
        if n_for_mean:
            _, firsts, runs = np.unique((starts - starts[0]) // _RUN_SAMPLES, True, True)
            spans = np.minimum(np.maximum.reduceat(stops, firsts) - starts[firsts], n_for_mean)
            for side, at in enumerate((starts[firsts], (starts + shifts)[firsts])):
                means[:, side] = streams[side].mean_values(at, at + spans)[runs]
        slices, blocks = np.array([*places, *phases]).T, np.array([targets, *after, bin_shifts]).T
        return cls(size, slices, means, blocks, rotates, taps)


def _spectral_shifts(in_bins: RealArray, fills: RealArray) -> tuple[IntArray, RealArray]:
    """Return the whole bins and the two complex weights that lower X by so many bins.

    x fills a share `fills` of each block from its start. The weights are those whose effect comes
    closest there to a steady rotation about x's middle, and they leave the noise as it was.
    """
    whole = np.floor(in_bins)
    overlap = np.sinc(fills)
    wanted = np.sinc(np.stack([in_bins - whole, in_bins - whole - 1]) * fills)
    weights = wanted - overlap * wanted[::-1]
    weights /= np.sqrt((weights**2).sum(axis=0) + 2 * overlap * weights.prod(axis=0))
    taps = weights * np.exp(1j * np.pi * (whole + np.arange(2)[:, None]) * fills)
    return whole.astype(np.int64), np.ascontiguousarray(taps.T, np.complex64).view(np.float32)


class SpectralStage:
    """The transforms of some blocks of a pair, in which both streams have unit variance."""

    def __init__(
        self,
        streams: tuple[DecodedStream, DecodedStream],
        blocks: FftBlocks,
        windowed: bool = False,
    ) -> None:
        """Plan the transforms. If `windowed`, each block is multiplied by a Hann window."""
        self._blocks, self._streams, size = blocks, streams, blocks.size
        is_real, compiled = streams[0].n_parts == 1, streams[0].compiled
        self.shares_transform = is_real and not blocks.rotates
        """True if x and y go through one transform, whose sums stop at half the sample rate."""
        n_at_once = max(POINTS_AT_ONCE // (size if self.shares_transform else 2 * size), 1)
        self._n_at_once = n_at_once if compiled else min(n_at_once, len(blocks.blocks))
        self._plans = [fft_plan_for("y", self._n_at_once, size, compiled)]
        if not self.shares_transform:
            self._plans.append(fft_plan_for("x", self._n_at_once, size, compiled, is_real))
        spreads = np.array([stream.spread for stream in streams])
        self._scales = ((0.5 if self.shares_transform else 1) / spreads).astype(np.float32)
        self._window = hann(size) if windowed else np.empty(0, np.float32)

    def sums_in_band(
        self, band: Band, n_products: int, n_sums_at_once: int
    ) -> Iterator[tuple[IntArray, RealArray]]:
        """Return the `sums` of the bins within a band, from zero frequency up and round."""
        size = self._blocks.size
        n_bins = size if band.is_complex else size // 2 + 1
        n_positive = round(band.high * size) if band.is_complex else n_bins
        return self.sums(n_products, n_bins, n_positive, n_sums_at_once)

    def sums(
        self,
        n_products: int,
        n_bins: int,
        n_positive: int,
        n_sums_at_once: int,
        moments: IntArray | None = None,
        step: int = 0,
    ) -> Iterator[tuple[IntArray, RealArray]]:
        """Yield the numbers of a few finished sums at a time, and those (n, n_products, n_bins).

        The bins from `n_positive` on are negative frequencies. `moments` receives each slice's
        `sum_moments` in steps of `step`.
        """
        kernels: Any = fft_products_reference
        streams: Any = self._streams
        if streams[0].compiled:
            from qcorr_cli.correlator.kernels import fft_products

            kernels, streams = fft_products, [stream.kernel_stream for stream in streams]
        y_out, y_spectra = self._plans[0].source.view(np.float32), self._plans[0].result
        x_out, x_spectra = y_out[:0], y_spectra[:0]
        if not self.shares_transform:
            x_out, x_spectra = self._plans[1].source.view(np.float32), self._plans[1].result
        buffers, means = (self._scales, self._window, x_out, y_out), self._blocks.means
        taps = self._blocks.taps
        moments = np.empty((0, 1, 6), np.int64) if moments is None else moments

        # Blocks are numbered anew within each call of the FFT, and sums within each yield.
        slices, blocks = self._blocks.slices.copy(), self._blocks.blocks.copy()
        numbers, ranks = np.unique(blocks[:, TARGET], return_inverse=True)
        groups, blocks[:, TARGET] = np.divmod(ranks, n_sums_at_once)
        in_call = (np.arange(len(blocks)) - np.searchsorted(groups, groups)) % self._n_at_once
        block_edges = np.append(np.flatnonzero(in_call == 0), len(blocks))
        slice_edges = np.searchsorted(slices[:, BLOCK], block_edges).tolist()
        slices[:, BLOCK] = in_call[slices[:, BLOCK]]
        call_edges = np.searchsorted(groups[block_edges[:-1]], np.arange(groups[-1] + 2)).tolist()
        edges = block_edges.tolist()
        for group in range(len(call_edges) - 1):
            finished = numbers[group * n_sums_at_once :][:n_sums_at_once]
            totals = np.zeros((len(finished), n_products, n_bins), np.float32)
            for call in range(call_edges[group], call_edges[group + 1]):
                own = slice(slice_edges[call], slice_edges[call + 1])
                kernels.fill_blocks(*streams, slices[own], means[own], *buffers, step, moments[own])
                for plan in self._plans:
                    plan.run()
                own = slice(edges[call], edges[call + 1])
                kernels.add_products(
                    x_spectra, y_spectra, blocks[own], taps[own], n_positive, totals
                )
            yield finished, totals
