"""The one place where numba's options are set."""

from collections.abc import Callable
from typing import Any

import numba
from numba.core.codegen import get_host_cpu_features


def has_wide_vectors() -> bool:
    """Whether numba compiles for AVX-512. Its cache is keyed by the same list of features."""
    features = numba.config.CPU_FEATURES  # type: ignore[attr-defined]
    return "+avx512bw" in (get_host_cpu_features() if features is None else features)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first use, release the GIL, and cache wherever there is room to write."""
    try:
        return numba.njit(nogil=True, cache=True, error_model="numpy")(function)
    except RuntimeError:  # neither the package nor the user's cache directory is writable
        return numba.njit(nogil=True, error_model="numpy")(function)
