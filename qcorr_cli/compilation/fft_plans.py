"""Plan FFTs with FFTW, and keep what it has measured (its *wisdom*) beside the compiled kernels.

From 8,192 points on, a measured plan is about one and a half times as fast as an estimated one.
Each measurement may choose another algorithm, with other rounding. So a plan is measured once for
all the runs on a machine, and where that cannot be stored it is estimated instead.
"""

import fcntl
import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import fft

from qcorr_cli.array_helpers import InexactArray
from qcorr_cli.compilation.waiting_notes import PLANNING, announce

POINTS_AT_ONCE = 1 << 16
"""The points transformed in one call.

Input and output then take a megabyte, and the work is worth a call from Python.
"""
_MAX_MEASURED_POINTS = 1 << 18
"""The longest FFT that is measured. A longer one would take minutes."""
_MIN_ANNOUNCED_POINTS = 8192
"""The shortest FFT whose measurement takes long enough for a note."""
_PLANS_PER_THREAD = 8
_thread_state = threading.local()
_planning = threading.Lock()


@dataclass(frozen=True)
class FftPlan:
    """A planned set of FFTs, with its buffers of float32 or complex64. It does not normalize."""

    source: InexactArray
    """The input, (n_transforms, size)."""
    result: InexactArray
    """The output, (n_transforms, size). The spectrum of a real series stops at half the size."""
    run: Callable[[], object]
    """The function that transforms `source` into `result`. It may spoil `source`."""


def fft_plan_for(
    name: str,
    n_transforms: int,
    size: int,
    compiled: bool,
    is_real: bool = False,
    is_inverse: bool = False,
) -> FftPlan:
    """Return this thread's plan for FFTs of `size` points, of series that may be real.

    Plans that are in use at the same time need different names. A compiled job uses FFTW, which is
    twice as fast as scipy but too slow to import for a small job.
    """
    if not hasattr(_thread_state, "plan"):
        _thread_state.plan = lru_cache(_PLANS_PER_THREAD)(_plan)
    return _thread_state.plan(name, n_transforms, size, compiled, is_real, is_inverse)


def _plan(
    _name: str, n_transforms: int, size: int, compiled: bool, is_real: bool, is_inverse: bool
) -> FftPlan:
    series = (n_transforms, size), np.float32 if is_real else np.complex64
    spectra = (n_transforms, size // 2 + 1 if is_real else size), np.complex64
    buffers = (spectra, series) if is_inverse else (series, spectra)
    if not compiled:
        source, result = (np.zeros(*buffer) for buffer in buffers)
        transform = [[fft.fft, fft.rfft], [fft.ifft, fft.irfft]][is_inverse][is_real]
        norm = "forward" if is_inverse else "backward"
        return FftPlan(
            source, result, lambda: np.copyto(result, transform(source, size, norm=norm))
        )
    import pyfftw

    source, result = (pyfftw.zeros_aligned(*buffer, n=64) for buffer in buffers)

    def plan_with(*flags: str) -> Any:
        return pyfftw.FFTW(
            source,
            result,
            direction="FFTW_BACKWARD" if is_inverse else "FFTW_FORWARD",
            flags=[*flags, "FFTW_DESTROY_INPUT"],
        )

    with _planning:
        plan = size <= _MAX_MEASURED_POINTS and _measured_once(plan_with, size)
        plan = plan or plan_with("FFTW_ESTIMATE")
    source[:] = 0
    return FftPlan(source, result, plan.execute)


def _measured_once(plan_with: Callable[..., Any], size: int) -> Any:
    """Return the plan that the stored wisdom gives, after measuring and storing it if it is new.

    Return None if it is new and no folder is writable. The lock keeps two processes from each
    measuring a plan of its own.
    """
    import pyfftw

    from qcorr_cli.compilation.kernel_cache import cache_file

    if (path := cache_file(f"fftw-{pyfftw.fftw_version}", "wisdom")) is None:
        return None
    try:
        with path.open("a+b") as file:
            fcntl.flock(file, fcntl.LOCK_EX)
            file.seek(0)
            # FFTW ignores wisdom that is damaged, and it is then measured anew.
            pyfftw.import_wisdom((b"", file.read(), b""))
            with suppress(RuntimeError):
                return plan_with("FFTW_MEASURE", "FFTW_WISDOM_ONLY")
            if size >= _MIN_ANNOUNCED_POINTS:
                announce(PLANNING, is_kept=True)
            plan = plan_with("FFTW_MEASURE")
            file.truncate(0)
            file.write(pyfftw.export_wisdom()[1])
    except OSError:
        pyfftw.forget_wisdom()  # or an estimate would use what only this process has measured
        return None
    return plan
