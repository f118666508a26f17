"""Batches of Fourier transforms between buffers that stay in the processor's cache.

The transforming engine: any number of lags, of any weights, at any fringe rate.
"""

import threading
from collections.abc import Callable
from dataclasses import dataclass
from types import ModuleType

import numpy as np
from scipy import fft

from qcorr_cli.arrays import ComplexArray, InexactArray, IntArray, RealArray
from qcorr_cli.correlator.decoding import DecodedStream
from qcorr_cli.correlator.kernels import fft_products_reference, lag_products_reference
from qcorr_cli.correlator.subintegrations import Slices

POINTS_AT_ONCE = 1 << 15
"""Input and output then take half a megabyte, and a batch is worth a call from Python."""
_own = threading.local()


@dataclass(frozen=True)
class Transform:
    source: InexactArray
    """(n_rows, size) of complex64, or of float32."""
    spectra: ComplexArray
    """Of a real source, only up to half the size."""
    run: Callable[[], object]
    """Transforms each row of `source` into `spectra`, and may spoil `source`."""


def transform_for(
    n_rows: int, size: int, compiled: bool, is_real: bool = False, name: str = ""
) -> Transform:
    """This thread's own; those in use at the same time need different names.

    FFTW is twice as fast as scipy, but too slow to import for a small job.
    """
    latest = _own.__dict__.setdefault("latest", {})
    if latest.get(name, (None,))[0] != (key := (n_rows, size, compiled, is_real)):
        latest[name] = key, _plan(*key)
    return latest[name][1]


def _plan(n_rows: int, size: int, compiled: bool, is_real: bool) -> Transform:
    shapes = (n_rows, size), (n_rows, size // 2 + 1 if is_real else size)
    kinds = np.float32 if is_real else np.complex64, np.complex64
    if not compiled:
        source, spectra = np.zeros(shapes[0], kinds[0]), np.zeros(shapes[1], np.complex64)
        forward = fft.rfft if is_real else fft.fft
        return Transform(source, spectra, lambda: np.copyto(spectra, forward(source)))
    import pyfftw

    source, spectra = (
        pyfftw.zeros_aligned(*each, n=64) for each in zip(shapes, kinds, strict=True)
    )
    # A measured plan is hardly faster, and would give other last digits on each run.
    return Transform(
        source,
        spectra,
        pyfftw.FFTW(source, spectra, flags=["FFTW_ESTIMATE", "FFTW_DESTROY_INPUT"]).execute,
    )


_MOST_TOTALS = 1 << 22
"""Floats of summed spectra that may wait for their inverse transform."""


def _loops(compiled: bool) -> ModuleType:
    if not compiled:
        return fft_products_reference
    from qcorr_cli.correlator.kernels import fft_products

    return fft_products


class Transformer:
    """Adds up blocks' lag products: Σ a[u] b*[u + k] is the inverse transform of A B* at −k.

    After `finish`, `cross`, `autos` and `n_products` are as in `Cells`.
    """

    def __init__(
        self,
        signals: tuple[DecodedStream, DecodedStream],
        spreads: RealArray,
        rotates: bool,
        shape: tuple[int, int, int],
        size: int,
    ) -> None:
        """`shape` is the number of cells, of autocorrelations, and of lags on either side."""
        n_cells, n_autos, n_lags = shape
        self._size, self._rotates, self._compiled = size, rotates, signals[0].compiled
        self._is_shared = signals[0].n_parts == 1 and not rotates
        # Inputs that share a transform must be about equally strong, or rounding would mix them.
        self._spreads = spreads
        self._scales = (1 / (spreads * [signal.unit for signal in signals])).astype(np.float32)
        self._lags = np.arange(-n_lags, n_lags + 1)
        self.cross = np.zeros((n_cells, len(self._lags)), complex)
        self.n_products = np.zeros(self.cross.shape)
        self.autos = np.zeros((n_cells, n_autos, len(self._lags)), complex)
        self._totals_shape = 4, size // 2 + 1 if self._is_shared else size
        self._totals = None
        if n_cells * np.prod(self._totals_shape) <= _MOST_TOTALS:
            self._totals = np.zeros((n_cells, *self._totals_shape), np.float32)

    def add(
        self, values: tuple[IntArray, IntArray], places: IntArray, slices: Slices, means: RealArray
    ) -> None:
        """Some slices, whole blocks of them. `places` and `means` are as `fill_blocks` has them."""
        is_first = np.append(True, slices.block_start[1:] > slices.block_start[:-1])
        firsts, block = np.flatnonzero(is_first), np.cumsum(is_first) - 1
        first_turns = (slices.turns - slices.frequency * (slices.length - 1) / 2) % 1
        per_block = 1 if self._is_shared else 2
        n_blocks = max(POINTS_AT_ONCE // (per_block * self._size), 1)
        n_blocks = n_blocks if self._compiled else min(n_blocks, len(firsts))
        phases, offsets = (
            lag_products_reference.slopes_of(first_turns * self._rotates),
            slices.offset,
        )
        places = np.column_stack([places, phases, block % n_blocks, offsets])

        totals, targets = self._totals, slices.cell[firsts]
        if totals is None:
            cells, targets = np.unique(targets, return_inverse=True)
            totals = np.zeros((len(cells), *self._totals_shape), np.float32)
        transform = transform_for(per_block * n_blocks, self._size, self._compiled)
        loops = _loops(self._compiled)
        add = loops.add_shared_products if self._is_shared else loops.add_products
        edges = [*firsts[::n_blocks].tolist(), len(places)]
        for batch, own in enumerate(map(slice, edges[:-1], edges[1:])):
            loops.fill_blocks(
                *values, places[own], means[own], self._scales, transform.source, self._is_shared
            )
            transform.run()
            add(transform.spectra, targets[batch * n_blocks :][:n_blocks], totals)
        if self._totals is None:
            self._add_lags(totals, cells)

    def finish(self, slices: Slices) -> None:
        """`slices` are all that were added."""
        if self._totals is not None:
            self._add_lags(self._totals, np.arange(len(self._totals)))
        self._count_products(slices)

    def _add_lags(self, totals: RealArray, cells: IntArray) -> None:
        real, imag, first, second = totals.swapaxes(0, 1)
        if self._is_shared:  # X = (Z[k] + Z*[−k]) / 2 and Y = (Z[k] − Z*[−k]) / 2i
            both = (first + second) / 4
            real, imag, first, second = (
                imag / 2,
                (first - second) / 4,
                both + real / 2,
                both - real / 2,
            )
        inverse = fft.irfft if self._is_shared else fft.ifft
        x_spread, y_spread = self._spreads
        lags = inverse(real + 1j * imag, self._size)[:, -self._lags]
        self.cross[cells] += lags * (x_spread * y_spread)
        for side, power in enumerate((first, second)[: self.autos.shape[1]]):
            lags = inverse(power, self._size)[:, -self._lags]
            self.autos[cells, side] += lags * self._spreads[side] ** 2

    def _count_products(self, slices: Slices) -> None:
        """A whole block of n samples has n − |k| products. One with gaps needs a transform."""
        offsets, lengths = slices.offset, slices.length
        firsts = np.flatnonzero(np.append(True, slices.block_start[1:] > slices.block_start[:-1]))
        ends, cells = np.append(firsts[1:], len(offsets)), slices.cell[firsts]
        filled = np.add.reduceat(lengths, firsts)
        is_whole = offsets[ends - 1] + lengths[ends - 1] - offsets[firsts] == filled
        distinct, which = np.unique(filled[is_whole], return_inverse=True)
        n_blocks = np.zeros((len(self.n_products), len(distinct)))
        np.add.at(n_blocks, (cells[is_whole], which), 1)
        self.n_products += n_blocks @ np.maximum(distinct[:, None] - np.abs(self._lags), 0)
        for block in np.flatnonzero(~is_whole).tolist():
            valid = np.zeros(self._size)
            for s in range(firsts[block], ends[block]):
                valid[offsets[s] : offsets[s] + lengths[s]] = 1
            products = fft.irfft(np.abs(fft.rfft(valid)) ** 2)
            self.n_products[cells[block]] += np.rint(products[self._lags])
