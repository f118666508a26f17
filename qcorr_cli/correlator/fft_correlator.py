"""Sum lag products by Fourier transforms: the FFT (FX) correlator.

It takes any number of lags, any weights and any fringe rate. Blocks of samples are transformed
several at a time, between buffers that stay in the processor's cache. The fringe search uses the
same FFT plans.
"""

import threading
from collections.abc import Callable
from dataclasses import dataclass
from types import ModuleType

import numpy as np
from scipy import fft

from qcorr_cli.array_helpers import ComplexArray, InexactArray, IntArray, RealArray
from qcorr_cli.correlator.kernels import fft_products_reference, lag_products_reference
from qcorr_cli.correlator.level_weights_and_decoding import DecodedStream
from qcorr_cli.correlator.subintegrations import Slices

POINTS_AT_ONCE = 1 << 15
"""The points transformed in one call.

Input and output then take half a megabyte, and the work is worth a call from Python.
"""
_thread_state = threading.local()
_MAX_SUMMED_FLOATS = 1 << 22
"""The most floats of summed spectra that may wait for their inverse transform."""


@dataclass(frozen=True)
class FftPlan:
    """A planned set of forward FFTs, with its input and output buffers."""

    source: InexactArray
    """The input, (n_transforms, size) of complex64 or float32."""
    spectra: ComplexArray
    """The output, (n_transforms, size), or only up to half the size for a real input."""
    run: Callable[[], object]
    """The function that transforms `source` into `spectra`. It may spoil `source`."""


def fft_plan_for(
    n_transforms: int, size: int, compiled: bool, is_real: bool = False, name: str = ""
) -> FftPlan:
    """Return this thread's plan for FFTs of `size` points, reusing the last one if it fits.

    Plans that are in use at the same time need different names. A compiled job uses FFTW, which is
    twice as fast as scipy but too slow to import for a small job.
    """
    latest = _thread_state.__dict__.setdefault("latest", {})
    if latest.get(name, (None,))[0] != (key := (n_transforms, size, compiled, is_real)):
        latest[name] = key, _plan(*key)
    return latest[name][1]


def _plan(n_transforms: int, size: int, compiled: bool, is_real: bool) -> FftPlan:
    shapes = (n_transforms, size), (n_transforms, size // 2 + 1 if is_real else size)
    kinds = np.float32 if is_real else np.complex64, np.complex64
    if not compiled:
        source, spectra = np.zeros(shapes[0], kinds[0]), np.zeros(shapes[1], np.complex64)
        forward = fft.rfft if is_real else fft.fft
        return FftPlan(source, spectra, lambda: np.copyto(spectra, forward(source)))
    import pyfftw

    source, spectra = (
        pyfftw.zeros_aligned(*buffer, n=64) for buffer in zip(shapes, kinds, strict=True)
    )
    # A measured plan is hardly faster, and would give other last digits on each run.
    return FftPlan(
        source,
        spectra,
        pyfftw.FFTW(source, spectra, flags=["FFTW_ESTIMATE", "FFTW_DESTROY_INPUT"]).execute,
    )


def _kernels_for(compiled: bool) -> ModuleType:
    """Return the module of compiled kernels, or that of their reference implementations."""
    if not compiled:
        return fft_products_reference
    from qcorr_cli.correlator.kernels import fft_products

    return fft_products


class FftCorrelator:
    """An accumulator of one pair's lag products, block by block, for each sub-integration.

    Σ a[u] b*[u + k] is the inverse transform of A B* at −k. After `finish`, the attributes `cross`,
    `autos` and `n_products` hold the fields of `SubIntegrations` that have those names.
    """

    def __init__(
        self,
        signals: tuple[DecodedStream, DecodedStream],
        spreads: RealArray,
        rotates: bool,
        shape: tuple[int, int, int],
        size: int,
    ) -> None:
        """Prepare for FFTs of `size` points, of streams whose weights have an rms of `spreads`.

        `shape` is the number of sub-integrations, of autocorrelations, and of lags on either side.
        `rotates` is True if the fringe phase changes.
        """
        n_subints, n_autos, n_lags = shape
        self._size, self._rotates, self._compiled = size, rotates, signals[0].compiled
        self._shares_transform = signals[0].n_parts == 1 and not rotates
        # Inputs that share a transform must be about equally strong, or rounding would mix them.
        self._spreads = spreads
        self._scales = (1 / (spreads * [signal.unit for signal in signals])).astype(np.float32)
        self._lags = np.arange(-n_lags, n_lags + 1)
        self.cross = np.zeros((n_subints, len(self._lags)), complex)
        self.n_products = np.zeros(self.cross.shape)
        self.autos = np.zeros((n_subints, n_autos, len(self._lags)), complex)
        self._totals_shape = 4, size // 2 + 1 if self._shares_transform else size
        self._totals = None
        if n_subints * np.prod(self._totals_shape) <= _MAX_SUMMED_FLOATS:
            self._totals = np.zeros((n_subints, *self._totals_shape), np.float32)

    def add(
        self, values: tuple[IntArray, IntArray], places: IntArray, slices: Slices, means: RealArray
    ) -> None:
        """Transform some slices, which must make up whole blocks, and add their spectra.

        `values`, `places` and `means` are laid out as `fill_blocks` takes them.
        """
        is_first = np.append(True, slices.block_start[1:] > slices.block_start[:-1])
        firsts, block = np.flatnonzero(is_first), np.cumsum(is_first) - 1
        first_turns = (slices.turns - slices.frequency * (slices.length - 1) / 2) % 1
        per_block = 1 if self._shares_transform else 2
        n_blocks = max(POINTS_AT_ONCE // (per_block * self._size), 1)
        n_blocks = n_blocks if self._compiled else min(n_blocks, len(firsts))
        phases = lag_products_reference.phase_slopes(first_turns * self._rotates)
        offsets = slices.offset
        places = np.column_stack([places, phases, block % n_blocks, offsets])

        totals, targets = self._totals, slices.subint[firsts]
        if totals is None:
            subints, targets = np.unique(targets, return_inverse=True)
            totals = np.zeros((len(subints), *self._totals_shape), np.float32)
        transform = fft_plan_for(per_block * n_blocks, self._size, self._compiled)
        kernels = _kernels_for(self._compiled)
        add = kernels.add_shared_products if self._shares_transform else kernels.add_products
        edges = [*firsts[::n_blocks].tolist(), len(places)]
        for group, chosen in enumerate(map(slice, edges[:-1], edges[1:])):
            kernels.fill_blocks(
                *values,
                places[chosen],
                means[chosen],
                self._scales,
                transform.source,
                self._shares_transform,
            )
            transform.run()
            add(transform.spectra, targets[group * n_blocks :][:n_blocks], totals)
        if self._totals is None:
            self._add_lags(totals, subints)

    def finish(self, slices: Slices) -> None:
        """Turn the summed spectra into lags, and count the products of all `slices` added."""
        if self._totals is not None:
            self._add_lags(self._totals, np.arange(len(self._totals)))
        self._count_products(slices)

    def _add_lags(self, totals: RealArray, subints: IntArray) -> None:
        """Transform summed spectra back to lags, and add them to these sub-integrations."""
        real, imag, first, second = totals.swapaxes(0, 1)
        if self._shares_transform:  # X = (Z[k] + Z*[−k]) / 2 and Y = (Z[k] − Z*[−k]) / 2i
            both = (first + second) / 4
            real, imag, first, second = (
                imag / 2,
                (first - second) / 4,
                both + real / 2,
                both - real / 2,
            )
        inverse = fft.irfft if self._shares_transform else fft.ifft
        x_spread, y_spread = self._spreads
        lags = inverse(real + 1j * imag, self._size)[:, -self._lags]
        self.cross[subints] += lags * (x_spread * y_spread)
        for side, power in enumerate((first, second)[: self.autos.shape[1]]):
            lags = inverse(power, self._size)[:, -self._lags]
            self.autos[subints, side] += lags * self._spreads[side] ** 2

    def _count_products(self, slices: Slices) -> None:
        """Count the products at each lag.

        A whole block of n samples has n − |k| of them, and one with gaps needs a transform.
        """
        offsets, lengths = slices.offset, slices.length
        firsts = np.flatnonzero(np.append(True, slices.block_start[1:] > slices.block_start[:-1]))
        ends, subints = np.append(firsts[1:], len(offsets)), slices.subint[firsts]
        filled = np.add.reduceat(lengths, firsts)
        is_whole = offsets[ends - 1] + lengths[ends - 1] - offsets[firsts] == filled
        distinct, which = np.unique(filled[is_whole], return_inverse=True)
        n_blocks = np.zeros((len(self.n_products), len(distinct)))
        np.add.at(n_blocks, (subints[is_whole], which), 1)
        self.n_products += n_blocks @ np.maximum(distinct[:, None] - np.abs(self._lags), 0)
        for block in np.flatnonzero(~is_whole).tolist():
            valid = np.zeros(self._size)
            for s in range(firsts[block], ends[block]):
                valid[offsets[s] : offsets[s] + lengths[s]] = 1
            products = fft.irfft(np.abs(fft.rfft(valid)) ** 2)
            self.n_products[subints[block]] += np.rint(products[self._lags])
