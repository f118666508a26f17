"""Batches of Fourier transforms between buffers that stay in the processor's cache."""

import threading
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import fft

from qcorr_cli.arrays import ComplexArray, InexactArray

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
